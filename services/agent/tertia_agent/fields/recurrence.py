"""How the slots that a site's file describes repeat on later days."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from itertools import groupby

import numpy as np

from tertia_shared.core.arrays import Ints
from tertia_shared.core.schema import Schema
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.series import find_zone

DAY = timedelta(days=1)
CLOCK_CHANGE = timedelta(hours=1)


class Recurrence(Schema):
    """A file of whole days repeats by the local clock, and any other after its own length."""

    grid: TimeGrid
    """The file's own slots, which are period 0."""
    timezone: str | None = None

    def shifted(self, time: datetime, periods: int) -> datetime:
        if periods == 0:
            return time
        period, zone = self._clock()
        return (time.astimezone(zone) + periods * period).astimezone(UTC)

    def period_at(self, time: datetime) -> int:
        period, zone = self._clock()
        now, start = (each.astimezone(zone).replace(tzinfo=None) for each in (time, self.grid.start))
        return (now - start) // period

    def sources(self, grid: TimeGrid) -> Ints:
        """For every slot of `grid`, the slot of the file that it repeats."""
        return _placements(self, grid)[1]

    def periods(self, grid: TimeGrid) -> Iterator[tuple[int, slice]]:
        """Each period that `grid` touches, and its slots there."""
        first = 0
        for period, slots in groupby(_placements(self, grid)[0].tolist()):
            count = len(list(slots))
            yield period, slice(first, first + count)
            first += count

    def bounds(self, period: int) -> tuple[datetime, datetime]:
        return self.shifted(self.grid.start, period), self.shifted(self.grid.start, period + 1)

    def _clock(self) -> tuple[timedelta, tzinfo]:
        length = self.grid.end - self.grid.start
        days = round(length / DAY) * DAY
        if not days or abs(length - days) > CLOCK_CHANGE:
            return length, UTC
        return days, find_zone(self.timezone) if self.timezone else UTC


# The sites of a pool share their grids, so this is computed once per process.
@lru_cache(maxsize=64)
def _placements(recurrence: Recurrence, grid: TimeGrid) -> tuple[Ints, Ints]:
    starts, own = grid.edges[:-1], recurrence.grid
    periods = [recurrence.period_at(start) for start in starts]
    sources = [own.slot_at(recurrence.shifted(t, -period)) for t, period in zip(starts, periods, strict=True)]
    return np.array(periods), np.array(sources).clip(0, own.slots - 1)
