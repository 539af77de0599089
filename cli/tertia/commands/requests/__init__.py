"""Commands that put requests to a pool."""
