"""What `tertia microgrid` and `tertia monte-carlo` share."""
