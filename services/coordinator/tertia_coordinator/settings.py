"""The coordinator's settings."""

from typing import Literal

from pydantic import Field

from tertia_shared.settings import Settings

_DEADLINE_SECONDS = 120.0
_SLOW_DEADLINE_SECONDS = {"tightening": 900.0}


class CoordinatorSettings(Settings):
    method: Literal["pricing", "tightening"] = "pricing"
    """For requests that name none."""
    deadline_seconds: float | None = Field(default=None, gt=0, le=86400)
    """How long a negotiation may take. The default is 120 s, and 900 s under `tightening`."""
    expected_agents: int = Field(default=0, ge=0)
    """Hold requests back, and report not ready, until this many agents have joined."""
    agent_timeout_seconds: float = Field(default=10.0, gt=0, le=86400)
    """How long a round waits while no answer comes, and how long one agent may hold up a negotiation."""
    heartbeat_seconds: float = Field(default=3.0, ge=0.05, le=3600)
    """The time between roll calls. It grows in pools of more than 500 agents per second of it."""
    max_site_kw: float = Field(default=100_000.0, gt=0, le=1e9)
    """An agent that claims more power than this is taken to talk nonsense."""
    take_over: bool = False
    """Lead the pool although another coordinator's store has it. That coordinator can then never commit."""

    def deadline_for(self, method: str) -> float:
        return self.deadline_seconds or _SLOW_DEADLINE_SECONDS.get(method, _DEADLINE_SECONDS)
