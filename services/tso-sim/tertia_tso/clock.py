"""The simulated clock. It begins at the pool's start, and only moves forward."""

import time
from datetime import datetime

from tertia_shared.protocol.messages import PoolStatus
from tertia_tso.store import Store

SILENCE_SECONDS = 15.0
"""The coordinator reports every few seconds. After this long without a report, it counts as away."""


class SimulatedClock:
    """A request's `issued_at` moves the clock only once the pool has admitted that request.

    Otherwise one mistyped year would end the pool's plan. So the clock follows the pool's reports.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._heard_at = -SILENCE_SECONDS - 1
        self.now = store.clock()
        self.pool: PoolStatus | None = None

    @property
    def hears_pool(self) -> bool:
        return self.pool is not None and time.monotonic() - self._heard_at < SILENCE_SECONDS

    @property
    def is_ahead_of_pool(self) -> bool:
        return self.now is not None and (self.pool is None or self.now > self.pool.now)

    @property
    def is_pool_bidding(self) -> bool:
        """Whether the pool's bid book has work that is due by now."""
        due = self.pool.bids_due if self.pool else None
        return bool(due and self.now and due <= self.now)

    def follow(self, pool: PoolStatus) -> None:
        self.pool, self._heard_at = pool, time.monotonic()
        if self.now is None or pool.now > self.now or self.now > pool.latest_time:
            self._set(pool.now)  # A clock past the plan's end is left from another pool.

    def advance(self, to: datetime) -> None:
        if self.now is None or to > self.now:
            self._set(to)

    def _set(self, now: datetime) -> None:
        if now != self.now:
            self._store.set_clock(now)
            self.now = now
