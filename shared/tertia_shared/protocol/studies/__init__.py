"""The messages of the microgrid and the tube, which are not public."""
