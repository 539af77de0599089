"""The coordinator's part in the microgrid and the tube."""
