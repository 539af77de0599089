"""The parts of `tertia tube`."""
