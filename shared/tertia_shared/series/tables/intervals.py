"""How long each value lasts. A missing row is a gap, and never stretches the row before it."""

from collections import Counter

import numpy as np

from tertia_shared.core.arrays import Bools, Ints
from tertia_shared.core.errors import InputError
from tertia_shared.series.notation.zones import DAY

LEAST_RUN = 12
"""So many equal steps in a row are a resolution of their own, and not rows missing by turns."""
JITTER_SECONDS = 20


def steadied(times: Ints) -> Ints:
    """Loggers and spreadsheets miss the minute by a few seconds. A log of changes means its seconds."""
    rounded: Ints = (times + 30) // 60 * 60
    is_near = np.abs(rounded - times).max() <= JITTER_SECONDS
    minutes = np.unique(rounded)
    if not is_near or len(minutes) < len(np.unique(times)):
        return times
    return rounded if not (minutes % 300).any() or are_regular(minutes) else times


def lengths_of(starts: Ints, stated: Ints, step_minutes: float | None) -> Ints:
    """`starts` rise. `stated` has the lengths that the file gives, and zero where it gives none."""
    gaps = np.diff(starts)
    # An end like 00:14:59 or 00:59 is the interval's last moment.
    stated = stated + (stated % 60 == 59)
    stated = stated + 60 * (stated % 300 == 240)
    if not stated.all():
        if step_minutes:
            usual = np.full(len(starts), round(60 * step_minutes))
        elif stated.any():
            usual = stated[_latest(stated > 0)]
        else:
            usual = _usual_lengths(gaps)
        stated = np.where(stated > 0, stated, usual)
    room = np.append(gaps, stated[-1])
    is_long_day = (stated == DAY) & (room == DAY + 3600)
    return np.where(is_long_day, room, np.minimum(stated, room))


def are_regular(times: Ints) -> bool:
    """Whether these rising times keep to a resolution, unlike those in a log of changes."""
    gaps = np.diff(times)
    return not len(gaps) or _fit(gaps, _resolutions(gaps))


def _fit(gaps: Ints, resolutions: Ints) -> bool:
    fits = (gaps % resolutions == 0) | ((resolutions == DAY) & (np.abs(gaps - DAY) == 3600))
    return bool(fits.mean() >= 0.8)


def _usual_lengths(gaps: Ints) -> Ints:
    if not len(gaps):
        raise InputError("has one row, so the length of its interval is open; set `step_minutes`")
    resolutions = _resolutions(gaps)
    if not _fit(gaps, resolutions):
        raise InputError("its times are irregular; set `step_minutes` to the longest time that a value holds")
    return np.append(resolutions, resolutions[-1])


def _latest(known: Bools) -> Ints:
    """For each place, the last known one up to it, or else the first."""
    return np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))


def _resolutions(gaps: Ints) -> Ints:
    begins = np.flatnonzero(np.diff(gaps, prepend=-1))
    sizes = np.diff(begins, append=len(gaps))
    steps = gaps[begins]
    counts = Counter(gaps.tolist())
    usual = min(counts, key=lambda gap: (-counts[gap], gap))
    is_usual = steps == usual
    at_an_end = (begins == 0) | (begins + sizes == len(gaps))
    # A feed that went from hours to quarter hours may show only a few rows of either.
    is_other = (sizes >= LEAST_RUN) | ((sizes >= 2) & ((steps < usual) | (at_an_end & (steps <= 3600))))
    known = np.repeat(is_usual | is_other, sizes)
    return gaps[_latest(known)]
