"""A TSO's request and its result."""

from typing import Annotated, Literal

from pydantic import Field

from tertia_shared.schema import LocalTime, Name, Schema, Time

MethodName = Literal["pricing", "tightening", "central"]
Status = Literal["fulfilled", "partial", "rejected", "failed"]

Kilowatts = Annotated[float, Field(ge=-1e8, le=1e8)]
Price = Annotated[float, Field(ge=-1e6, le=1e6)]


class Request(Schema):
    """A change of the pool's export over a window. Only `power_kw` is required."""

    id: Name | None = None
    issued_at: LocalTime | None = None
    start: LocalTime | None = None
    end: LocalTime | None = None
    power_kw: Kilowatts | list[Kilowatts]
    tolerance: float = Field(default=0.05, ge=0, lt=1)
    price_eur_per_mwh: Price | list[Price] = 0.0
    method: MethodName | None = None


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


class Result(Schema):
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
