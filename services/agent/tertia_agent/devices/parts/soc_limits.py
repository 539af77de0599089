"""The band that a battery's energy stays in, and how its power tapers toward the band's ends."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tertia_agent.devices.base import Horizon
from tertia_agent.fields.limits import TOLERANCE, first_slot, slot_label
from tertia_agent.milp.program import Goal, Program
from tertia_agent.milp.vector import Vector
from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid


@dataclass(frozen=True)
class Edge:
    """One end of the band. A battery found beyond it may only move back, and must then stay inside.

    The taper is (13) of Olivella-Rosell 2020 for any slot length: outward power · taper_hours is at most
    the margin that is left at the end of the slot.
    """

    field: str
    kwh: float
    inward: int
    """1 at the bottom, where more energy is further inside, and −1 at the top."""
    taper_hours: float

    def margin_kwh(self, stored: Floats) -> Floats:
        return self.inward * (stored - self.kwh)

    def is_passed(self, stored: float) -> bool:
        return self.inward * (stored - self.kwh) < -TOLERANCE

    def bounds_kwh(self, horizon: Horizon, now: float, expected: Floats) -> Floats:
        """How far out the energy may be at the end of each free slot."""
        reached = np.full(horizon.slots, now) if horizon.afresh else expected
        return np.where(self.margin_kwh(reached) < 0, reached, self.kwh)

    def most_outward_kw(self, horizon: Horizon, limit: float, expected: Floats, planned: Floats) -> Floats:
        stopped = (self.margin_kwh(expected) < -TOLERANCE) & (not horizon.afresh)
        return horizon.at_most(np.where(stopped, 0.0, limit), planned)

    def formulate(
        self,
        program: Program,
        horizon: Horizon,
        now: float,
        stored: Vector,
        outward: Vector,
        planned_slack: Floats,
    ) -> None:
        """`planned_slack` is the plan's margin less its taper, in each free slot."""
        recovering = horizon.afresh and self.is_passed(now)
        if not (recovering or self.taper_hours):
            return
        margin, start = self.inward * (stored - self.kwh), self.inward * (now - self.kwh)
        if recovering:
            beyond = program.vector(horizon.slots, upper=-start)
            leaving = program.vector(horizon.slots, upper=program.span(outward)[1])
            program.add_constraints(leaving == outward)
            program.add_complementarity(leaving, beyond, np.zeros(horizon.slots, dtype=bool))
            program.avoid(Goal.RECOVER, horizon.hours * beyond)
            margin += beyond
        least = horizon.at_least(0.0 if recovering or not horizon.afresh else min(start, 0.0), planned_slack)
        program.add_constraints(margin - self.taper_hours * outward >= least)

    def violations(
        self, grid: TimeGrid, ends: Floats, outward: Floats, known: dict[int, float], losses: str
    ) -> Iterator[str]:
        margin, least = self.margin_kwh(ends), np.zeros(grid.slots)
        if not self.taper_hours and margin.min() >= -TOLERANCE:
            return
        for slot, kwh in known.items():
            least[slot:] = np.minimum(least[slot:], self.inward * (kwh - self.kwh))
        for slot in first_slot(margin < np.where(outward > TOLERANCE, 0.0, least) - TOLERANCE):
            side = "below" if self.inward > 0 else "above"
            yield (
                f"it holds {ends[slot]:g} kWh after {slot_label(grid, slot)}, {losses}, "
                f"{side} {self.field} ({self.kwh:g})"
            )
        for slot in first_slot(self.taper_hours * (outward - TOLERANCE) > margin.clip(0) + TOLERANCE):
            yield (
                f"{outward[slot]:g} kW in {slot_label(grid, slot)} is more than taper_minutes "
                f"({60 * self.taper_hours:g}) allows so near to {self.field}"
            )
