"""Running the broker: its keys, its configuration, its process, and who may join."""
