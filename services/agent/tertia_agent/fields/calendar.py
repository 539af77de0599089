"""The slots of a site whose file does not spell them out."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo

from tertia_shared.series import Series

DAY = timedelta(days=1)


def slots_in_a_day(start: datetime, zone: tzinfo, slot_minutes: int) -> int:
    """From `start` to the same time on the next day: 92, 96 or 100 quarter hours."""
    end = start.astimezone(zone) + DAY
    return math.ceil((end.astimezone(UTC) - start.astimezone(UTC)) / timedelta(minutes=slot_minutes))


def first_common_day(files: Sequence[Series], zone: tzinfo | None) -> datetime:
    """The first midnight that all of these files have reached."""
    latest = max(files, key=lambda series: series.start)
    return _midnight_from(latest.start, zone or timezone(timedelta(seconds=int(latest.offsets[0]))))


def day_after(files: Sequence[Series], zone: tzinfo | None) -> datetime:
    """The first midnight after all of these files have ended."""
    latest = max(files, key=lambda series: series.end)
    return _midnight_from(latest.end, zone or timezone(timedelta(seconds=int(latest.offsets[-1]))))


def _midnight_from(earliest: datetime, zone: tzinfo) -> datetime:
    midnight = datetime.combine(earliest.astimezone(zone).date(), time(), zone)
    return midnight if midnight >= earliest else midnight + DAY
