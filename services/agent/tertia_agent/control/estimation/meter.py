"""A site's export by the minute, kept until the coordinator has it."""

import math
from collections.abc import Iterator

KEPT_MINUTES = 180


class MeterLog:
    """Spreads each reading over the minutes that it covers. Times are minutes since 1970."""

    def __init__(self) -> None:
        self._minutes: dict[int, tuple[float, float]] = {}

    def add(self, start: float, end: float, export_kw: float) -> None:
        for minute in range(math.floor(start), math.ceil(end)):
            share = min(end, minute + 1) - max(start, minute)
            mean_kw, covered = self._minutes.get(minute, (0.0, 0.0))
            self._minutes[minute] = (
                (mean_kw * covered + export_kw * share) / (covered + share),
                covered + share,
            )
        while (oldest := next(iter(self._minutes))) < end - KEPT_MINUTES:
            del self._minutes[oldest]

    def since(self, start: float) -> Iterator[tuple[int, float, float]]:
        """From the minute that holds `start`, latest first: each minute, its mean, and the share read."""
        for minute in reversed(self._minutes):
            if minute + 1 <= start:
                return
            yield minute, *self._minutes[minute]
