"""A request against the clock and the grid, and its result. Nothing here changes the pool."""
