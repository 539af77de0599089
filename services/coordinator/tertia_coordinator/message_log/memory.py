"""The newest messages, in bounded memory."""

import heapq
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import dropwhile, islice, takewhile
from typing import TypeAlias

from tertia_shared.protocol.messages import KINDS

Raw: TypeAlias = tuple[int, float, str, bytes]
"""A message's number, Unix time, subject and payload. A plain tuple is the cheapest thing to make."""
Wanted: TypeAlias = Callable[[Raw], bool]

ROUTINE_ENDINGS = tuple(f".{kind.name}" for kind in KINDS.values() if kind.routine)
ROUTINE_SHARE = 0.1
OVERHEAD_BYTES = 256
"""What Python spends on a message besides its payload."""


class _Ring:
    """The newest messages that fit in a number of bytes."""

    __slots__ = ("dropped_through", "free_bytes", "messages")

    def __init__(self, max_bytes: float, last_number: int) -> None:
        self.messages: deque[Raw] = deque()
        self.free_bytes = int(max_bytes)
        self.dropped_through = last_number


class MessageLog:
    """The recent messages on the bus, in bounded memory.

    Heartbeats have a ring of their own, so that a quiet hour does not push out the last negotiation.
    """

    def __init__(self, max_bytes: int) -> None:
        # Counting on from the time in microseconds keeps readers' cursors valid over a restart.
        self._before_first = self.last_number = time.time_ns() // 1000
        self._routine = _Ring(max_bytes * ROUTINE_SHARE, self.last_number)
        self._others = _Ring(max_bytes * (1 - ROUTINE_SHARE), self.last_number)
        self.copies: list[Raw] | None = None
        """If set, this list gets every message too, and whoever set it empties it."""

    @property
    def total(self) -> int:
        return self.last_number - self._before_first

    def record(self, subject: str, data: bytes) -> None:
        """This runs for every message on the bus, so it parses nothing."""
        self.last_number = number = self.last_number + 1
        message = (number, time.time(), subject, data)
        ring = self._routine if subject.endswith(ROUTINE_ENDINGS) else self._others
        ring.messages.append(message)
        ring.free_bytes -= len(data) + OVERHEAD_BYTES
        while ring.free_bytes < 0:
            ring.dropped_through, _, _, dropped = ring.messages.popleft()
            ring.free_bytes += len(dropped) + OVERHEAD_BYTES
        if self.copies is not None:
            self.copies.append(message)

    def newest(self, wanted: Wanted, routine: bool, limit: int, before: int | None = None) -> list[Raw]:
        """The last `limit` of the wanted messages, oldest first."""
        messages = self._backwards(routine)
        if before is not None:
            messages = dropwhile(lambda message: message[0] >= before, messages)
        return list(islice(filter(wanted, messages), limit))[::-1]

    def since(self, wanted: Wanted, routine: bool, limit: int, after: int) -> tuple[list[Raw], int]:
        """The first `limit` of the wanted messages after a number, and the number to go on from."""
        unread = list(takewhile(lambda message: message[0] > after, self._backwards(routine)))
        found = list(islice(filter(wanted, reversed(unread)), limit))
        return found, found[-1][0] if len(found) == limit else self.last_number

    def has_dropped(self, routine: bool, after: int) -> bool:
        """Whether a message after this number is gone. Zero stands for this process's start."""
        return any(ring.dropped_through > (after or self._before_first) for ring in self._rings(routine))

    def _rings(self, routine: bool) -> Iterable[_Ring]:
        return (self._others, self._routine) if routine else (self._others,)

    def _backwards(self, routine: bool) -> Iterator[Raw]:
        if not routine:
            return reversed(self._others.messages)
        return iter(heapq.merge(*(reversed(ring.messages) for ring in self._rings(routine)), reverse=True))
