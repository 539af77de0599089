"""The TSO's side of the market."""
