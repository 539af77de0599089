"""Sharing a change of the site's export among its devices, the cheapest first."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from tertia_agent.devices.base import DOWN, UP, Device, Envelope


@dataclass(frozen=True)
class GroupLimit:
    """The least and the most that some devices may export together."""

    names: Collection[str]
    least_kw: float
    most_kw: float


@dataclass(frozen=True)
class _Step:
    """How far one device can move the export in one direction, and at what cost."""

    name: str
    room_kw: float
    eur_per_kwh: float
    """For a step down, what it saves."""


class MeritOrder:
    """A site's devices at their preferred powers, and the steps by which they can leave those.

    Preferred powers that break a group's limit are first brought within it, as far as they can be.
    """

    def __init__(
        self,
        devices: Sequence[Device],
        envelopes: dict[str, Envelope],
        bias_kw: float,
        groups: Sequence[GroupLimit] = (),
    ) -> None:
        self._signs = {each.name: each.export_sign for each in devices}
        self._envelopes, self._groups = envelopes, groups
        self._preferred_kw = {name: each.preferred_kw for name, each in envelopes.items()}
        for group in groups:
            for direction in (UP, DOWN):
                if (excess_kw := -self._headroom_kw(group, direction)) > 0:
                    steps = self._steps_of(group.names, -direction)
                    self._preferred_kw = self._moved(steps, -direction, excess_kw)
        self.export_kw = bias_kw + self._net_kw(self._signs)
        self._steps = {direction: self._steps_of(self._signs, direction) for direction in (UP, DOWN)}

    def room_kw(self, direction: int) -> float:
        return sum(step.room_kw for step in self._steps[direction])

    def powers_kw(self, export_kw: float) -> dict[str, float]:
        """The cheapest powers that give this export, or come nearest to it."""
        direction = UP if export_kw > self.export_kw else DOWN
        return self._moved(self._steps[direction], direction, abs(export_kw - self.export_kw))

    def best_export_kw(self, eur_per_kwh: float) -> float:
        """The export that pays best if each kWh of it earns this."""
        more = sum(step.room_kw for step in self._steps[UP] if step.eur_per_kwh < eur_per_kwh)
        less = sum(step.room_kw for step in self._steps[DOWN] if step.eur_per_kwh > eur_per_kwh)
        return self.export_kw + more - less

    def _net_kw(self, names: Collection[str]) -> float:
        return sum(self._signs[name] * self._preferred_kw[name] for name in names)

    def _headroom_kw(self, group: GroupLimit, direction: int) -> float:
        return direction * (
            (group.most_kw if direction == UP else group.least_kw) - self._net_kw(group.names)
        )

    def _moved(self, steps: Sequence[_Step], direction: int, missing_kw: float) -> dict[str, float]:
        powers = dict(self._preferred_kw)
        for step in steps:
            taken_kw = min(step.room_kw, missing_kw)
            powers[step.name] += direction * self._signs[step.name] * taken_kw
            missing_kw -= taken_kw
        return powers

    def _steps_of(self, names: Collection[str], direction: int) -> list[_Step]:
        """In merit order. The cheaper devices of a group use up its headroom first."""
        steps = []
        for name in names:
            each = self._envelopes[name]
            end_kw = each.most_kw if direction == self._signs[name] else each.least_kw
            price = each.up_eur_per_kwh if direction == UP else each.down_eur_per_kwh
            if room_kw := abs(end_kw - self._preferred_kw[name]):
                steps.append(_Step(name, room_kw, price))
        steps.sort(key=lambda step: direction * step.eur_per_kwh)
        left_kw = [max(self._headroom_kw(group, direction), 0.0) for group in self._groups]
        for index, step in enumerate(steps):
            if own := [at for at, group in enumerate(self._groups) if step.name in group.names]:
                steps[index] = replace(step, room_kw=min(step.room_kw, *(left_kw[at] for at in own)))
                for at in own:
                    left_kw[at] -= steps[index].room_kw
        return steps
