"""The `tertia` command and the public Python API."""
