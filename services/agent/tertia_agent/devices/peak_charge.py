"""A charge on each month's highest import, as the mean over a whole slot."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, tzinfo

import numpy as np

from tertia_agent.devices.base import Horizon
from tertia_agent.milp.program import Program
from tertia_agent.milp.vector import Vector
from tertia_shared.core.arrays import Bools, Floats, Ints
from tertia_shared.core.time_grid import TimeGrid


def month_of(time: datetime, zone: tzinfo) -> int:
    local = time.astimezone(zone)
    return 12 * local.year + local.month


@dataclass(frozen=True, eq=False)
class PeakCharge:
    """A tariff's peak charge on the slots of one plan. Each `export` has a value for every slot."""

    eur_per_kw: float
    so_far_kw: float
    """The highest import before the plan, in the month in which that begins."""
    grid: TimeGrid
    zone: tzinfo

    def _months(self) -> Iterator[tuple[Bools, float]]:
        """Each month's whole slots, and its peak before the plan."""
        months = np.array([month_of(start, self.zone) for start in self.grid.whole().edges[:-1]])
        for month in np.unique(months):
            yield months == month, self.so_far_kw if month == months[0] else 0.0

    def _parts(self) -> tuple[Ints, Floats]:
        """For each slot, the whole slot that it lies in, and its share of that."""
        return self.grid.parents(self.grid.whole()), self.grid.hours * 60 / self.grid.slot_minutes

    def _imports_kw(self, export: Floats) -> Floats:
        parents, shares = self._parts()
        return -np.bincount(parents, shares * export).astype(float)

    def _open_months(self, export: Floats, free: int) -> Iterator[tuple[Ints, float]]:
        """The whole slots of each month that can still change, and the peak that is already paid for."""
        imports = self._imports_kw(export)
        is_past = np.arange(len(imports)) < self.grid.whole().slot_at(self.grid.edges[free])
        for slots, so_far_kw in self._months():
            if (slots & ~is_past).any():
                yield np.flatnonzero(slots & ~is_past), float(imports[slots & is_past].max(initial=so_far_kw))

    def peaks_kw(self, export: Floats) -> Floats:
        """For each whole slot, the peak that its month has by the end of the plan."""
        imports, peaks = self._imports_kw(export), np.zeros(self.grid.whole_slots)
        for slots, so_far_kw in self._months():
            peaks[slots] = imports[slots].max(initial=so_far_kw)
        return peaks

    def reached_kw(self, export: Floats, slot: int) -> float:
        """The peak of this slot's month before it."""
        return next(self._open_months(export, slot))[1]

    def formulate(self, program: Program, horizon: Horizon, export: Vector, planned: Floats) -> None:
        """cost = Σ_month eur_per_kw · rise,  rise ≥ 0,  paid + rise ≥ the import in each of its whole slots.

        Here `export` has only the free slots.
        """
        parents, shares = self._parts()
        weighted = shares * export.after(planned[: horizon.free])
        for slots, paid_kw in self._open_months(planned, horizon.free):
            first, stop = np.searchsorted(parents, slots), np.searchsorted(parents, slots, side="right")
            rise = program.vector(1)
            program.add_constraints(weighted.sums(first, stop - 1) + rise.tiled(len(slots)) >= -paid_kw)
            program.add_cost(self.eur_per_kw, rise)

    def cost_eur(self, export: Floats, free: int = 0) -> float:
        """What the slots from `free` on add to the charge."""
        imports = self._imports_kw(export)
        rises = [
            max(imports[slots].max() - paid_kw, 0.0) for slots, paid_kw in self._open_months(export, free)
        ]
        return self.eur_per_kw * float(sum(rises))
