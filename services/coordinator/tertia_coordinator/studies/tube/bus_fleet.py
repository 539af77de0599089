"""The sites of a tube, over the bus."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress

from tertia_coordinator.studies.tube.method import R
from tertia_shared.protocol import subjects
from tertia_shared.protocol.messages import decode, kind_of
from tertia_shared.protocol.studies.tube import TubeOrder, TubeReply
from tertia_shared.studies.tube_width import TubeError
from tertia_shared.transport.bus import Bus, Message

SILENCE_SECONDS = 300.0
"""The scenarios are those of the whole fleet, so a design cannot go on without a site."""
ASK_AGAIN_SECONDS = 2.0


class BusFleet:
    """The `Fleet` of a tube study, over the bus."""

    def __init__(self, bus: Bus, ids: Sequence[str]) -> None:
        self.ids, self._bus = ids, bus
        self._round = 0
        self._awaited: set[str] = set()
        self._replies: dict[str, TubeReply] = {}
        self._complete = asyncio.Event()

    async def listen(self) -> None:
        await self._bus.subscribe(subjects.from_agent(), self._hear)

    async def ask(self, commands: Sequence[TubeOrder], kind: type[R]) -> list[R]:
        self._round += 1
        self._awaited, self._replies = set(self.ids), {}
        self._complete.clear()
        wait, heard_at = ASK_AGAIN_SECONDS, time.monotonic()
        while missing := len(self._awaited):
            if time.monotonic() - heard_at > SILENCE_SECONDS:
                raise TubeError(f"site {min(self._awaited)!r} has not answered for {SILENCE_SECONDS:g} s")
            for site, command in zip(self.ids, commands, strict=True):
                if site in self._awaited:
                    numbered = command.model_copy(update={"round": self._round})
                    await self._bus.publish(subjects.to_agent(site, kind_of(command)), numbered)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._complete.wait(), wait)
            if len(self._awaited) < missing:
                heard_at = time.monotonic()
            if self._round > 1:  # In the first, the agents are still starting. Later, they are busy.
                wait = min(2 * wait, SILENCE_SECONDS / 4)
        replies = []
        for site in self.ids:
            if not isinstance(reply := self._replies[site], kind):
                raise TubeError(f"site {site!r} was unable to answer")
            replies.append(reply)
        return replies

    def _hear(self, message: Message) -> None:
        if message.sender not in self._awaited:
            return
        with suppress(ValueError):
            reply = decode(message.kind, message.data)
            if isinstance(reply, TubeReply) and reply.round == self._round:
                self._replies[message.sender] = reply
                self._awaited.remove(message.sender)
                if not self._awaited:
                    self._complete.set()
