"""Where an agent stands with its coordinator.

JOINING ── welcome ──▶ IN_POOL ── decline, or a fallback that has begun ──▶ JOINING
JOINING, IN_POOL ── silence for the length of the lease ──▶ CUT_OFF ── any command ──▶ JOINING
"""

import time
from enum import Enum, auto

FIRST_LEASE_SECONDS = 15.0
"""How long an agent that has just started waits for the coordinator before it falls back."""


class Standing(Enum):
    """The states of a lease."""

    JOINING = auto()
    """It says `hello`, and takes part in nothing yet."""
    IN_POOL = auto()
    CUT_OFF = auto()
    """The coordinator may give its commitments to others, so it must stop delivering them."""


class Lease:
    """An agent's right to deliver its commitments. Every command of the leading coordinator renews it."""

    def __init__(self, epoch: int) -> None:
        self._standing, self._epoch = Standing.JOINING, epoch
        self._renewed, self._seconds = time.monotonic(), FIRST_LEASE_SECONDS
        self._objection = ""

    @property
    def standing(self) -> Standing:
        return self._standing

    @property
    def epoch(self) -> int:
        """That of the latest coordinator that was heard."""
        return self._epoch

    def renew(self, epoch: int) -> None:
        self._renewed, self._epoch = time.monotonic(), epoch
        if self._standing is Standing.CUT_OFF:
            self._standing = Standing.JOINING

    def set_length(self, seconds: float) -> None:
        self._seconds = seconds

    def expires(self) -> bool:
        """True once, when the coordinator has been silent for too long."""
        if self._standing is Standing.CUT_OFF or time.monotonic() - self._renewed <= self._seconds:
            return False
        self._standing = Standing.CUT_OFF
        return True

    def join(self) -> None:
        self._standing, self._objection = Standing.IN_POOL, ""

    def leave(self) -> None:
        if self._standing is Standing.IN_POOL:
            self._standing = Standing.JOINING

    def decline(self, objection: str) -> bool:
        """Leave, since the coordinator objects. True if this objection is a new one."""
        is_new, self._objection = objection != self._objection, objection
        self.leave()
        return is_new
