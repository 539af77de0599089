"""Sharing a change of the site's export among its devices, the cheapest first."""

from collections.abc import Sequence
from dataclasses import dataclass

from tertia_agent.devices.base import DOWN, UP, Device, Envelope


@dataclass(frozen=True)
class _Step:
    """How far one device can move the export in one direction, and at what cost."""

    name: str
    export_sign: int
    room_kw: float
    eur_per_kwh: float
    """For a step down, what it saves."""


class MeritOrder:
    """A site's devices at their preferred powers, and the steps by which they can leave those."""

    def __init__(self, devices: Sequence[Device], envelopes: dict[str, Envelope], bias_kw: float) -> None:
        self._preferred_kw = {name: each.preferred_kw for name, each in envelopes.items()}
        self.export_kw = bias_kw + sum(each.export_sign * self._preferred_kw[each.name] for each in devices)
        self._steps = {direction: _steps(devices, envelopes, direction) for direction in (UP, DOWN)}

    def room_kw(self, direction: int) -> float:
        return sum(step.room_kw for step in self._steps[direction])

    def powers_kw(self, export_kw: float) -> dict[str, float]:
        """The cheapest powers that give this export, or come nearest to it."""
        powers, direction = dict(self._preferred_kw), UP if export_kw > self.export_kw else DOWN
        missing_kw = abs(export_kw - self.export_kw)
        for step in self._steps[direction]:
            taken_kw = min(step.room_kw, missing_kw)
            powers[step.name] += direction * step.export_sign * taken_kw
            missing_kw -= taken_kw
        return powers

    def best_export_kw(self, eur_per_kwh: float) -> float:
        """The export that pays best if each kWh of it earns this."""
        more = sum(step.room_kw for step in self._steps[UP] if step.eur_per_kwh < eur_per_kwh)
        less = sum(step.room_kw for step in self._steps[DOWN] if step.eur_per_kwh > eur_per_kwh)
        return self.export_kw + more - less


def _steps(devices: Sequence[Device], envelopes: dict[str, Envelope], direction: int) -> list[_Step]:
    steps = []
    for device in devices:
        each = envelopes[device.name]
        end_kw = each.most_kw if direction == device.export_sign else each.least_kw
        price = each.up_eur_per_kwh if direction == UP else each.down_eur_per_kwh
        if room_kw := abs(end_kw - each.preferred_kw):
            steps.append(_Step(device.name, device.export_sign, room_kw, price))
    return sorted(steps, key=lambda step: direction * step.eur_per_kwh)
