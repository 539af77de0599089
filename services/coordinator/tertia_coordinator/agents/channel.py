"""The coordinator's line to the agents."""

import time
from typing import Any

from tertia_coordinator.state.clock import PoolClock
from tertia_shared.protocol import subjects
from tertia_shared.protocol.market import BidsUntil
from tertia_shared.protocol.messages import Command, RollCall, kind_of
from tertia_shared.transport.bus import Bus, Message, encode

_ECHO_SECONDS = 1.0


class Channel:
    """Sends commands to the agents.

    What is sent while the broker is away is dropped: it would come late, and is asked again anyway.
    """

    def __init__(self, bus: Bus, clock: PoolClock | None = None) -> None:
        self.epoch = 0
        self.bids_until: BidsUntil | None = None
        self._bus, self._clock = bus, clock or PoolClock()
        self._unechoed_since: float | None = None

    @property
    def is_open(self) -> bool:
        """Whether silence is the agents' own. A hung broker keeps the connection, but echoes nothing."""
        since = self._unechoed_since
        return self._bus.is_connected and (since is None or time.monotonic() - since < _ECHO_SECONDS)

    @property
    def has_echoed(self) -> bool:
        return self._bus.is_connected and self._unechoed_since is None

    def heading(self) -> dict[str, Any]:
        """The fields of a command that tells the time."""
        clock = self._clock
        return {"epoch": self.epoch, "now": clock.now, "wall": clock.is_wall, "bids_until": self.bids_until}

    def hear_echo(self, _: Message) -> None:
        """For the subscription to our own roll calls."""
        self._unechoed_since = None

    async def call_roll(self, call: RollCall) -> None:
        if self._unechoed_since is None:
            self._unechoed_since = time.monotonic()
        await self.broadcast(call)

    async def tell(self, agent: str, command: Command) -> int:
        """Returns the payload's size."""
        return await self._send(subjects.to_agent(agent, kind_of(command)), command)

    async def broadcast(self, command: Command) -> int:
        """Returns the payload's size."""
        return await self._send(subjects.to_pool(kind_of(command)), command)

    async def _send(self, subject: str, command: Command) -> int:
        if not self._bus.is_connected:
            return 0
        data = encode(command)
        await self._bus.publish(subject, data)
        return len(data)
