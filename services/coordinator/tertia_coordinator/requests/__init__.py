"""A request against the clock and the grid, and its result. Nothing here has state."""
