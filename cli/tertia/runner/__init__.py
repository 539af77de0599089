"""Serving a list of requests on a pool's folder, and writing the results."""
