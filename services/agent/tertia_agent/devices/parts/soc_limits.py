"""The limits on a battery's state of charge, and how its power tapers toward them."""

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
class SocLimit:
    """The lower or upper limit on stored energy. A battery found beyond it may only move back inside."""

    field: str
    kwh: float
    inward: int
    """1 at the bottom, where more energy is further inside, and −1 at the top."""
    taper_hours: float
    drift_kw: float = 0.0
    """How fast losses may take an idle battery past the limit, where nothing can make up for them."""

    def margin_kwh(self, stored: Floats) -> Floats:
        return self.inward * (stored - self.kwh)

    def is_passed(self, stored: float) -> bool:
        return self.inward * (stored - self.kwh) < -TOLERANCE

    def bounds_kwh(self, horizon: Horizon, now: float, expected: Floats) -> Floats:
        """How far out the energy may be at the end of each free slot."""
        reached = np.full(horizon.slots, now) if horizon.afresh else expected
        bounds = np.where(self.margin_kwh(reached) < 0, reached, self.kwh)
        return bounds - self.inward * self._drift_kwh(horizon.hours) if horizon.afresh else bounds

    def _drift_kwh(self, hours: Floats) -> Floats:
        return self.drift_kw * np.cumsum(hours)

    def most_outward_kw(self, horizon: Horizon, limit: float, expected: Floats, planned: Floats) -> Floats:
        stopped = (self.margin_kwh(expected) < -TOLERANCE) & (not horizon.afresh)
        return horizon.at_most(np.where(stopped, 0.0, limit), planned)

    def taper_slack_kwh(self, ends: Floats, power: Floats) -> Floats:
        """margin − taper_hours · outward power, for a schedule."""
        slack: Floats = self.margin_kwh(ends) - self.taper_hours * (self.inward * power).clip(0)
        return slack

    def add_taper(
        self,
        program: Program,
        horizon: Horizon,
        now: float,
        stored: Vector,
        outward: Vector,
        planned_slack: Floats,
    ) -> None:
        """taper_hours · outward[t] ≤ margin[t]: Olivella-Rosell 2020, (13), for any slot length.

        The margin is the one at the end of the slot. `planned_slack` is the plan's `taper_slack_kwh`.
        """
        recovering = horizon.afresh and (self.is_passed(now) or self.drift_kw > 0)
        if not (recovering or self.taper_hours):
            return
        margin, start = self.inward * (stored - self.kwh), self.inward * (now - self.kwh)
        if recovering:
            margin += self._add_recovery(
                program, horizon, outward, max(-start, 0.0) + self._drift_kwh(horizon.hours)
            )
        least = horizon.at_least(0.0 if recovering or not horizon.afresh else min(start, 0.0), planned_slack)
        program.add_constraints(margin - self.taper_hours * outward >= least)

    def _add_recovery(self, program: Program, horizon: Horizon, outward: Vector, most_kwh: Floats) -> Vector:
        """How far the energy is still beyond the limit, which is penalised: beyond[t] · outward[t] = 0."""
        beyond = program.vector(horizon.slots, upper=most_kwh)
        # A copy, since `outward` may be in another complementary pair already.
        leaving = program.vector(horizon.slots, upper=program.span(outward)[1])
        program.add_constraints(leaving == outward)
        program.add_complementarity(leaving, beyond, np.zeros(horizon.slots, dtype=bool))
        program.add_penalty(Goal.RECOVER, horizon.hours * beyond)
        return beyond

    def violations(
        self, grid: TimeGrid, ends: Floats, outward: Floats, known: dict[int, float], losses: str
    ) -> Iterator[str]:
        margin, least = self.margin_kwh(ends), np.zeros(grid.slots)
        if not self.taper_hours and margin.min() >= -TOLERANCE:
            return
        for slot, kwh in known.items():
            least[slot:] = np.minimum(least[slot:], self.inward * (kwh - self.kwh))
        least -= self._drift_kwh(grid.hours)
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
