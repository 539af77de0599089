"""What a backtest replays, and what a site may know of it at a given time."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, tzinfo
from functools import cached_property, lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from tertia_agent.devices.parts.meter import Tariff
from tertia_agent.fields.profiles import Profile, Unit, per_slot
from tertia_agent.scheduling.load_site import read_outlook
from tertia_agent.site.schema import Site
from tertia_shared.core.errors import InputError
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.market.prices import MarketPrices, published
from tertia_shared.market.rules import QUARTER

DAY = timedelta(days=1)
_MARKET_PRICES = ("buy_eur_per_kwh", "sell_eur_per_kwh")
"""The parts of a tariff that may follow the day-ahead market."""


@dataclass(frozen=True)
class Scenario:
    """The market and the days of a backtest. Times are in UTC."""

    market: Path
    start: datetime
    days: int
    zone: tzinfo
    """The clock by which days are counted."""
    slot_minutes: int
    spot_tariff: bool
    """Whether every site buys and sells at the day-ahead price, and keeps only the fees of its tariff."""

    @cached_property
    def end(self) -> datetime:
        return (self.start.astimezone(self.zone) + self.days * DAY).astimezone(UTC)

    @cached_property
    def day_edges(self) -> list[datetime]:
        """The start, the first edge of a slot at or after each midnight, and the end."""
        first, step = self.start.astimezone(self.zone).date(), timedelta(minutes=self.slot_minutes)
        midnights = (
            datetime.combine(first + number * DAY, time(), self.zone).astimezone(UTC)
            for number in range(1, self.days + 1)
        )
        edges = (each + (self.start - each) % step for each in midnights)
        return [self.start, *(each for each in edges if each < self.end), self.end]

    @property
    def step(self) -> timedelta:
        """Setpoints change no more often than this, while no order runs."""
        return min(timedelta(minutes=self.slot_minutes), QUARTER)

    @property
    def quarters(self) -> list[datetime]:
        return [self.start + number * QUARTER for number in range((self.end - self.start) // QUARTER)]

    def grid(self, start: datetime, end: datetime) -> TimeGrid:
        """The whole slots that cover this time."""
        slots = -((start - end) // timedelta(minutes=self.slot_minutes))
        return TimeGrid(start=start, slot_minutes=self.slot_minutes, whole_slots=slots)


class Outlooks:
    """One site's file on the replayed days."""

    def __init__(self, file: Path, scenario: Scenario) -> None:
        self._file, self._scenario = file, scenario

    def check(self) -> None:
        """Raises `InputError` unless each series has a value in every replayed slot."""
        for edges in pairwise(self._scenario.day_edges):
            grid = self._scenario.grid(*edges)
            for place, profile in self.true(grid).profiles().items():
                if (missing := np.isnan(per_slot(profile, grid))).any():
                    when = grid.edges[int(missing.argmax())].astimezone(self._scenario.zone)
                    raise InputError(f"{self._file}: {place}: has no value at {when.isoformat()}")

    def true(self, grid: TimeGrid) -> Site:
        """With the prices that came to hold. Only the accounts may use this."""
        site = read_outlook(self._file, grid)
        if not self._scenario.spot_tariff:
            return site
        spot = _spot_eur_per_kwh(self._scenario.market, grid)
        tariff = site.tariff or Tariff(buy_eur_per_kwh=0.0)
        tariff = tariff.model_copy(update={"buy_eur_per_kwh": spot, "sell_eur_per_kwh": None})
        return site.model_copy(update={"tariff": tariff})

    def known(self, now: Callable[[], datetime], grid: TimeGrid) -> Site:
        """What an agent may plan with: no `actual_*` field, and no price before its publication.

        A value that is not known repeats the day before.
        """
        site, time = self.true(grid), now()
        hidden = np.array([published("day_ahead", *edges) > time for edges in pairwise(grid.edges)])

        def guessed(place: str, profile: Profile, _: Unit) -> Profile:
            if not isinstance(profile, list):
                return profile
            values, day = np.array(profile), max(DAY // grid.step, 1)
            values[hidden & place.endswith(_MARKET_PRICES)] = np.nan
            missing = np.isnan(values)
            for slot in np.flatnonzero(missing).tolist() if not missing.all() else ():
                values[slot] = values[slot - day] if slot >= day else values[~missing].mean()
            return list(values.tolist())

        devices = [
            each.model_copy(update={field: None for field in vars(each) if field.startswith("actual_")})
            for each in site.devices
        ]
        return site.model_copy(update={"devices": devices}).with_profiles(guessed)


_prices = lru_cache(maxsize=1)(MarketPrices)


# The sites of a process share their grids, so this is looked up once for all.
@lru_cache(maxsize=1024)
def _spot_eur_per_kwh(market: Path, grid: TimeGrid) -> list[float]:
    known = (_prices(market).actual("day_ahead", *edges) for edges in pairwise(grid.edges))
    return [np.nan if price is None else price / 1000 for price in known]
