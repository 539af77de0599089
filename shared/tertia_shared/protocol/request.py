"""A TSO's request and its result."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag, ValidationInfo, field_validator

from tertia_shared.core.schema import FormatVersion, LocalTime, Name, Schema, Time, Zone
from tertia_shared.protocol.ordered_bids import MAX_BIDS, BidOutcome, OrderedBid

MAX_WINDOW_SLOTS = 288
MAX_INCIDENTS = 2000
"""A result lists this many at most, so that it fits into a message."""

BusMethodName = Literal["pricing", "tightening", "flexibility", "admm"]
MethodName = Literal[BusMethodName, "central"]
Aim = Literal["cheapest", "centre"]
Status = Literal["fulfilled", "partial", "rejected", "failed", "offered"]


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Kilowatts = Annotated[float, Field(ge=-1e8, le=1e8), BeforeValidator(_not_a_flag)]
Price = Annotated[float, Field(ge=-1e6, le=1e6), BeforeValidator(_not_a_flag)]

RampMinutes = Annotated[float, Field(ge=0, le=60), BeforeValidator(_not_a_flag)]

# Choosing the branch first gives one error for a bad value, not one for each branch.
_BY_SHAPE = Discriminator(lambda value: "list" if isinstance(value, list | tuple) else "number")
_PER_SLOT = Field(min_length=1, max_length=MAX_WINDOW_SLOTS)


class Terms(Schema):
    """How an activation order or a bid is served. The pool's settings give each term that is left out."""

    allow_rebound: bool | None = None
    one_way: bool | None = None
    aim: Aim | None = None
    ramp_minutes: RampMinutes | None = None


class Request(Schema):
    """A change of the pool's export over a window. Only `power_kw` is required."""

    version: FormatVersion = 1
    """The version of this format."""
    id: Name | None = None
    """Made up if absent."""
    issued_at: LocalTime | None = None
    """The pool's clock if absent. A later time moves a simulated clock forward."""
    start: LocalTime | None = None
    """The start of the next slot if absent."""
    end: LocalTime | None = None
    """If absent, the window has a slot for each value of a list, or else one slot."""
    power_kw: Annotated[
        Annotated[Kilowatts, Tag("number")] | Annotated[list[Kilowatts], _PER_SLOT, Tag("list")], _BY_SHAPE
    ]
    """One number, or one per slot. Positive means more export."""
    tolerance: Annotated[float, Field(ge=0, lt=1), BeforeValidator(_not_a_flag)] = 0.05
    """Relative: 0.05 allows 5% more or less."""
    price_eur_per_mwh: Annotated[
        Annotated[Price, Tag("number")] | Annotated[list[Price], _PER_SLOT, Tag("list")], _BY_SHAPE
    ] = 0.0
    """What delivered energy earns: one number, or one per slot."""
    method: MethodName | None = None
    """The coordinator's default if absent."""
    zone: Zone | None = None
    """Only the sites in this zone hear of the request and deliver it."""
    priority: int = Field(default=0, ge=0, le=1000, strict=True)
    """A request displaces those of lower priority from its sites, and they may not work against it."""
    allow_rebound: bool = False
    """Let the export change before and after the window too."""
    max_peak_kw: (
        Annotated[
            Annotated[Kilowatts, Field(gt=0), Tag("number")] | Annotated[Literal["planned"], Tag("word")],
            Discriminator(lambda value: "word" if value == "planned" else "number"),
        ]
        | None
    ) = None
    """Rebound keeps import and export below this. `planned` means the peak that there is without rebound."""
    aim: Aim = "cheapest"
    """`cheapest` may end anywhere in the band. `centre` leaves the requested power only as far as it must."""
    ramp_minutes: RampMinutes = 0.0
    """The meters should show the requested block, averaged over this many minutes around each instant."""
    one_way: bool = False
    """In the window, no site goes against the request's direction."""
    offer_only: bool = False
    """Change nothing, and answer with how much of the request the pool can deliver."""
    accepts: Name | None = None
    """The id of an offer. This request takes its window and terms, and `power_kw` may not exceed it."""
    bids: list[OrderedBid] | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_BIDS,
        exclude_if=lambda bids: bids is None,
        json_schema_extra={"readOnly": True},
    )
    """The series of an activation order, of which `power_kw` is the sum. Only an XML order has them."""
    order_terms: Terms | None = Field(
        default=None, exclude_if=lambda terms: terms is None, json_schema_extra={"readOnly": True}
    )
    """The terms that came with an XML order, in place of the pool's."""
    deactivates: Name | None = Field(
        default=None, exclude_if=lambda order: order is None, json_schema_extra={"readOnly": True}
    )
    """The order whose bids now end as `bids` says. Only a later revision of an XML order has it."""

    @property
    def listed_slots(self) -> int | None:
        """The length of the lists, if there are any."""
        series = (self.power_kw, self.price_eur_per_mwh)
        return next((len(values) for values in series if isinstance(values, list)), None)

    @field_validator("end")
    @classmethod
    def _after_start(cls, end: datetime | None, info: ValidationInfo) -> datetime | None:
        if end and (start := info.data.get("start")) and end <= start:
            raise ValueError("should be later than start")
        return end

    @field_validator("price_eur_per_mwh")
    @classmethod
    def _as_long_as_power(cls, prices: float | list[float], info: ValidationInfo) -> float | list[float]:
        power_kw = info.data.get("power_kw")
        if isinstance(prices, list) and isinstance(power_kw, list) and len(prices) != len(power_kw):
            raise ValueError(f"has {len(prices)} values, but power_kw has {len(power_kw)}")
        return prices

    @field_validator("max_peak_kw")
    @classmethod
    def _only_with_rebound(cls, peak: float | str | None, info: ValidationInfo) -> float | str | None:
        if peak is not None and info.data.get("allow_rebound") is False:
            raise ValueError("limits the rebound, so it needs allow_rebound")
        return peak

    @field_validator("accepts")
    @classmethod
    def _not_an_offer(cls, offer: str | None, info: ValidationInfo) -> str | None:
        if offer is not None and info.data.get("offer_only"):
            raise ValueError("cannot go with offer_only")
        return offer


class Rounds(Schema):
    """How many rounds between coordinator and agents a request took."""

    relaxed: int = 0
    """Rounds in which agents solved linear programs."""
    exact: int = 0
    """Rounds in which agents solved their MILP."""


class Round(Schema):
    """One round of a negotiation, as the coordinator saw it."""

    round: int
    mode: str
    agents: int
    """How many agents answered."""
    start: Time | None = None
    """The first slot of the lists. Rebound starts before the request, and a share dispatched again later."""
    price_eur_per_mwh: list[float]
    power_kw: list[float]
    """The sum of the answers."""


class Effort(Schema):
    """Where a negotiation's time and traffic went."""

    slowest_agent_seconds: float
    """Each round's longest solve, summed: the wait if every site had its own machine."""
    coordinator_seconds: float
    """The coordinator's own processor time."""
    bytes_per_agent: float
    """The payloads that the average agent received and sent."""


class Incident(Schema):
    """Something that went wrong while a request was served, or after, and what was done about it."""

    kind: Literal["left_out", "lost", "returned", "replanned", "displaced", "dispatched_again"]
    """`left_out`: kept on its plan during the negotiation. `lost`: gone after the commit.
    `returned`: back, and its real share is booked. `replanned`: it reported that it cannot keep its share.
    `displaced`: a request of higher priority took shares. `dispatched_again`: the others were asked."""
    cause: Literal["not_following", "falls_short", "not_as_bid", "deactivated"] | None = Field(
        default=None, exclude_if=lambda cause: cause is None
    )
    """What the meters showed, for `replanned`. `not_following`: a device of the site ignores its setpoints.
    `falls_short`: the site has missed its target for minutes, and its share is lowered.
    Or what the TSO did. `not_as_bid`: its order differs from the bid book. `deactivated`: it ended early."""
    agent: Name | None = None
    detail: str
    start: Time | None = None
    """The first slot that it affects."""


class Rebound(Schema):
    """The change of export around the window, as first planned. It is zero in the window itself."""

    start: Time
    end: Time
    power_kw: list[float]


class Result(Schema):
    """What came of a request."""

    version: FormatVersion = 1
    """The version of this format."""
    id: Name
    method: MethodName
    status: Status
    reason: str | None = None
    start: Time | None = None
    end: Time | None = None
    requested_kw: list[float]
    delivered_kw: list[float]
    offered_kw: list[float] | None = None
    """Under the status `offered`, what the pool could deliver."""
    rebound: Rebound | None = None
    rounds: Rounds = Rounds()
    seconds: float
    """From receipt to commit."""
    gap_bound_eur: float | None = None
    """A proven bound on the distance from the best cost."""
    effort: Effort | None = None
    incidents: list[Incident] = Field(default=[])
    bids: list[BidOutcome] | None = Field(default=None, exclude_if=lambda bids: bids is None)
    """What became of each series of an activation order."""
    revision: int = 0
    """Rises when a later incident amends the result. The highest revision is the result."""
    request: Request | None = None
    """The request with its defaults filled in."""

    @property
    def is_committed(self) -> bool:
        """Whether the agents' plans have changed for it."""
        return self.status in ("fulfilled", "partial")
