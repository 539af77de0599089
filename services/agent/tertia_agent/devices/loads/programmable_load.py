"""A load that runs at set levels and can move its energy in time: La Bella 2021, (12) and (13)."""

import math
from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tertia_agent.devices.base import Device, Formulation, Horizon
from tertia_agent.fields.limits import TOLERANCE, Amount, Rate, Size, first_slot, slot_label
from tertia_agent.fields.recurrence import Recurrence
from tertia_agent.milp.program import Program
from tertia_agent.milp.vector import Vector
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.core.schema import LocalTime
from tertia_shared.core.time_grid import TimeGrid


class ProgrammableLoad(Device):
    """A load that runs at set levels, and can move its energy in time. `baseline_kw` is consumption."""

    export_sign = -1

    type: Literal["programmable_load"] = "programmable_load"
    max_kw: Size
    levels: int = Field(default=1, ge=1, le=10_000)
    """The number of equal steps above zero."""
    energy_kwh: Amount | None = None
    """What it uses in the site's slots, if it has no baseline to tell. Rounded up to whole steps."""
    deviation_cost_eur_per_kwh: Rate = 0.0
    """Paid for each kWh of difference from the plan, up or down."""
    flexible_from: LocalTime | None = None
    flexible_until: LocalTime | None = None

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        if self.flexible_from and self.flexible_until and self.flexible_from > self.flexible_until:
            raise ValueError("flexible_from is after flexible_until")
        if not self.baseline_kw and self.energy_kwh is None:
            raise ValueError("needs baseline_kw, or energy_kwh to plan one from")
        return self

    @property
    def step_kw(self) -> float:
        return self.max_kw / self.levels

    def _flexible(self, grid: TimeGrid) -> Bools:
        own = self.recurrence.grid if self.recurrence else grid
        flexible = np.zeros(own.slots, dtype=bool)
        closes = max(own.slot_at(self.flexible_until or own.end), 0)
        flexible[own.slot_from(self.flexible_from or own.start) : closes] = True
        return flexible[self.recurrence.sources(grid)] if self.recurrence else flexible

    def _steps_due(self, grid: TimeGrid) -> int:
        """How many slots at one step the energy takes."""
        return math.ceil((self.energy_kwh or 0.0) / (self.step_kw * grid.slot_minutes / 60) - 1e-9)

    def first_guess(self, grid: TimeGrid) -> Floats:
        """As early as it can. A day that the grid cuts short gets its share of the energy."""
        recurrence, power = self.recurrence or Recurrence(grid=grid), np.zeros(grid.slots)
        flexible, usual = self._flexible(grid), max(self._flexible(recurrence.grid).sum(), 1)
        for period, slots in recurrence.periods(grid):
            (opens, closes), places = recurrence.bounds(period), np.flatnonzero(flexible[slots])
            cut = self.recurrence and (opens < grid.start or closes > grid.end)
            steps = math.ceil(self._steps_due(grid) * (len(places) / usual if cut else 1))
            levels = np.clip(steps - self.levels * np.arange(len(places)), 0, self.levels)
            power[slots.start + places] = self.step_kw * levels
        return power

    def roundings(self, grid: TimeGrid) -> Iterator[str]:
        if self.energy_kwh is not None:
            own = self.recurrence.grid if self.recurrence else grid
            steps = min(self._steps_due(grid), self.levels * int(self._flexible(own).sum()))
            kwh = steps * self.step_kw * grid.slot_minutes / 60
            if kwh > self.energy_kwh + TOLERANCE:
                yield f"energy_kwh ({self.energy_kwh:g}) is rounded up to {kwh:g}, whole slots at its levels"
            elif kwh < self.energy_kwh - TOLERANCE:
                yield f"only {kwh:g} kWh of energy_kwh ({self.energy_kwh:g}) fit into its flexible hours"

    def formulate(self, program: Program, horizon: Horizon, planned: Floats) -> Formulation:
        """power = planned + step · (up − down), in its flexible slots only: La Bella 2021, (13a)."""
        ahead = planned[horizon.free :]
        slots = np.flatnonzero(self._flexible(horizon.grid)[horizon.free :])
        if len(slots) == 0:
            return Formulation(Vector.constant(ahead))
        hours = horizon.hours[slots]
        ups, downs = self._add_levels(program, ahead[slots])
        self._add_energy_requirement(program, horizon, hours, ups - downs)
        self._add_deviation_cost(program, horizon, hours, ups + downs)
        return Formulation(ahead + self.step_kw * (ups - downs).placed(slots, horizon.slots))

    def _add_levels(self, program: Program, planned: Floats) -> tuple[Vector, Vector]:
        """The steps up and down: planned level + up − down ∈ {0, …, levels}. La Bella 2021, (12)."""
        level = np.rint(planned / self.step_kw)
        ups = Vector.of(program.integers(np.zeros(len(level)), upper=self.levels - level))
        downs = Vector.of(program.integers(np.zeros(len(level)), upper=level))
        return ups, downs

    def _add_energy_requirement(
        self, program: Program, horizon: Horizon, hours: Floats, net_steps: Vector
    ) -> None:
        """Σ hours · (up − down) = 0, so that its energy stays as planned: La Bella 2021, (13b)."""
        program.add_constraints((hours * 60 / horizon.grid.slot_minutes * net_steps).sum() == 0)

    def _add_deviation_cost(self, program: Program, horizon: Horizon, hours: Floats, steps: Vector) -> None:
        """Σ deviation_cost_eur_per_kwh · hours · step · (up + down): its term of La Bella 2021, (20)."""
        if horizon.afresh:
            program.break_ties(self.step_kw * hours * steps)
        else:
            program.add_cost(self.deviation_cost_eur_per_kwh * self.step_kw * hours, steps)

    def largest_kw(self, grid: TimeGrid, planned: Floats) -> float:
        return self.max_kw

    def violations(self, grid: TimeGrid, power: Floats, planned: Floats) -> Iterator[str]:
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
        moved_kwh = 0.0 if horizon.afresh else float(horizon.grid.hours @ np.abs(power - planned))
        return self.deviation_cost_eur_per_kwh * moved_kwh
