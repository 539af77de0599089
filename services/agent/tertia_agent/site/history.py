"""Whole days out of a history file, and scenarios resampled from them."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b

import numpy as np

from tertia_shared.core.arrays import Floats
from tertia_shared.core.errors import InputError
from tertia_shared.series import Series

DAY_MINUTES = 1440
SEASON_DAYS = 45
"""A day is in season if it is this near to the planned date, in any year."""
LEAST_IN_SEASON = 20


@dataclass(frozen=True, eq=False)
class Days:
    """The whole days of a history file, from which scenarios are drawn."""

    dates: list[dt.date]
    values: Floats
    """Days × slots."""

    def where(self, kept: list[bool]) -> "Days":
        return Days([date for date, keep in zip(self.dates, kept, strict=True) if keep], self.values[kept])

    @cached_property
    def peak(self) -> float:
        return float(self.values.max())

    def in_season(self, date: dt.date) -> "Days":
        """All days, if too few are in season."""
        apart = [abs(each.timetuple().tm_yday - date.timetuple().tm_yday) for each in self.dates]
        near = [min(days, 365 - days) <= SEASON_DAYS for days in apart]
        return self.where(near) if sum(near) >= LEAST_IN_SEASON else self

    def resample(self, count: int, seed: int) -> Floats:
        """Each draw takes the date with the least hash.

        Units that share a seed so draw the same dates, and the same weather, without a word between them.
        """

        def draw(number: int) -> int:
            hashes = [blake2b(f"{seed} {number} {date}".encode(), digest_size=8) for date in self.dates]
            return min(range(len(hashes)), key=lambda day: hashes[day].digest())

        return self.values[[draw(number) for number in range(count)]]


def whole_days(
    series: Series,
    zone: dt.tzinfo | None = None,
    start: dt.time = dt.time(),
    slot_minutes: int = 60,
    slots: int = 24,
) -> Days:
    """The mean in each slot from `start` on every date. Days with a hole are left out.

    Without a zone, `start` is on the file's own clock.
    """
    first, last = (time.date().toordinal() for time in (series.start, series.end))
    dates = [dt.date.fromordinal(day) for day in range(first - 1, last + 2)]
    begins = np.array([dt.datetime.combine(date, start, zone or dt.UTC).timestamp() for date in dates])
    if zone is None:
        begins -= series.offsets[np.searchsorted(series.ends, begins).clip(0, len(series.ends) - 1)]
    edges = begins[:, None] + 60 * slot_minutes * np.arange(slots + 1)
    seconds = _integrals(series, ~np.isnan(series.values) * 1.0, edges)
    means = _integrals(series, np.nan_to_num(series.values), edges) / (60 * slot_minutes)
    complete = [bool(day.all()) for day in seconds > 60 * slot_minutes - 0.5]
    if not any(complete):
        hours = slots * slot_minutes / 60
        raise InputError(
            f"{series.source}: has no {hours:g} hours from {start:%H:%M} without a missing value"
        )
    return Days(dates, means.round(6) + 0.0).where(complete)


def _integrals(series: Series, values: Floats, edges: Floats) -> Floats:
    running = np.concatenate([[0.0], np.cumsum(values * (series.ends - series.starts))])
    times = np.column_stack([series.starts, series.ends]).ravel()
    reached: Floats = np.interp(edges, times, np.column_stack([running[:-1], running[1:]]).ravel())
    return np.diff(reached)
