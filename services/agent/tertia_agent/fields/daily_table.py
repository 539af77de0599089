"""A profile that is written by the time of day, like {06:00: 20, 22:00: 17}."""

import re
from datetime import tzinfo
from functools import lru_cache

import numpy as np

from tertia_shared.core.arrays import Floats, Ints
from tertia_shared.core.time_grid import TimeGrid

DAY_MINUTES = 1440


def is_daily_table(value: object) -> bool:
    """Unlike the options of a series file, its keys begin with a digit."""
    return isinstance(value, dict) and any(str(key)[:1].isdigit() for key in value)


def checked_table(table: dict[str, float]) -> dict[str, float]:
    seen: dict[int, str] = {}
    for time in table:
        if seen.setdefault(_minute(time), time) != time:
            raise ValueError(f"{seen[_minute(time)]!r} and {time!r} are the same time")
    return table


def table_on(table: dict[str, float], grid: TimeGrid, zone: tzinfo) -> Floats:
    """The mean in each whole slot. A value holds until the next time, and the day's last one overnight."""
    starts, values = np.array(sorted((_minute(time), value) for time, value in table.items())).T
    by_minute = values[np.searchsorted(starts, _clock_minutes(grid.whole(), zone), side="right") - 1]
    means: Floats = by_minute.mean(axis=1).round(9)
    return means


def _minute(time: str) -> int:
    if not (found := re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(:00)?", time)):
        raise ValueError(f"{time!r} should be a time of day from 00:00 to 23:59, from which its value holds")
    return 60 * int(found[1]) + int(found[2])


# The sites of a pool share their grids, so this is computed once per process.
@lru_cache(maxsize=16)
def _clock_minutes(grid: TimeGrid, zone: tzinfo) -> Ints:
    """What the local clock shows in each minute of each slot."""
    clocks = [start.astimezone(zone) for start in grid.edges[:-1]]
    starts = np.array([60 * clock.hour + clock.minute for clock in clocks])
    minutes: Ints = (starts[:, None] + np.arange(grid.slot_minutes)) % DAY_MINUTES
    return minutes
