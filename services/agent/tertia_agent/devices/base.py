"""What every device is: a description, a part of the site's MILP, and an arithmetic check."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from tertia_agent.milp.program import Expression, Program
from tertia_shared.arrays import Bools, Floats
from tertia_shared.grid import MAX_SLOTS, TimeGrid
from tertia_shared.schema import Name, Schema

TOLERANCE = 1e-3
"""By how many kW or kWh a schedule may miss a limit, since files hold rounded numbers."""

Amount = Annotated[float, Field(ge=0, le=1e7)]
Size = Annotated[float, Field(gt=0, le=1e7)]
Rate = Annotated[float, Field(ge=0, le=1e6)]
Series = Annotated[list[Annotated[float, Field(ge=-1e7, le=1e7)]], Field(min_length=1, max_length=MAX_SLOTS)]


@dataclass(frozen=True)
class Horizon:
    """A plan's slots, of which those from `free` on may still change."""

    grid: TimeGrid
    free: int

    @property
    def slots(self) -> int:
        return self.grid.slots - self.free

    @property
    def hours(self) -> Floats:
        return self.grid.hours[self.free :]


class Device(Schema, ABC):
    """In each method, `power` and `planned` cover the whole grid, signed as `baseline_kw` is."""

    export_sign: ClassVar[int]
    """1 if positive power flows to the grid, −1 if it is consumed."""

    name: Name
    """Unique in its site. It defaults to the type."""
    baseline_kw: Series
    """The planned power in every slot."""

    @abstractmethod
    def formulate(self, program: Program, horizon: Horizon, planned: Floats) -> list[Expression]:
        """Add the constraints and costs, and return the power in each free slot.

        `planned` must remain a solution, even where it sits a rounding error beyond a limit.
        """

    @abstractmethod
    def faults(self, grid: TimeGrid, power: Floats, planned: Floats) -> Iterator[str]:
        """Name each limit that `power` breaks, and where."""

    @abstractmethod
    def cost_eur(self, horizon: Horizon, power: Floats, planned: Floats) -> float:
        """What `formulate` charges for `power`, by arithmetic."""


def first_slot(where: Bools) -> list[int]:
    """The first slot in which something holds, as a list that is empty if there is none."""
    return [int(where.argmax())] if where.any() else []


def slot_label(grid: TimeGrid, slot: int) -> str:
    return f"slot {slot} ({grid.edges[slot]:%Y-%m-%d %H:%M} UTC)"


def outside(values: Floats, lower: Floats | float, upper: Floats | float) -> Bools:
    beyond: Bools = np.maximum(lower - values, values - upper) > TOLERANCE
    return beyond
