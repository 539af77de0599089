"""A TSO's request and its result."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag, ValidationInfo, field_validator

from tertia_shared.schema import LocalTime, Name, Schema, Time

MAX_WINDOW_SLOTS = 288

MethodName = Literal["pricing", "tightening", "central"]
Status = Literal["fulfilled", "partial", "rejected", "failed"]


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Kilowatts = Annotated[float, Field(ge=-1e8, le=1e8), BeforeValidator(_not_a_flag)]
Price = Annotated[float, Field(ge=-1e6, le=1e6), BeforeValidator(_not_a_flag)]

# Choosing the branch first gives one error for a bad value, not one for each branch.
_BY_SHAPE = Discriminator(lambda value: "list" if isinstance(value, list | tuple) else "number")
_PER_SLOT = Field(min_length=1, max_length=MAX_WINDOW_SLOTS)


class Request(Schema):
    """A change of the pool's export over a window. Only `power_kw` is required."""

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


class Rounds(Schema):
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

    kind: Literal["left_out", "lost", "returned", "dispatched_again"]
    """`left_out`: kept on its plan during the negotiation. `lost`: gone after the commit.
    `returned`: back, and its real share is booked. `dispatched_again`: the others covered."""
    agent: Name | None = None
    detail: str
    start: Time | None = None
    """The first slot that it affects."""


class Result(Schema):
    """What came of a request."""

    id: Name
    method: MethodName
    status: Status
    reason: str | None = None
    start: Time | None = None
    end: Time | None = None
    requested_kw: list[float]
    delivered_kw: list[float]
    rounds: Rounds = Rounds()
    seconds: float
    """From receipt to commit."""
    gap_bound_eur: float | None = None
    """A proven bound on the distance from the best cost."""
    effort: Effort | None = None
    incidents: list[Incident] = Field(default=[])
    revision: int = 0
    """Rises when the loss of an agent amends the result. The highest revision is the result."""
    request: Request | None = None
    """The request with its defaults filled in."""
