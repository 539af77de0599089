"""The microgrid and the tube, from options to results."""
