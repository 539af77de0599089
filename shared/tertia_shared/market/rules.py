"""A TSO's rules for bids, as data. The defaults are those of the Nordic mFRR energy market."""

import math
from datetime import UTC, date, datetime, time, timedelta
from typing import Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, FilePath, model_validator

from tertia_shared.core.settings import Settings

QUARTER = timedelta(minutes=15)
MARKET_TIME = ZoneInfo("Europe/Brussels")
"""Central European time, by which every European market counts its days."""
SCHEDULED_NOTICE = timedelta(minutes=7.5)
"""How long before its quarter hour a scheduled order comes."""
MW_DECIMALS = 6


def quarter_of(moment: datetime) -> datetime:
    """The start of the quarter hour that holds this time."""
    return moment - (moment - datetime(1970, 1, 1, tzinfo=UTC)) % QUARTER


def market_day(moment: datetime) -> date:
    return moment.astimezone(MARKET_TIME).date()


def end_of_market_day(moment: datetime) -> datetime:
    return datetime.combine(market_day(moment) + timedelta(days=1), time(), MARKET_TIME).astimezone(UTC)


def megawatts(value: float) -> int | float:
    """Without the noise of binary fractions, and an integer if it is whole."""
    value = round(value, MW_DECIMALS)
    return int(value) if value == int(value) else value


class MarketRules(BaseModel):
    """What a TSO accepts. The provider keeps to the same object that the simulated TSO enforces."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    gate_minutes: float = Field(default=45, ge=0, le=1440)
    """How long before a quarter hour its gate closes. On MARI it is 25."""
    gate_opens_days: float = Field(default=30, ge=2, le=366)
    """How long before a quarter hour its gate opens."""
    min_bid_mw: float = Field(default=1, ge=0.001, le=9999)
    """The smallest bid, and the least that the TSO calls of one."""
    bid_step_mw: float | None = Field(default=None, ge=0.001, le=9999)
    """A bid is a multiple of this. By default 1 MW, or the smallest bid if that is not whole."""
    max_bid_mw: float = Field(default=9999, ge=0.001, le=100_000)
    """The largest bid."""
    max_bid_eur_per_mwh: float = Field(default=10_000, gt=0, le=1e6)
    """The cap on a bid's price, above and below zero."""
    bids_beyond_day_ahead: bool = False
    """Whether up bids must be above the day-ahead price, and down bids below it."""
    max_document_bids: int = Field(default=2000, ge=1, le=4000)
    """How many bids a document may hold."""

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        if self.least_mw > self.max_bid_mw:
            raise ValueError("no multiple of the bid step lies between the smallest bid and the largest")
        return self

    @property
    def step_mw(self) -> float:
        return self.bid_step_mw or (1 if float(self.min_bid_mw).is_integer() else self.min_bid_mw)

    @property
    def least_mw(self) -> int | float:
        """The smallest bid that is a multiple of the step."""
        return megawatts(math.ceil(self.min_bid_mw / self.step_mw - 1e-9) * self.step_mw)

    def gate_closure(self, quarter: datetime) -> datetime:
        return quarter - timedelta(minutes=self.gate_minutes)

    def is_open(self, quarter: datetime, now: datetime) -> bool:
        return quarter - timedelta(days=self.gate_opens_days) <= now < self.gate_closure(quarter)

    def first_open(self, now: datetime) -> datetime:
        """The first quarter hour whose gate has not closed."""
        return quarter_of(now + timedelta(minutes=self.gate_minutes)) + QUARTER

    def rounded_down(self, power_mw: float) -> int | float:
        """The largest multiple of the step within this power, allowing for a solver's last watt."""
        return megawatts((abs(power_mw) + 1e-6) // self.step_mw * self.step_mw)

    def size_violation(self, quantity_mw: float) -> str | None:
        if not self.min_bid_mw <= quantity_mw <= self.max_bid_mw:
            return f"the volume should be from {self.min_bid_mw:g} to {self.max_bid_mw:g} MW"
        if abs(math.remainder(quantity_mw, self.step_mw)) > 1e-7:
            return f"the volume should be a multiple of {self.step_mw:g} MW"
        return None

    def price_violation(self, sign: int, price: float, day_ahead: float | None) -> str | None:
        """`sign` is 1 for an up bid and −1 for a down bid."""
        if abs(price) > self.max_bid_eur_per_mwh:
            return f"the price should be within ±{self.max_bid_eur_per_mwh:g} EUR/MWh"
        if round(price, 2) != price:
            return "the price should be in whole cents"
        if self.bids_beyond_day_ahead and day_ahead is not None and sign * (price - day_ahead) <= 0:
            return f"the price should be {'above' if sign > 0 else 'below'} the day-ahead price"
        return None

    def allowed_price(self, sign: int, price: float, day_ahead: float | None) -> float | None:
        """The nearest price that the TSO accepts and that is no worse for the bidder, if there is one."""
        cents, cap = math.ceil(round(100 * sign * price, 4)), math.floor(100 * self.max_bid_eur_per_mwh)
        if self.bids_beyond_day_ahead and day_ahead is not None:
            cents = max(cents, math.floor(round(100 * sign * day_ahead, 4)) + 1)
        return None if cents > cap else sign * max(cents, -cap) / 100


class MarketSettings(Settings, MarketRules):
    """What the coordinator and the TSO simulator both know of the market."""

    model_config = Settings.model_config

    market_file: FilePath | None = None
    """A JSON or YAML file that names the series files of the market's prices."""
