"""A load that runs at set levels and can move its energy in time: La Bella 2021, (12) and (13)."""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tertia_agent.devices.base import TOLERANCE, Device, Horizon, Rate, Size, first_slot, slot_label
from tertia_agent.milp.program import Expression, Program, total
from tertia_shared.arrays import Bools, Floats
from tertia_shared.grid import TimeGrid
from tertia_shared.schema import LocalTime


class ProgrammableLoad(Device):
    """`baseline_kw` is consumption. Its energy over the plan never changes."""

    export_sign = -1

    type: Literal["programmable_load"] = "programmable_load"
    max_kw: Size
    levels: int = Field(default=1, ge=1, le=10_000)
    """The number of equal steps above zero."""
    deviation_cost_eur_per_kwh: Rate = 0.0
    """Paid for each kWh of difference from the plan, up or down."""
    flexible_from: LocalTime | None = None
    flexible_until: LocalTime | None = None

    @model_validator(mode="after")
    def _times_in_order(self) -> Self:
        if self.flexible_from and self.flexible_until and self.flexible_from > self.flexible_until:
            raise ValueError("flexible_from is after flexible_until")
        return self

    @property
    def step_kw(self) -> float:
        return self.max_kw / self.levels

    def _flexible(self, grid: TimeGrid) -> Bools:
        flexible = np.zeros(grid.slots, dtype=bool)
        closes = max(grid.slot_at(self.flexible_until or grid.end), 0)
        flexible[grid.slot_from(self.flexible_from or grid.start) : closes] = True
        return flexible

    def formulate(self, program: Program, horizon: Horizon, planned: Floats) -> list[Expression]:
        """power = planned + step · (up − down), in whole steps whose energy sums to zero."""
        power: list[Expression] = planned[horizon.free :].tolist()
        slots = np.flatnonzero(self._flexible(horizon.grid)[horizon.free :])
        if len(slots) == 0:
            return power
        level, hours = np.rint(planned[horizon.free + slots] / self.step_kw), horizon.hours[slots]
        ups = program.integers(np.zeros(len(slots)), upper=self.levels - level)
        downs = program.integers(np.zeros(len(slots)), upper=level)
        steps = [up - down for up, down in zip(ups, downs, strict=True)]
        lengths = (hours * 60 / horizon.grid.slot_minutes).tolist()
        program.require(total(length * step for length, step in zip(lengths, steps, strict=True)) == 0)
        program.pay(np.tile(self.deviation_cost_eur_per_kwh * self.step_kw * hours, 2), ups + downs)
        for slot, step in zip(slots, steps, strict=True):
            power[slot] = self.step_kw * step + power[slot]
        return power

    def faults(self, grid: TimeGrid, power: Floats, planned: Floats) -> Iterator[str]:
        flexible = self._flexible(grid)
        nearest_level = self.step_kw * np.rint(power / self.step_kw).clip(0, self.levels)
        for slot in first_slot(flexible & (np.abs(power - nearest_level) > TOLERANCE)):
            yield (
                f"{power[slot]:g} kW in {slot_label(grid, slot)} is not one of its levels, "
                f"the multiples of {self.step_kw:g} kW up to max_kw ({self.max_kw:g})"
            )
        for slot in first_slot(~flexible & (power < -TOLERANCE)):
            yield f"{power[slot]:g} kW in {slot_label(grid, slot)} is negative, but consumption is positive"
        for slot in first_slot(~flexible & (np.abs(power - planned) > TOLERANCE)):
            yield f"it moves in {slot_label(grid, slot)}, outside flexible_from and flexible_until"
        if abs(grid.hours @ (power - planned)) > TOLERANCE:
            yield f"it uses {grid.hours @ power:g} kWh, not the planned {grid.hours @ planned:g} kWh"

    def cost_eur(self, horizon: Horizon, power: Floats, planned: Floats) -> float:
        return self.deviation_cost_eur_per_kwh * float(horizon.grid.hours @ np.abs(power - planned))
