"""Commands that start and operate the services."""
