"""All that may see every site at once: example pools, central solves and studies."""
