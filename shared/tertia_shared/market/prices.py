"""The market file: day-ahead, balancing and imbalance prices, and when each becomes public."""

import logging
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Literal, get_args

from tertia_shared import documents
from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import FormatVersion, Schema
from tertia_shared.market.rules import MARKET_TIME, QUARTER, market_day
from tertia_shared.series import Series, SeriesFile

log = logging.getLogger(__name__)

PriceName = Literal["day_ahead", "up", "down", "imbalance"]
PRICE_NAMES: tuple[PriceName, ...] = get_args(PriceName)
DAY_AHEAD_PUBLISHED = time(13)
"""On the day before, in market time."""


class MarketFile(Schema):
    """The series files that hold a market's prices."""

    version: FormatVersion = 1
    """The version of this format."""
    day_ahead_eur_per_mwh: SeriesFile
    up_eur_per_mwh: SeriesFile | None = None
    """What the TSO pays for upward energy."""
    down_eur_per_mwh: SeriesFile | None = None
    """What the TSO is paid for downward energy."""
    imbalance_eur_per_mwh: SeriesFile | None = None


def published(name: PriceName, start: datetime, end: datetime) -> datetime:
    """When a provider learns the price of this interval."""
    if name != "day_ahead":
        return end
    last_day = market_day(max(start, end - timedelta(seconds=1)))
    return datetime.combine(last_day - timedelta(days=1), DAY_AHEAD_PUBLISHED, MARKET_TIME)


class MarketPrices:
    """The prices of a market file, in €/MWh. A series file that has changed is read again.

    Raises `InputError` if any of the files cannot be read.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        named = documents.load(MarketFile, path)
        self._files: dict[PriceName, SeriesFile] = {
            name: file for name in PRICE_NAMES if (file := getattr(named, f"{name}_eur_per_mwh"))
        }
        self._read: dict[PriceName, tuple[Series, Series]] = {}
        """Each series as it was read, and in €/MWh."""
        self._trouble: dict[PriceName, str] = {}
        for name in self._files:
            self._series(name)

    def has(self, name: PriceName) -> bool:
        return name in self._files

    def known(
        self, name: PriceName, start: datetime, now: datetime, end: datetime | None = None
    ) -> float | None:
        """The mean from `start` to `end`, by default over a quarter hour. None if it is not public `now`."""
        end = end or start + QUARTER
        return self.actual(name, start, end) if now >= published(name, start, end) else None

    def actual(self, name: PriceName, start: datetime, end: datetime | None = None) -> float | None:
        """As `known`, whatever the time: only for the TSO, which makes the price. None if it is missing."""
        if name not in self._files:
            return None
        series = self._series(name)
        try:
            return round(float(series.on([start, end or start + QUARTER])[0]), 6)
        except InputError:
            return None

    def require(self, start: datetime, end: datetime, names: tuple[PriceName, ...] = PRICE_NAMES) -> None:
        """Raises `InputError` unless these prices have a value at every moment of the interval."""
        for name in names:
            field = f"{self.path}: {name}_eur_per_mwh"
            if name not in self._files:
                raise InputError(f"{field}: is missing")
            series = self._series(name)
            try:
                series.on([start, end])
            except InputError as error:
                raise InputError(f"{field}: {error}") from None

    def _series(self, name: PriceName) -> Series:
        """While a file is being replaced, or is damaged, its last good content stands."""
        try:
            series = self._files[name].read()
            if name not in self._read or self._read[name][0] is not series:
                self._read[name] = series, series.to("EUR/MWh")
        except InputError as error:
            if name not in self._read:
                raise InputError(f"{self.path}: {name}_eur_per_mwh: {error}") from None
            if self._trouble.get(name) != str(error):
                self._trouble[name] = str(error)
                log.warning("%s; its earlier prices stand", error)
        return self._read[name][1]
