"""The bids that an activation order calls, as they travel in a request and its result."""

from collections.abc import Sequence
from datetime import datetime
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

    @property
    def end(self) -> datetime:
        return max(period.end for period in self.periods)

    def until(self, end: datetime) -> list[OrderedPeriod]:
        """Its periods, cut off at this time."""
        kept = (period for period in self.periods if period.start < end)
        return [period.model_copy(update={"end": min(period.end, end)}) for period in kept]


def shortens(later: Sequence[OrderedBid], earlier: Sequence[OrderedBid]) -> bool:
    """Whether these are bids of the earlier order, each the same up to its end, of which one is earlier."""
    before = {bid.id: bid for bid in earlier}
    if not all(bid.id in before and before[bid.id].until(bid.end) == bid.periods for bid in later):
        return False
    return any(bid.end < before[bid.id].end for bid in later)


class BidOutcome(Schema):
    """What became of one bid in an activation order."""

    id: Name
    status: Literal["activated", "unavailable", "rejected", "failed"]
    """`unavailable` is out of the pool's reach. `rejected` and `failed` mean what they do for a request."""
    reason: str | None = None
