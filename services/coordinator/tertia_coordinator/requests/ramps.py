"""Ramps: a block of power, averaged over `ramp_minutes` around each instant.

That moving average is the market's trapezoid. It keeps the energy, so no ramp enters a site's MILP.
"""

from datetime import datetime, timedelta

import numpy as np

from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid


def ramped_slots(grid: TimeGrid, start: datetime, end: datetime, ramp_minutes: float) -> slice:
    """The slots of a window, and those that its ramps reach into."""
    half = timedelta(minutes=ramp_minutes / 2)
    return slice(max(grid.slot_at(start - half), 0), grid.slot_from(end + half))


def ramp_weights(block_edges: Floats, ramp_minutes: float, edges: Floats) -> Floats:
    """Blocks × intervals: the mean of each unit block's ramp in each interval. Edges are in minutes.

    With r = `ramp_minutes`, the energy of a unit step at 0 up to the time t is
    E(t) = (max(t + r/2, 0)² − max(t − r/2, 0)²) / 2r, and a block is the difference of two steps.
    """
    since, half = edges[None, :] - block_edges[:, None], ramp_minutes / 2
    energy = np.maximum(since, 0.0)
    if half:
        energy = np.where(np.abs(since) < half, (since + half) ** 2 / (4 * half), energy)
    weights: Floats = -np.diff(np.diff(energy, axis=1), axis=0) / np.diff(edges)
    return weights
