"""A batch process that keeps its profile but can start at another time: La Bella 2021, (14) to (16)."""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from tertia_agent.devices.base import TOLERANCE, Device, Horizon, Rate, first_slot, slot_label
from tertia_agent.milp.program import Expression, Program, total
from tertia_shared.arrays import Floats
from tertia_shared.grid import TimeGrid
from tertia_shared.schema import LocalTime


class ShiftableLoad(Device):
    """`baseline_kw` is consumption. It shifts by whole slots, and must finish within the plan."""

    export_sign = -1

    type: Literal["shiftable_load"] = "shiftable_load"
    earliest_start: LocalTime | None = None
    latest_start: LocalTime | None = None
    """Inclusive."""
    shift_cost_eur_per_hour: Rate = 0.0

    @model_validator(mode="after")
    def _times_in_order(self) -> Self:
        if self.earliest_start and self.latest_start and self.earliest_start > self.latest_start:
            raise ValueError("earliest_start is after latest_start")
        return self

    def formulate(self, program: Program, horizon: Horizon, planned: Floats) -> list[Expression]:
        """One binary for each start that is still possible, of which exactly one is chosen."""
        grid, whole = horizon.grid, horizon.grid.whole()
        profile = _on_whole_slots(grid, planned)
        shifts = self._shifts(whole, whole.slot_from(grid.edges[horizon.free]), profile)
        if len(shifts) < 2:
            return list(planned[horizon.free :].tolist())
        chosen = program.integers([shift == 0 for shift in shifts])
        program.require(total(chosen) == 1)
        program.pay(self.shift_cost_eur_per_hour * grid.slot_minutes / 60 * np.abs(shifts), chosen)
        options = np.array([np.roll(profile, shift) for shift in shifts])[:, grid.parents(whole)]
        return [
            total(kw * choice for kw, choice in zip(slot, chosen, strict=True) if kw)
            for slot in options.T[horizon.free :].tolist()
        ]

    def _shifts(self, whole: TimeGrid, free: int, profile: Floats) -> list[int]:
        running = np.flatnonzero(profile > TOLERANCE)
        if len(running) == 0 or running[0] < free:
            return [0]
        first, last = running[[0, -1]].tolist()
        earliest = max(whole.slot_from(self.earliest_start or whole.start), free)
        latest = min(whole.slot_at(self.latest_start or whole.end), whole.slots - 1 - (last - first))
        return sorted({0, *range(earliest - first, latest - first + 1)})

    def faults(self, grid: TimeGrid, power: Floats, planned: Floats) -> Iterator[str]:
        for slot in first_slot(power < -TOLERANCE):
            yield f"{power[slot]:g} kW in {slot_label(grid, slot)} is negative, but consumption is positive"
        if not (power > TOLERANCE).any():
            yield "it never runs"
            return
        whole, profile = grid.whole(), _on_whole_slots(grid, planned)
        start, shift = _start(grid, power), _start(grid, power) - _start(grid, planned)
        if start < whole.slot_at(self.earliest_start or whole.start):
            yield f"it starts in {slot_label(whole, start)}, before earliest_start"
        if start > whole.slot_at(self.latest_start or whole.end):
            yield f"it starts in {slot_label(whole, start)}, after latest_start"
        for slot in first_slot(np.abs(power - np.roll(profile, shift)[grid.parents(whole)]) > TOLERANCE):
            yield f"its profile changes in {slot_label(grid, slot)}"

    def cost_eur(self, horizon: Horizon, power: Floats, planned: Floats) -> float:
        shift = _start(horizon.grid, power) - _start(horizon.grid, planned)
        return self.shift_cost_eur_per_hour * horizon.grid.slot_minutes / 60 * abs(shift)


def _on_whole_slots(grid: TimeGrid, power: Floats) -> Floats:
    return power[grid.whole().parents(grid)] if grid.splits else power


def _start(grid: TimeGrid, power: Floats) -> int:
    return int((_on_whole_slots(grid, power) > TOLERANCE).argmax())
