"""What the coordinator shows to its operator."""

from dataclasses import dataclass, field
from typing import Literal

from tertia_shared.core.schema import Schema, Time
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.protocol.request import Request, Result, Round, Status

AgentState = Literal["present", "away", "lost", "declined"]


class AgentView(Schema):
    """One agent, as the coordinator sees it."""

    id: str
    state: AgentState
    """`present` takes part in requests. `away` has yet to answer or catch up, and is still counted on.
    `lost` stayed silent, and others deliver its shares. `declined` does not fit the pool."""
    reason: str | None = None
    zone: str | None = None
    planned_until: Time | None = None
    stalled: bool = False
    """Whether it has failed to plan further. Its own `/setpoints` and log say why."""
    revision: int = 0
    """How often its plan has changed."""
    silent_seconds: float | None = None
    """Null if it has not spoken since the coordinator started."""


class PoolView(Schema):
    """The pool's export, a value per slot. Lost agents count with what they are assumed to do."""

    grid: TimeGrid
    now: Time
    slot_starts: list[Time]
    baseline_kw: list[float]
    plan_kw: list[float]


class Activation(Result):
    """A result, with how it came about."""

    history: list[Round]
    shares_kw: dict[str, list[float]]
    """Each agent's part of `delivered_kw`. Agents that deliver nothing are left out."""


class Progress(Schema):
    """A request that has no result yet, or is being dispatched again."""

    id: str
    state: Literal["queued", "negotiating", "preparing"]
    request: Request
    requested_kw: list[float]
    history: list[Round]
    seconds: float


@dataclass
class Counters:
    """Totals since this coordinator started."""

    results: dict[Status, int] = field(default_factory=dict)
    relaxed_rounds: int = 0
    exact_rounds: int = 0
    seconds: float = 0.0
    shortfall_kwh: float = 0.0
    """Energy by which commitments missed their bands, later losses included."""
    agents_left_out: int = 0
    agents_lost: int = 0
    redispatches: int = 0
    bad_messages: int = 0
