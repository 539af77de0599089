"""What the bid book says: its question to the sites, and the documents between it and the TSO."""

from datetime import datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from tertia_shared.core.schema import Schema, Time

MAX_QUARTERS = 200
MAX_PRICE_STEPS = 10

Power = Annotated[float, Field(ge=0, le=1e9)]


class BidDocument(Schema):
    """New bids, updates and cancellations. It is sent again until it is acknowledged."""

    id: str = Field(max_length=80)
    xml: str
    """A `ReserveBid_MarketDocument`."""


class BidAcknowledgement(Schema):
    """The TSO's answer to a bid document."""

    xml: str
    """An `Acknowledgement_MarketDocument`."""


class BidsUntil(Schema):
    """The end of the pool's last bid in each direction. Until then, a site keeps back what it offered."""

    up: Time | None = None
    down: Time | None = None

    @property
    def last(self) -> datetime:
        """Only if there is a bid."""
        return max(end for end in (self.up, self.down) if end)


class CapacityQuestion(Schema):
    """What can you hold in each quarter hour, whichever of the others are called, and at what cost?

    The quarter hours follow each other from the start of the survey's window.
    """

    held_up_kw: list[Power | None] = Field(max_length=MAX_QUARTERS)
    """The site's share in each quarter whose gate has closed. These come first. Null is all that it can."""
    held_down_kw: list[Power | None] = Field(max_length=MAX_QUARTERS)
    day_ahead_eur_per_mwh: list[float | None] = Field(min_length=1, max_length=MAX_QUARTERS)
    """For each quarter whose gate is open. For a null, the site takes what its tariff pays for export."""
    rebound: tuple[Time, Time] | None
    """Between these two times after the last quarter, the export may change freely."""
    reserve: float = Field(ge=0, lt=1)
    """The share that is kept for forecast error."""
    steps: int = Field(ge=1, le=MAX_PRICE_STEPS)

    @property
    def closed(self) -> int:
        return len(self.held_up_kw)

    @property
    def quarters(self) -> int:
        return self.closed + len(self.day_ahead_eur_per_mwh)

    @model_validator(mode="after")
    def _same_quarters(self) -> Self:
        if len(self.held_down_kw) != self.closed:
            raise ValueError("held_up_kw and held_down_kw should be equally long")
        return self


class DirectedCapacity(Schema):
    """What a site can hold in one direction."""

    power_kw: list[Power] = Field(max_length=2 * MAX_QUARTERS)
    """In each quarter hour, closed or open."""
    price_eur_per_mwh: list[list[Annotated[float, Field(ge=-1e10, le=1e10)]]] = Field(max_length=MAX_QUARTERS)
    """For each open quarter, the price of each equal step of that power."""


class SiteCapacity(Schema):
    """A site's answer to the bid book. Like a flexibility function, it discloses costs."""

    up: DirectedCapacity
    down: DirectedCapacity

    def answers(self, question: CapacityQuestion, max_kw: float) -> bool:
        steps = [question.steps] * (question.quarters - question.closed)
        return all(
            len(each.power_kw) == question.quarters
            and max(each.power_kw) <= max_kw
            and list(map(len, each.price_eur_per_mwh)) == steps
            for each in (self.up, self.down)
        )
