"""A batch process that keeps its profile but can start at another time: La Bella 2021, (14) to (16)."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tertia_agent.devices.base import Device, Formulation, Horizon
from tertia_agent.fields.limits import TOLERANCE, Amount, Rate, first_slot, slot_label
from tertia_agent.milp.program import Program
from tertia_agent.milp.vector import Vector
from tertia_shared.core.arrays import Floats
from tertia_shared.core.schema import LocalTime
from tertia_shared.core.time_grid import MAX_SLOTS, TimeGrid


@dataclass(frozen=True)
class _Day:
    """The whole slots that hold one run, and the limits on its start."""

    slots: slice
    earliest: datetime
    latest: datetime
    unfinished: bool
    """The grid ends before the day does."""

    def only(self, profile: Floats) -> Floats:
        own = np.zeros(len(profile))
        own[self.slots] = profile[self.slots]
        return own


class ShiftableLoad(Device):
    """A batch process that can start in another whole slot of its day. `baseline_kw` is consumption."""

    export_sign = -1

    type: Literal["shiftable_load"] = "shiftable_load"
    run_kw: list[Amount] = Field(default_factory=list, max_length=MAX_SLOTS)
    """Its power in each slot of a run, if it has no baseline to tell."""
    earliest_start: LocalTime | None = None
    latest_start: LocalTime | None = None
    """Inclusive."""
    shift_cost_eur_per_hour: Rate = 0.0

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        if self.earliest_start and self.latest_start and self.earliest_start > self.latest_start:
            raise ValueError("earliest_start is after latest_start")
        if not self.baseline_kw and not (self.run_kw and self.run_kw[0] > TOLERANCE):
            raise ValueError("needs baseline_kw, or a run_kw that starts above zero to plan one from")
        return self

    def _days(self, whole: TimeGrid) -> Iterator[_Day]:
        own = self.recurrence.grid if self.recurrence else whole
        limits = max(self.earliest_start or own.start, own.start), self.latest_start or own.end
        if not self.recurrence:
            yield _Day(slice(0, whole.slots), *limits, unfinished=False)
            return
        for period, slots in self.recurrence.periods(whole):
            earliest, latest = (self.recurrence.shifted(time, period) for time in limits)
            yield _Day(slots, earliest, latest, self.recurrence.bounds(period)[1] > whole.end)

    def first_guess(self, grid: TimeGrid) -> Floats:
        """As early as it can."""
        power = np.zeros(grid.slots)
        for day in self._days(grid):
            slots = -((grid.start - day.earliest) // grid.step) + np.arange(len(self.run_kw))
            if slots[-1] >= day.slots.stop and not day.unfinished:
                raise ValueError(f"its run of {len(slots)} slots from earliest_start ends after the day does")
            inside = (slots >= 0) & (slots < grid.slots)
            power[slots[inside]] = np.array(self.run_kw)[inside]
        return power

    def formulate(self, program: Program, horizon: Horizon, planned: Floats) -> Formulation:
        """power[t] = Σ_s chosen[s] · planned[t − s], over the possible shifts s: La Bella 2021, (16)."""
        grid, whole = horizon.grid, horizon.grid.whole()
        ahead = (grid.parents(whole) if grid.splits else np.arange(grid.slots))[horizon.free :]
        power = Vector.constant(np.zeros(horizon.slots))
        for day in self._days(whole):
            profile = day.only(_on_whole_slots(grid, planned))
            shifts = _shifts(whole, day, whole.slot_from(grid.edges[horizon.free]), profile)
            if len(shifts) < 2:
                power += profile[ahead]
                continue
            chosen = self._add_start_choice(program, shifts)
            self._add_shift_cost(program, horizon, shifts, chosen)
            power += chosen.mix(np.array([np.roll(profile, shift) for shift in shifts])[:, ahead])
        return Formulation(power)

    def _add_start_choice(self, program: Program, shifts: list[int]) -> Vector:
        """Σ_s chosen[s] = 1,  chosen[s] ∈ {0, 1}: La Bella 2021, (14)."""
        chosen = Vector.of(program.integers([shift == 0 for shift in shifts]))
        program.add_constraints(chosen.sum() == 1)
        return chosen

    def _add_shift_cost(self, program: Program, horizon: Horizon, shifts: list[int], chosen: Vector) -> None:
        """Σ_s shift_cost_eur_per_hour · |s in hours| · chosen[s]: its term of La Bella 2021, (20), once."""
        hours = horizon.grid.slot_minutes / 60 * np.abs(shifts)
        if horizon.afresh:
            program.break_ties(hours * chosen)
        else:
            program.add_cost(self.shift_cost_eur_per_hour * hours, chosen)

    def violations(self, grid: TimeGrid, power: Floats, planned: Floats) -> Iterator[str]:
        for slot in first_slot(power < -TOLERANCE):
            yield f"{power[slot]:g} kW in {slot_label(grid, slot)} is negative, but consumption is positive"
        if not self.recurrence and not (power > TOLERANCE).any():
            yield "it never runs"
            return
        whole, expected = grid.whole(), np.zeros(grid.whole_slots)
        for day, start, shift in self._starts(grid, power, planned):
            expected += np.roll(day.only(_on_whole_slots(grid, planned)), shift)
            # After a roll-over, a run may have lost its beginning, or its hour to a clock change.
            if shift or not self.recurrence:
                if start < whole.slot_at(day.earliest):
                    yield f"it starts in {slot_label(whole, start)}, before earliest_start"
                if start > whole.slot_at(day.latest):
                    yield f"it starts in {slot_label(whole, start)}, after latest_start"
        for slot in first_slot(np.abs(power - expected[grid.parents(whole)]) > TOLERANCE):
            yield f"its profile changes in {slot_label(grid, slot)}"

    def _starts(self, grid: TimeGrid, power: Floats, planned: Floats) -> Iterator[tuple[_Day, int, int]]:
        """For each day, the whole slot in which its run starts, and how far that is from the plan."""
        for day in self._days(grid.whole()):
            start, usual = (
                int((day.only(_on_whole_slots(grid, each)) > TOLERANCE).argmax()) for each in (power, planned)
            )
            yield day, start, start - usual

    def cost_eur(self, horizon: Horizon, power: Floats, planned: Floats) -> float:
        slots = sum(abs(shift) for _, _, shift in self._starts(horizon.grid, power, planned))
        return (
            0.0 if horizon.afresh else self.shift_cost_eur_per_hour * horizon.grid.slot_minutes / 60 * slots
        )


def _shifts(whole: TimeGrid, day: _Day, free: int, profile: Floats) -> list[int]:
    running = np.flatnonzero(profile > TOLERANCE)
    if len(running) == 0 or running[0] < free or (day.unfinished and running[-1] == whole.slots - 1):
        return [0]
    first, last = running[[0, -1]].tolist()
    earliest = max(whole.slot_from(day.earliest), free, day.slots.start)
    latest = min(whole.slot_at(day.latest), day.slots.stop - 1 - (last - first))
    return sorted({0, *range(earliest - first, latest - first + 1)})


def _on_whole_slots(grid: TimeGrid, power: Floats) -> Floats:
    return power[grid.whole().parents(grid)] if grid.splits else power
