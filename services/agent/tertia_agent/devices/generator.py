"""A controllable generator with minimum up and down times: La Bella 2021, (3) to (6)."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tertia_agent.devices.base import (
    TOLERANCE,
    Amount,
    Device,
    Horizon,
    Size,
    first_slot,
    outside,
    slot_label,
)
from tertia_agent.milp.program import Expression, Program, total
from tertia_shared.arrays import Bools, Floats, Ints
from tertia_shared.grid import TimeGrid

LEAST_RUNNING_KW = 10 * TOLERANCE
"""A schedule shows that a generator is on only by its power."""


class Generator(Device):
    """`baseline_kw` is production. The state in the first slot has lasted long enough to change."""

    export_sign = 1

    type: Literal["generator"] = "generator"
    min_kw: Amount = 0.0
    """The least power while it runs."""
    max_kw: Size
    min_up_minutes: Amount = 0.0
    """Once started, it runs this long, rounded up to whole slots."""
    min_down_minutes: Amount = 0.0
    """Once stopped, it rests this long, rounded up to whole slots."""
    cost_eur_per_kwh: float = Field(default=0.0, ge=-1e6, le=1e6)

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError(f"min_kw ({self.min_kw:g}) is above max_kw ({self.max_kw:g})")
        return self

    def formulate(self, program: Program, horizon: Horizon, planned: Floats) -> list[Expression]:
        """min · on ≤ power ≤ max · on."""
        ahead = planned[horizon.free :]
        if self.min_kw == self.min_up_minutes == self.min_down_minutes == 0:
            power = program.variables(horizon.slots, np.minimum(ahead, 0), np.maximum(ahead, self.max_kw))
        else:
            on = program.integers(ahead > TOLERANCE)
            self._keep_minimum_times(program, horizon, planned[: horizon.free] > TOLERANCE, on)
            power = [self._output(program, *slot) for slot in zip(on, ahead.tolist(), strict=True)]
        program.pay(self.cost_eur_per_kwh * horizon.hours, power)
        return power

    def _output(self, program: Program, on: Expression, planned: float) -> Expression:
        least, most = min(max(self.min_kw, LEAST_RUNNING_KW), self.max_kw), max(self.max_kw, planned)
        if planned > TOLERANCE:
            output = min(least, planned) * on
            room = most - min(least, planned)
        else:
            output = (least - planned) * on + planned
            room = most - least
        if room > 0:
            (above_least,) = program.variables(1, upper=room)
            program.require(above_least <= room * on)
            output += above_least
        return output

    def _keep_minimum_times(
        self, program: Program, horizon: Horizon, past: Bools, on: list[Expression]
    ) -> None:
        """A start within the last up time means on; one within the last down time means off before it.

        These rows describe the convex hull of the allowed runs (Rajan and Takriti, 2005), unlike (6).
        """
        up_since = _recent_since(horizon.grid, self.min_up_minutes)
        down_since = _recent_since(horizon.grid, self.min_down_minutes)
        slots = np.arange(horizon.grid.slots)
        if (up_since == slots).all() and (down_since == slots).all():
            return
        state = [*past.astype(float).tolist(), *on]
        past_starts = np.diff(past.astype(float), prepend=past[:1]).clip(0).tolist()
        starts = [*past_starts, *program.variables(horizon.slots, upper=1.0)]
        for slot in range(max(horizon.free, 1), horizon.grid.slots):
            program.require(starts[slot] >= state[slot] - state[slot - 1])
            program.require(total(starts[up_since[slot] : slot + 1]) <= state[slot])
            since = max(down_since[slot], 1)
            program.require(total([state[since - 1], *starts[since : slot + 1]]) <= 1)

    def faults(self, grid: TimeGrid, power: Floats, planned: Floats) -> Iterator[str]:
        for slot in first_slot((np.abs(power) > TOLERANCE) & outside(power, self.min_kw, self.max_kw)):
            yield (
                f"{power[slot]:g} kW in {slot_label(grid, slot)} is neither 0 nor between "
                f"min_kw ({self.min_kw:g}) and max_kw ({self.max_kw:g})"
            )
        on = power > TOLERANCE
        for began, ended in pairwise(np.flatnonzero(np.diff(on)) + 1):
            minutes = (grid.edges[ended] - grid.edges[began]).total_seconds() / 60
            state, limit = ("on", "min_up_minutes") if on[began] else ("off", "min_down_minutes")
            if minutes < getattr(self, limit):
                yield (
                    f"it is {state} for {minutes:g} minutes from {slot_label(grid, began)}, "
                    f"less than {limit} ({getattr(self, limit):g})"
                )

    def cost_eur(self, horizon: Horizon, power: Floats, planned: Floats) -> float:
        return self.cost_eur_per_kwh * float(horizon.hours @ power[horizon.free :])


def _recent_since(grid: TimeGrid, minutes: float) -> Ints:
    """For each slot, the first one that starts less than `minutes` before it."""
    starts = np.rint((np.cumsum(grid.hours) - grid.hours) * 3600)
    return np.minimum(np.searchsorted(starts, starts - 60 * minutes, side="right"), np.arange(grid.slots))
