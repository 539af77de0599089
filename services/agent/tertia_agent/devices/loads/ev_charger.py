"""A charger that must put some energy into a vehicle while it is plugged in."""

import math
from collections.abc import Iterator
from datetime import datetime
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from tertia_agent.devices.base import Envelope, Formulation, Horizon, OperatingPoint
from tertia_agent.devices.loads.timed import DeviceTime, TimedDevice
from tertia_agent.devices.parts.energy_storage import EnergyStore, add_least_power
from tertia_agent.fields.limits import (
    TOLERANCE,
    Amount,
    Efficiency,
    Rate,
    Size,
    first_slot,
    outside,
    slot_label,
)
from tertia_agent.milp.program import Goal, Program
from tertia_agent.milp.vector import Vector
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.core.time_grid import TimeGrid


class EvCharger(EnergyStore, TimedDevice):
    """A vehicle's charger. `baseline_kw` is charging; discharging is negative.

    Its level is the energy delivered since arrival.
    """

    export_sign = -1
    window_fields = ("arrival", "departure")

    type: Literal["ev_charger"] = "ev_charger"
    arrival: DeviceTime
    departure: DeviceTime
    """It charges only in slots that lie wholly between the two times."""
    energy_kwh: Amount
    """Due in the vehicle's battery by departure."""
    room_kwh: Amount = 0.0
    """What the battery can take, if that is more than is due."""
    max_charge_kw: Size
    min_charge_kw: Amount = 0.0
    """The least power while it charges."""
    max_discharge_kw: Amount = 0.0
    spare_kwh: Amount = 0.0
    """How far discharging may take the battery below its level at arrival."""
    efficiency: Efficiency = 0.95
    """Each way."""
    discharge_cost_eur_per_kwh: Rate = 0.0

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.departure == self.arrival and not self.is_daily:
            raise ValueError("departure should be later than arrival")
        if self.min_charge_kw > self.max_charge_kw:
            raise ValueError(
                f"min_charge_kw ({self.min_charge_kw:g}) is above max_charge_kw ({self.max_charge_kw:g})"
            )
        return self

    def _overlong_window(self, opens: datetime, closes: datetime, own: TimeGrid) -> tuple[datetime, datetime]:
        """The vehicle stays until it arrives again."""
        return opens, closes

    def _stays(self, grid: TimeGrid) -> Iterator[tuple[slice, float]]:
        """Each stay's slots, and the energy due by their end: a share, if the stay outlasts the grid.

        Where the site has planned the rest of that stay, all is due, so a request leaves what is planned.
        """
        for stay in self.windows(grid):
            slots = slice(grid.slot_from(stay.opens), grid.slot_at(stay.closes))
            if slots.start < slots.stop:
                share = 1 if self.continues else min((grid.end - stay.opens) / (stay.closes - stay.opens), 1)
                yield slots, self.energy_kwh * share

    def _plugged(self, grid: TimeGrid) -> Bools:
        plugged = np.zeros(grid.slots, dtype=bool)
        for slots, _ in self._stays(grid):
            plugged[slots] = True
        return plugged

    def _most_kwh(self, grid: TimeGrid) -> float:
        """The room, or what whole slots at the least power overshoot the energy due to."""
        kwh_per_kw = self.efficiency * grid.slot_minutes / 60
        slots = math.ceil(self.energy_kwh / (self.max_charge_kw * kwh_per_kw) - 1e-9)
        return max(self.room_kwh, self.energy_kwh, slots * self.min_charge_kw * kwh_per_kw)

    def gains_kwh(self, grid: TimeGrid, power: Floats) -> Floats:
        return grid.hours * np.where(power > 0, power * self.efficiency, power / self.efficiency)

    def known_levels(self, grid: TimeGrid) -> dict[int, float]:
        return {slots.start: 0.0 for slots, _ in self._stays(grid)} | super().known_levels(grid)

    def formulate(self, program: Program, horizon: Horizon, planned: Floats) -> Formulation:
        power = Vector.constant(np.zeros(horizon.slots))
        for stay, due in self._stays(horizon.grid):
            if (first := max(stay.start, horizon.free)) < stay.stop:
                charging = self._formulate_stay(program, horizon, planned, slice(first, stay.stop), due)
                power += charging.placed(slice(first - horizon.free, stay.stop - horizon.free), horizon.slots)
        return Formulation(power)

    def _formulate_stay(
        self, program: Program, horizon: Horizon, planned: Floats, slots: slice, due: float
    ) -> Vector:
        """power = charge − discharge, in the free slots of one stay."""
        ahead, hours = planned[slots], horizon.grid.hours[slots]
        starts, ends = self.levels_kwh(horizon.grid, planned)
        now, expected = float(starts[slots.start]), ends[slots]
        exact = horizon.exact[slots.start - horizon.free : slots.stop - horizon.free]

        charge, discharge = self._add_power_limits(program, horizon, ahead, now, exact)
        delivered = self._add_energy_limits(program, horizon, expected, now)
        self._add_energy_balance(program, hours, delivered.after([now]), charge, discharge)
        self._add_departure_target(program, horizon, expected, delivered, due)
        self._add_discharge_cost(program, hours, discharge)
        program.break_ties(hours * (charge + discharge))
        return charge - discharge

    def _add_power_limits(
        self, program: Program, horizon: Horizon, ahead: Floats, now: float, exact: Bools
    ) -> tuple[Vector, Vector]:
        """0 ≤ charge ≤ max_charge_kw,  0 ≤ discharge ≤ max_discharge_kw,  charge · discharge = 0."""
        has_room, has_spare = (
            now <= self._most_kwh(horizon.grid) + TOLERANCE,
            now >= -self.spare_kwh - TOLERANCE,
        )
        most_in = horizon.at_most(self.max_charge_kw * has_room, ahead)
        most_out = horizon.at_most(self.max_discharge_kw * has_spare, -ahead)
        charge = program.vector(len(ahead), upper=most_in)
        discharge = program.vector(len(ahead), upper=most_out)
        program.add_complementarity(charge, discharge, ahead >= 0, exact)
        if self.min_charge_kw:
            add_least_power(program, horizon, charge, self.min_charge_kw, most_in, ahead, exact)
        return charge, discharge

    def _add_energy_limits(self, program: Program, horizon: Horizon, expected: Floats, now: float) -> Vector:
        """−spare_kwh ≤ delivered ≤ the vehicle's room, at the end of each slot."""
        lower = horizon.at_least(min(-self.spare_kwh, now), expected)
        upper = horizon.at_most(max(self._most_kwh(horizon.grid), now), expected)
        return program.vector(len(expected), lower, upper)

    def _add_energy_balance(
        self, program: Program, hours: Floats, levels: Vector, charge: Vector, discharge: Vector
    ) -> None:
        """delivered[t] − delivered[t − 1] = hours · (η · charge − discharge / η): as La Bella 2021, (7)."""
        gains = hours * (self.efficiency * charge - 1 / self.efficiency * discharge)
        program.add_constraints(levels.steps() == gains)

    def _add_departure_target(
        self, program: Program, horizon: Horizon, expected: Floats, delivered: Vector, due: float
    ) -> None:
        """delivered[last] + shortfall ≥ due."""
        shortfall = program.add_slack(Goal.TARGET, np.ones(1))
        program.add_constraints(delivered[-1:] + shortfall >= horizon.at_least(due, expected[-1:]))

    def _add_discharge_cost(self, program: Program, hours: Floats, discharge: Vector) -> None:
        """Σ discharge_cost_eur_per_kwh · hours · discharge."""
        program.add_cost(self.discharge_cost_eur_per_kwh * hours, discharge)

    def envelope(self, at: OperatingPoint) -> Envelope:
        """The powers that keep the energy due in reach. With a least power, only the plan starts it."""
        stay = next(((s, due) for s, due in self._stays(at.grid) if s.start <= at.slot < s.stop), None)
        if stay is None:
            return Envelope(0.0, 0.0, 0.0)
        (slots, due), planned, level = stay, at.planned_kw, self.level_at(at)
        if self.continues and slots.stop == at.grid.slots:
            due = min(due, float(self.levels_kwh(at.grid, at.planned)[1][-1]))
        if self.min_charge_kw and planned <= TOLERANCE:
            return super().envelope(at)
        later_kwh = self.efficiency * self.max_charge_kw * at.grid.hours[at.slot + 1 : slots.stop].sum()
        power = np.array([-self.max_discharge_kw, 0.0, self.max_charge_kw])
        ends = level + at.hours * self.gain_kw(at.grid, power)
        levels = [max(due - later_kwh, min(-self.spare_kwh, level)), max(self._most_kwh(at.grid), level)]
        least, most = np.interp(levels, ends, power).tolist()
        if level >= self._most_kwh(at.grid) - TOLERANCE and self.min_charge_kw:
            return Envelope(0.0, 0.0, 0.0)
        if self.min_charge_kw:
            least, most = max(least, self.min_charge_kw), max(most, self.min_charge_kw)
        preferred, worth = min(max(planned, least), most), at.stored_eur_per_kwh
        up = worth if preferred > TOLERANCE else worth / self.efficiency**2 + self.discharge_cost_eur_per_kwh
        return Envelope(preferred, least, most, up, worth, switches=self.min_charge_kw > 0)

    def largest_kw(self, grid: TimeGrid, planned: Floats) -> float:
        return max(self.max_charge_kw, self.max_discharge_kw)

    def violations(self, grid: TimeGrid, power: Floats, planned: Floats) -> Iterator[str]:
        ends, usual = self.levels_kwh(grid, power)[1], self.levels_kwh(grid, planned)[1]
        charging, discharging = power > TOLERANCE, power < -TOLERANCE
        broken = {
            "is outside arrival and departure": (charging | discharging) & ~self._plugged(grid),
            f"is neither 0 nor between min_charge_kw ({self.min_charge_kw:g}) "
            f"and max_charge_kw ({self.max_charge_kw:g})": charging
            & outside(power, self.min_charge_kw, self.max_charge_kw),
            f"is beyond max_discharge_kw ({self.max_discharge_kw:g})": outside(
                power, -self.max_discharge_kw, np.inf
            ),
            f"delivers more than energy_kwh and room_kwh allow ({self._most_kwh(grid):g})": charging
            & (ends > self._most_kwh(grid) + TOLERANCE),
            f"takes more than spare_kwh ({self.spare_kwh:g})": discharging
            & (ends < -self.spare_kwh - TOLERANCE),
        }
        for cause, where in broken.items():
            for slot in first_slot(where):
                yield f"{power[slot]:g} kW in {slot_label(grid, slot)} {cause}"
        if any(ends[s.stop - 1] < min(due, usual[s.stop - 1]) - TOLERANCE for s, due in self._stays(grid)):
            yield from self.shortfalls(grid, power)

    def shortfalls(self, grid: TimeGrid, power: Floats) -> Iterator[str]:
        ends = self.levels_kwh(grid, power)[1]
        for slots, due in self._stays(grid):
            if (delivered := ends[slots.stop - 1]) < due - TOLERANCE:
                yield (
                    f"it has delivered {delivered:g} kWh after {slot_label(grid, slots.stop - 1)}, "
                    f"{due - delivered:g} kWh short of energy_kwh ({self.energy_kwh:g})"
                )

    def roundings(self, grid: TimeGrid) -> Iterator[str]:
        if (most := self._most_kwh(grid)) > max(self.energy_kwh, self.room_kwh) + TOLERANCE:
            yield f"energy_kwh ({self.energy_kwh:g}) is rounded up to {most:g}, whole slots at min_charge_kw"
        if not self.recurrence and not self._plugged(grid).any():
            yield "no whole slot of the plan lies between arrival and departure, so it does not charge"

    def cost_eur(self, horizon: Horizon, power: Floats, planned: Floats) -> float:
        return self.discharge_cost_eur_per_kwh * float(horizon.hours @ (-power[horizon.free :]).clip(0))

    def level_range_kwh(self, grid: TimeGrid, time: datetime) -> tuple[float, float]:
        for stay in self.windows(grid):
            if stay.opens <= time <= stay.closes:
                hours = (stay.closes - stay.opens).total_seconds() / 3600
                return 0.0 - self.spare_kwh, max(self._most_kwh(grid), self.max_charge_kw * hours)
        raise ValueError("no vehicle is plugged in at that time")
