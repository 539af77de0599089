"""Charts of a pool and of one site."""
