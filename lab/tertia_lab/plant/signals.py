"""A site's profiles as functions of time, at their own resolution. Times are seconds since 1970."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Protocol

from tertia_agent.fields.profiles import Profile, Unit
from tertia_agent.fields.recurrence import Recurrence
from tertia_agent.site.schema import Site
from tertia_shared.series import Series, SeriesFile


def utc(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


@dataclass(slots=True)
class Step:
    """A stretch of time inside one slot, in which no setpoint changes."""

    start: float
    end: float
    hours: float
    period: int
    """How often the file's slots have repeated."""
    position: float
    """The time in the file's slots that `start` repeats, in seconds from their beginning."""


class Calendar:
    """Maps any time to the time that it repeats in the site's file."""

    def __init__(self, site: Site) -> None:
        self._grid = site.grid
        self._recurrence = Recurrence(grid=self._grid, timezone=site.timezone)
        self._origin, self._slot_seconds = self._grid.start.timestamp(), 60.0 * site.slot_minutes
        self._slot_start = self._slot_end = self._position = 0.0
        self._period = 0

    def slot_end(self, time: float) -> float:
        return time - (time - self._origin) % self._slot_seconds + self._slot_seconds

    def step(self, start: float, end: float) -> Step:
        """It ends early if the slot does."""
        if not self._slot_start <= start < self._slot_end:
            self._enter_slot(start)
        end = min(end, self._slot_end)
        return Step(start, end, (end - start) / 3600, self._period, self._position + start - self._slot_start)

    def _enter_slot(self, time: float) -> None:
        self._slot_end = self.slot_end(time)
        self._slot_start = self._slot_end - self._slot_seconds
        start = utc(self._slot_start)
        self._period = self._recurrence.period_at(start)
        source = self._grid.slot_at(self._recurrence.shifted(start, -self._period))
        self._position = min(max(source, 0), self._grid.slots - 1) * self._slot_seconds


class Signal(Protocol):
    """A value over time."""

    def mean(self, step: Step) -> float:
        """NaN where it has no value."""


class Repeated:
    """Equal steps over the site's slots, which repeat on later days."""

    def __init__(self, values: Sequence[float], site: Site) -> None:
        self._values = values
        self._per_second = len(values) / (60 * site.slot_minutes * site.grid.slots)

    def mean(self, step: Step) -> float:
        begin, end = step.position * self._per_second, (step.position + 3600 * step.hours) * self._per_second
        last = min(math.ceil(end - 1e-9), len(self._values)) - 1
        first = int(begin + 1e-9)
        if first >= last:
            return self._values[last]
        edges = self._values[first] * (first + 1 - begin) + self._values[last] * (end - last)
        return (edges + sum(self._values[first + 1 : last])) / (end - begin)


class Recorded:
    """A series file. It is read again when it runs out, since it may have grown."""

    def __init__(self, file: SeriesFile, site: Site, unit: Unit) -> None:
        self._file, self._timezone, self._unit = file, site.timezone, unit
        self._read: Series | None = None
        self._refresh()

    def mean(self, step: Step) -> float:
        if step.end > self._last_end:
            self._refresh()
        series, time, total = self._values, step.start, 0.0
        row = int(series.ends.searchsorted(math.floor(time), side="right"))
        while time < step.end:
            if row == len(series.values) or series.starts[row] > time:
                return math.nan
            until = min(float(series.ends[row]), step.end)
            total, time, row = total + float(series.values[row]) * (until - time), until, row + 1
        return total / (step.end - step.start)

    def _refresh(self) -> None:
        if (series := self._file.read(self._timezone)) is not self._read:
            self._read, self._values, self._last_end = (
                series,
                series.to(self._unit).log_doubts(),
                float(series.ends[-1]),
            )


def signal(profile: Profile, site: Site, unit: Unit = "kW") -> Signal:
    assert not isinstance(profile, dict), "a site turns its tables into lists"
    if isinstance(profile, SeriesFile):
        return Recorded(profile, site, unit)
    return Repeated(profile if isinstance(profile, Sequence) else [profile], site)
