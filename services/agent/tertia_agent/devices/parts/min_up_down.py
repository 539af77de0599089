"""When a machine is on: minimum up and down times, and the starts that they count."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tertia_agent.fields.limits import slot_label
from tertia_agent.milp.program import Program
from tertia_agent.milp.vector import Vector
from tertia_shared.core.arrays import Bools, Floats, Ints
from tertia_shared.core.time_grid import TimeGrid

LONG_AGO_SECONDS = -1e12


@dataclass(frozen=True)
class MinUpDown:
    """A machine's minimum up and down times, which allow the schedules of La Bella 2021, (5) and (6).

    Its rows describe their convex hull (Rajan and Takriti, 2005). The grid's slots are led in by as many
    as it takes to stand for what is known of the time before.
    """

    grid: TimeGrid
    up_minutes: float
    down_minutes: float
    was_on: bool | None
    """The state before the first slot. If unknown, the first slot's has lasted long enough to change."""
    for_minutes: float | None
    """How long it had lasted. If unknown, long enough to change."""

    def _lead_in(self) -> tuple[list[bool], list[float]]:
        if self.was_on is None:
            return [], []
        if self.for_minutes is None:
            return [self.was_on], [LONG_AGO_SECONDS]
        return [not self.was_on, self.was_on], [LONG_AGO_SECONDS, -60 * self.for_minutes]

    def history(self, on: Bools) -> Bools:
        """The lead-in, then these states."""
        return np.concatenate([np.array(self._lead_in()[0], dtype=bool), on])

    def _seconds(self) -> Floats:
        hours = self.grid.hours
        return np.concatenate([self._lead_in()[1], np.rint((np.cumsum(hours) - hours) * 3600)])

    def _recent_since(self, minutes: float) -> Ints:
        """For each slot, the first one that starts less than `minutes` before it."""
        starts = self._seconds()
        first = np.searchsorted(starts, starts - 60 * minutes, side="right")
        return np.minimum(first, np.arange(len(starts)))

    def formulate(self, program: Program, past: Bools, on: Vector, start_eur: float, stop_eur: float) -> None:
        """Add start[t] ∈ [0, 1] and stop[t] = start[t] − on[t] + on[t − 1], if limits or costs need them."""
        known = self.history(past).astype(float)
        slots = np.arange(max(len(known), 1), len(known) + len(on))
        up_since, down_since = self._recent_since(self.up_minutes), self._recent_since(self.down_minutes)
        binding = (np.minimum(up_since, down_since) < np.arange(len(up_since))).any()
        if not len(slots) or not (binding or start_eur or stop_eur):
            return
        state = on.after(known)
        starts = program.vector(len(on), upper=1.0).after(np.diff(known, prepend=known[:1]).clip(0))
        stops = starts[slots] - state[slots] + state[slots - 1]
        program.add_constraints(stops >= 0)
        _add_min_up_time(program, state, starts, slots, up_since[slots])
        _add_min_down_time(program, state, starts, slots, np.maximum(down_since[slots], 1))
        _add_switching_cost(program, starts[slots], stops, start_eur, stop_eur)

    def add_no_unfinished_run(self, program: Program, planned: Bools, on: Vector) -> None:
        """on[last] ≤ on[t] within the last up time: no run is started that the plan's end would cut short.

        Slots in which the plan itself breaks this are left out, since the site has planned what follows them.
        """
        left_minutes = 60 * np.cumsum(self.grid.hours[::-1])[::-1]
        slots = np.flatnonzero(
            (left_minutes - 60 * self.grid.hours < self.up_minutes) & (planned >= planned[-1])
        )
        state = on.after(planned[: len(planned) - len(on)])
        if len(slots := slots[slots < len(planned) - 1]):
            program.add_constraints(on[-1:].tiled(len(slots)) <= state[slots])

    def switchings(self, on: Bools, free: int) -> tuple[int, int]:
        """The number of starts and of stops from slot `free` on."""
        steps = np.diff(self.history(on).astype(int)[max(len(self._lead_in()[0]) + free - 1, 0) :])
        return int((steps > 0).sum()), int((steps < 0).sum())

    def violations(self, on: Bools) -> Iterator[str]:
        states, seconds = self.history(on), self._seconds()
        for began, ended in pairwise(np.flatnonzero(np.diff(states)) + 1):
            minutes = (seconds[ended] - seconds[began]) / 60
            state, way, least = (
                ("on", "up", self.up_minutes) if states[began] else ("off", "down", self.down_minutes)
            )
            if minutes < least:
                slot = int(began) - (len(states) - len(on))
                since = slot_label(self.grid, slot) if slot >= 0 else "before the first slot"
                limit = f"min_{way}_minutes ({least:g})"
                yield f"it is {state} for {minutes:g} minutes from {since}, less than {limit}"

    def roundings(self) -> Iterator[str]:
        for field, minutes in (("min_up_minutes", self.up_minutes), ("min_down_minutes", self.down_minutes)):
            if minutes % self.grid.slot_minutes:
                whole = math.ceil(minutes / self.grid.slot_minutes) * self.grid.slot_minutes
                yield f"{field} ({minutes:g}) is rounded up to whole slots, {whole} minutes"

    def minutes_in_state(self, on: Bools, slot: int) -> float | None:
        """How long the state before this slot has lasted by then. None if it has always been so."""
        states, seconds = self.history(on[:slot]), self._seconds()
        changes = np.flatnonzero(np.diff(states)) + 1
        return float(seconds[len(states)] - seconds[changes[-1]]) / 60 if len(changes) else None


def _add_min_up_time(program: Program, on: Vector, starts: Vector, slots: Ints, since: Ints) -> None:
    """Σ start[since … t] ≤ on[t]: after a start within the last up time, it is on."""
    program.add_constraints(starts.sums(since, slots) <= on[slots])


def _add_min_down_time(program: Program, on: Vector, starts: Vector, slots: Ints, since: Ints) -> None:
    """on[since − 1] + Σ start[since … t] ≤ 1: before a start within the last down time, it was off."""
    program.add_constraints(on[since - 1] + starts.sums(since, slots) <= 1)


def _add_switching_cost(
    program: Program, starts: Vector, stops: Vector, start_eur: float, stop_eur: float
) -> None:
    """Σ start_eur · start + stop_eur · stop: Camisa and Notarstefano, (3f) to (3i)."""
    if start_eur or stop_eur:
        program.add_cost(1.0, start_eur * starts + stop_eur * stops)
