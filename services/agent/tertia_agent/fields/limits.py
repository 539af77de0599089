"""The ranges of a site's numbers, and the words for a schedule that breaks a limit."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.core.time_grid import TimeGrid

TOLERANCE = 1e-3
"""By how many kW or kWh a schedule may miss a limit, since files hold rounded numbers."""


def _an_efficiency(efficiency: float) -> float:
    if not 0.01 <= efficiency <= 1:
        raise ValueError("should be a fraction from 0.01 to 1: write 0.95 for 95%")
    return efficiency


def _a_share(share: float) -> float:
    if not 0 <= share <= 1:
        raise ValueError("should be a fraction from 0 to 1: write 0.2 for 20%")
    return share


Amount = Annotated[float, Field(ge=0, le=1e7)]
Size = Annotated[float, Field(gt=0, le=1e7)]
Rate = Annotated[float, Field(ge=0, le=1e6)]
Segments = Annotated[int, Field(ge=1, le=100)]
Efficiency = Annotated[float, AfterValidator(_an_efficiency)]
Share = Annotated[float, AfterValidator(_a_share)]


def first_slot(where: Bools) -> list[int]:
    """The first slot in which something holds, as a list that is empty if there is none."""
    return [int(where.argmax())] if where.any() else []


def slot_label(grid: TimeGrid, slot: int) -> str:
    return f"slot {slot} ({grid.edges[slot]:%Y-%m-%d %H:%M} UTC)"


def outside(values: Floats, lower: Floats | float, upper: Floats | float) -> Bools:
    beyond: Bools = np.maximum(lower - values, values - upper) > TOLERANCE
    return beyond
