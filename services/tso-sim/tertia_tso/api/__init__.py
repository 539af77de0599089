"""The TSO simulator's REST API."""
