"""The pool's clock, as one agent knows it."""

from datetime import UTC, datetime


class PoolClock:
    """The wall clock, or a simulated one as last heard from the coordinator."""

    def __init__(self, heard: datetime | None, wall: bool) -> None:
        self._heard, self._wall = heard, wall

    @property
    def wall(self) -> bool:
        return self._wall

    @property
    def now(self) -> datetime | None:
        return datetime.now(UTC) if self._wall else self._heard

    def hear(self, now: datetime | None, wall: bool, may_go_back: bool) -> None:
        """A late message must not turn the clock back, but a new pool may."""
        known = self.now
        if now and (may_go_back or wall != self._wall or known is None or now > known):
            self._heard, self._wall = now, wall
