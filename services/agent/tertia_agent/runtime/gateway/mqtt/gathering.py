"""Turns the values of mapped topics, which come one by one, into a reading. Times are in seconds."""

from collections.abc import Sequence
from dataclasses import dataclass

from tertia_agent.runtime.gateway.mqtt.quantities import Quantity

_METER = Quantity("export_kw", None)


@dataclass
class _Signal:
    """One topic's values since the last reading. Each holds until the next one comes."""

    start: float
    heard: float
    value: float
    integral: float = 0.0
    total: float = 0.0
    count: int = 0

    def add(self, time: float, value: float) -> None:
        self.integral = self._integral_until(time)
        self.heard, self.value = time, value
        self.total, self.count = self.total + value, self.count + 1

    def mean(self, end: float, by_time: bool) -> float:
        if by_time and end > self.start:
            return self._integral_until(end) / (end - self.start)
        return self.total / self.count if self.count else self.value

    def _integral_until(self, time: float) -> float:
        return self.integral + self.value * (time - max(self.heard, self.start))


@dataclass(frozen=True)
class Gathered:
    """What the topics said, up to one time."""

    values: dict[Quantity, float]
    start: float
    """From when the powers were watched without a gap."""


class Gatherer:
    """`quantities` says what each mapped topic measures. A value holds for `hold_seconds` at most."""

    def __init__(self, quantities: Sequence[Quantity], hold_seconds: float) -> None:
        self._hold_seconds = hold_seconds
        self._sources: dict[Quantity, list[int]] = {}
        for index, quantity in enumerate(quantities):
            self._sources.setdefault(quantity, []).append(index)
        self._signals: dict[int, _Signal] = {}

    def add(self, source: int, time: float, value: float) -> None:
        if not self._holds(source, time):
            self._signals[source] = _Signal(time, time, value)
        self._signals[source].add(time, value)

    def forget(self) -> None:
        """For when values may have been missed."""
        self._signals.clear()

    @property
    def has_news(self) -> bool:
        return any(each.count for each in self._signals.values())

    def take(self, end: float, by_time: bool) -> Gathered:
        """Each quantity that has a new value, and none of whose topics is silent.

        A simulated clock stands still between its moves, so there `by_time` is false: values count equally.
        """
        self._signals = {each: signal for each, signal in self._signals.items() if self._holds(each, end)}
        values, starts = {}, {}
        for quantity, sources in self._sources.items():
            heard = {each: self._signals[each] for each in sources if each in self._signals}
            signals = heard.values()
            if not any(each.count for each in signals):
                continue
            self._signals |= {source: _Signal(end, each.heard, each.value) for source, each in heard.items()}
            if len(heard) < len(sources):  # Part of a sum is no reading.
                continue
            if quantity.is_mean:
                values[quantity] = round(sum(each.mean(end, by_time) for each in signals), 9)
                starts[quantity] = max(each.start for each in signals)
            else:
                states = [each.value for each in signals]
                values[quantity] = any(states) if quantity.is_flag else round(sum(states), 9)
        return Gathered(values, starts.get(_METER, min(starts.values(), default=end)))

    def _holds(self, source: int, time: float) -> bool:
        each = self._signals.get(source)
        return each is not None and max(each.start, each.heard) <= time <= each.heard + self._hold_seconds
