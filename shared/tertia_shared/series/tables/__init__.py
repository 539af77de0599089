"""From rows of cells to a series: the layout, the times, then the values."""
