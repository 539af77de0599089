"""The bids that an activation order calls, as they travel in a request and its result."""

from typing import Literal

from pydantic import Field

from tertia_shared.core.schema import Name, Schema, Time

MAX_BIDS = 100
MAX_PERIODS = 96
ONLY_IN_XML = "only an activation order in XML has them; send that order itself"


class OrderedPeriod(Schema):
    """The power that an order calls from a bid between two times."""

    start: Time
    end: Time
    power_kw: float = Field(ge=-1e8, le=1e8)
    """Positive is up."""


class OrderedBid(Schema):
    """One time series of an order. It is delivered whole or not at all."""

    id: Name
    periods: list[OrderedPeriod] = Field(min_length=1, max_length=MAX_PERIODS)


class BidOutcome(Schema):
    """What became of one bid in an activation order."""

    id: Name
    status: Literal["activated", "unavailable", "rejected", "failed"]
    """`unavailable` is out of the pool's reach. `rejected` and `failed` mean what they do for a request."""
    reason: str | None = None
