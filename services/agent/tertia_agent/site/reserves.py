"""Reserves that a site has sold and must keep: La Bella 2020, (4b) and (5c)."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np

from tertia_agent.devices.base import DOWN, UP, Device, Formulation, Horizon
from tertia_agent.fields.limits import TOLERANCE, first_slot, slot_label
from tertia_agent.fields.profiles import Profile, Profiled, Unit, per_slot
from tertia_agent.milp.program import Program
from tertia_agent.milp.vector import Vector
from tertia_shared.core.arrays import Floats

FIELDS = {UP: "up_kw", DOWN: "down_kw"}


class Reserves(Profiled):
    """By how much the site's generators and batteries must be able to raise or lower their power."""

    profile_units: ClassVar[dict[str, Unit]] = {"up_kw": "kW", "down_kw": "kW"}

    up_kw: Profile = 0.0
    down_kw: Profile = 0.0
    usable_in_window: bool = False
    """Whether a request may use up the reserves during its window. Elsewhere they are always kept."""

    def contracted_kw(self, horizon: Horizon) -> dict[int, Floats]:
        """For each direction, the reserve in every free slot."""
        return {
            direction: per_slot(getattr(self, field), horizon.grid)[horizon.free :]
            for direction, field in FIELDS.items()
        }

    def owed_kw(
        self, devices: Sequence[Device], horizon: Horizon, planned: Mapping[str, Floats], window: slice
    ) -> dict[int, Floats]:
        """What a request must leave: the contract, unless the plan has already used some of it."""
        owed = self.contracted_kw(horizon)
        for direction, contracted in owed.items():
            owed[direction] = np.minimum(contracted, held_kw(devices, horizon, planned, direction))
            if self.usable_in_window:
                owed[direction][window.start - horizon.free : window.stop - horizon.free] = 0
        return owed


def held_kw(
    devices: Sequence[Device], horizon: Horizon, powers: Mapping[str, Floats], direction: int
) -> Floats:
    """The reserve that these schedules leave in every free slot."""
    held: Floats = np.sum(
        [device.reserve_kw(horizon, powers[device.name], direction) for device in devices], axis=0
    )
    return held


def add_reserve_requirement(
    program: Program, parts: Iterable[Formulation], direction: int, owed: Floats, slack: Vector | float = 0.0
) -> None:
    """Σ_device reserve[t] + slack[t] ≥ owed[t], in one direction: La Bella 2020, (4b) and (5c)."""
    if (owed > 0).any():
        nothing = Vector.constant(np.zeros(len(owed)))
        held = sum((part.reserve(direction) for part in parts if part.reserve), nothing) + slack
        program.add_constraints(held[owed > 0] >= owed[owed > 0])


def reserve_violations(
    devices: Sequence[Device], horizon: Horizon, powers: Mapping[str, Floats], owed: Mapping[int, Floats]
) -> Iterator[str]:
    for direction, least in owed.items():
        held = held_kw(devices, horizon, powers, direction)
        for slot in first_slot(held < least - TOLERANCE):
            yield (
                f"the generators and batteries keep {held[slot]:g} kW in reserve in "
                f"{slot_label(horizon.grid, horizon.free + slot)}, "
                f"less than reserves.{FIELDS[direction]} ({least[slot]:g})"
            )
