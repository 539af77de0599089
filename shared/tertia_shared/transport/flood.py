"""A limit on what each agent may send to the coordinator. NATS has no such limit of its own."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from math import inf

NOTICE = "flooding"
"""The kind of message that tells an agent, and the registrar, that the agent floods the bus."""

BURST = 2_000
PER_SECOND = 100
PER_COMMAND = 8
"""Each command earns its recipients this many messages, so the fastest negotiation stays within the limit."""
UNIT_BYTES = 8 << 10
"""A message counts once more for each of these that it holds."""
FLOOD = 10_000
"""An agent floods the bus once it is this many messages over its limit."""
_NOTICE_SECONDS = 2.0
_FROM_AGENT = b"tertia.from."


@dataclass(slots=True)
class _Bucket:
    """What one agent may still send, and when that was worked out."""

    tokens: float
    time: float
    broadcasts: int
    excess: float = 0.0
    noticed: float = -inf


class SenderLimits:
    """A token bucket for each agent. `on_flood` gets the subject token of one that goes far beyond it."""

    def __init__(self, on_flood: Callable[[str], None]) -> None:
        self._on_flood = on_flood
        self._buckets: dict[bytes, _Bucket] = {}
        self._broadcasts = 0

    def note_sent(self, subject: str) -> None:
        if subject.startswith("tertia.pool."):
            self._broadcasts += 1
        elif subject.startswith("tertia.to.") and (
            bucket := self._buckets.get(subject.split(".")[2].encode())
        ):
            bucket.tokens += PER_COMMAND

    def admits(self, subject: bytes, size: int) -> bool:
        """This runs for every message, before anything is decoded."""
        if not subject.startswith(_FROM_AGENT):
            return True
        sender, now = subject.split(b".", 3)[2], time.monotonic()
        if (bucket := self._buckets.get(sender)) is None:
            bucket = self._buckets[sender] = _Bucket(BURST, now, self._broadcasts)
        earned = PER_SECOND * (now - bucket.time) + PER_COMMAND * (self._broadcasts - bucket.broadcasts)
        bucket.tokens, bucket.time, bucket.broadcasts = bucket.tokens + earned, now, self._broadcasts
        if bucket.tokens >= BURST:
            bucket.tokens, bucket.excess = BURST, 0.0
        cost = 1 + size // UNIT_BYTES
        if cost <= bucket.tokens:
            bucket.tokens -= cost
            return True
        bucket.excess += cost
        if bucket.excess > FLOOD and now - bucket.noticed > _NOTICE_SECONDS:
            bucket.noticed = now
            self._on_flood(sender.decode(errors="replace"))
        return False
