"""The pool's time."""

from datetime import UTC, datetime


class PoolClock:
    """The only thing that changes the pool's time. It is either simulated or follows the wall clock."""

    def __init__(self, now: datetime | None = None, is_wall: bool = False) -> None:
        self._now, self.is_wall = now, is_wall

    @property
    def now(self) -> datetime | None:
        """None until the first agent has joined."""
        return self._now

    def start(self, simulated: datetime) -> None:
        """Begin a new pool, at this time unless the wall clock gives it."""
        self._now = datetime.now(UTC) if self.is_wall else simulated

    def advance(self, to: datetime) -> bool:
        """Move a simulated clock forward. Returns whether it moved, which cannot be undone."""
        if self.is_wall or self._now is None or to <= self._now:
            return False
        self._now = to
        return True

    def read_wall(self) -> None:
        """Catch up with the wall clock. The time stands still between calls, so a decision sees one time."""
        if self.is_wall and self._now:
            self._now = datetime.now(UTC)
