"""How the slots that a site's file describes repeat on later days."""

from datetime import UTC, datetime, time, timedelta, tzinfo
from functools import lru_cache

import numpy as np

from tertia_shared.core.arrays import Ints
from tertia_shared.core.schema import Schema, Time
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.series import find_zone

DAY = timedelta(days=1)
CLOCK_CHANGE = timedelta(hours=1)


class Recurrence(Schema):
    """A file of whole days repeats by the local clock, and any other after its own length."""

    grid: TimeGrid
    """The file's own slots, which are period 0."""
    timezone: str | None = None
    since: Time | None = None
    """When the site began to plan. That is before period 0 once its file has moved on to later slots."""

    def at(self, clock: time) -> datetime:
        """This time of day in a period 0 that begins at midnight. The day's last moment is its end."""
        after = (
            DAY
            if clock == time.max
            else timedelta(hours=clock.hour, minutes=clock.minute, seconds=clock.second)
        )
        return (self.grid.start.astimezone(self._clock()[1]) + after).astimezone(UTC)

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
        return _sources(self, grid)

    def _clock(self) -> tuple[timedelta, tzinfo]:
        length = self.grid.end - self.grid.start
        days = round(length / DAY) * DAY
        if not days or abs(length - days) > CLOCK_CHANGE:
            return length, UTC
        return days, find_zone(self.timezone) if self.timezone else UTC


# The sites of a pool share their grids, so this is computed once per process.
@lru_cache(maxsize=64)
def _sources(recurrence: Recurrence, grid: TimeGrid) -> Ints:
    starts, own = grid.edges[:-1], recurrence.grid
    periods = [recurrence.period_at(start) for start in starts]
    sources = [own.slot_at(recurrence.shifted(t, -period)) for t, period in zip(starts, periods, strict=True)]
    clipped: Ints = np.array(sources).clip(0, own.slots - 1)
    return clipped
