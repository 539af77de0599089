"""Limits on several devices' power together: a hybrid inverter's, and no charging from the grid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from tertia_agent.devices.base import Device, Horizon
from tertia_agent.devices.battery import Battery
from tertia_agent.devices.generator import Generator
from tertia_agent.devices.renewable import Renewable
from tertia_agent.fields.limits import Size, first_slot, outside, slot_label
from tertia_agent.milp.program import Goal, Program
from tertia_agent.milp.vector import Vector
from tertia_shared.core.arrays import Floats
from tertia_shared.core.schema import Name, Schema
from tertia_shared.core.time_grid import TimeGrid

_WEIGHT = 2.0
"""Against the meter's limits, which give way first."""


class Inverter(Schema):
    """A limit on the net power of some devices together, both ways."""

    devices: list[Name] = Field(min_length=1, max_length=200)
    """The names of the devices behind it."""
    max_kw: Size


@dataclass(frozen=True, eq=False)
class SharedLimit:
    """least ≤ Σ export_sign · power ≤ most, over these devices.

    With no `max_kw`, they are the producers and the batteries that only those may charge, and the least is 0.
    """

    devices: Sequence[Device]
    max_kw: float | None = None

    def range_kw(self, grid: TimeGrid) -> tuple[Floats, Floats]:
        """What panels draw at night comes from the grid, so it lowers the least."""
        if self.max_kw is not None:
            return np.full(grid.slots, -self.max_kw), np.full(grid.slots, self.max_kw)
        standby = [each.forecast(grid).clip(max=0) for each in self.devices if isinstance(each, Renewable)]
        return sum(standby, np.zeros(grid.slots)), np.full(grid.slots, np.inf)

    def net_kw(self, powers: Mapping[str, Floats]) -> Floats:
        net: Floats = np.sum([each.export_sign * powers[each.name] for each in self.devices], axis=0)
        return net

    def formulate(
        self, program: Program, horizon: Horizon, powers: Mapping[str, Vector], planned: Mapping[str, Floats]
    ) -> None:
        """least − slack ≤ net ≤ most + slack. Only a site that makes its own plan has slack."""
        first, *others = (each.export_sign * powers[each.name] for each in self.devices)
        net, ahead = sum(others, first), self.net_kw(planned)[horizon.free :]
        least, most = (limit[horizon.free :] for limit in self.range_kw(horizon.grid))
        slack = program.add_slack(Goal.LIMIT, _WEIGHT * horizon.hours)
        program.add_constraints(net + slack >= horizon.at_least(least, ahead))
        if self.max_kw is not None:
            program.add_constraints(net - slack <= horizon.at_most(most, ahead))

    def violations(
        self, grid: TimeGrid, powers: Mapping[str, Floats], accepted_kw: Floats | float = 0.0
    ) -> Iterator[str]:
        """Where the net power is beyond the limit, and beyond `accepted_kw` too."""
        net, (least, most) = self.net_kw(powers), self.range_kw(grid)
        for slot in first_slot(outside(net, np.minimum(least, accepted_kw), np.maximum(most, accepted_kw))):
            if self.max_kw is None:
                names = ", ".join(repr(each.name) for each in self.devices if isinstance(each, Battery))
                yield (
                    f"device {names} charges with {least[slot] - net[slot]:g} kW more than the site produces "
                    f"in {slot_label(grid, slot)}, and grid_charging is false"
                )
                continue
            fixed = [
                each.name for each in self.devices if isinstance(each, Renewable) and not each.curtailable
            ]
            advice = f"; if it clips {fixed[0]!r}, write curtailable: true" if fixed and net[slot] > 0 else ""
            yield (
                f"{abs(net[slot]):g} kW in {slot_label(grid, slot)} is above max_kw ({self.max_kw:g}) of the "
                f"inverter of {', '.join(repr(each.name) for each in self.devices)}{advice}"
            )


def shared_limits(devices: Sequence[Device], inverters: Sequence[Inverter]) -> list[SharedLimit]:
    limits = [
        SharedLimit([device for device in devices if device.name in each.devices], each.max_kw)
        for each in inverters
    ]
    if batteries := [each for each in devices if isinstance(each, Battery) and not each.grid_charging]:
        producers = [each for each in devices if isinstance(each, Generator | Renewable)]
        limits.append(SharedLimit([*batteries, *producers]))
    return limits
