"""nats-py's client, with the two changes that need its insides: it survives odd bytes, and reads in batches.

The broker lets an agent choose the last token of its subject, a reply subject and headers, and does not
check their bytes. Bytes that nats-py does not expect end its reading, with the connection left open.
"""

import asyncio
import re
from contextlib import suppress

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.protocol import parser

# nats-py also ends a subject at a form feed, which the broker does not. What follows one could then pass
# for the number of another subscription, and so an agent's message for a TSO's request.
_ADDRESS = rb" +([^ \n]+) +(\d+) +(([^ \n]+) +)?"
parser.MSG_RE = re.compile(rb"\AMSG" + _ADDRESS + rb"(\d+)\r\n")
parser.HMSG_RE = re.compile(rb"\AHMSG" + _ADDRESS + rb"(\d+) +(\d+)\r\n")

_CROWD = 100
"""Up to this many messages since our own last one are read at once, so a small pool loses no time."""
_PAUSE_SECONDS_PER_MESSAGE = 6e-5
"""A small share of the time that an agent takes to answer, and so of the round."""
_LONGEST_PAUSE_SECONDS = 0.2
_BATCH_BYTES = 64 << 10


class _BatchingParser(parser.Parser):
    """A large pool's answers trickle in, and waking for each costs several times as much as reading it."""

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self._counted_from = 0

    def count_afresh(self) -> None:
        self._counted_from = self.nc.stats["in_msgs"]

    async def parse(self, data: bytes = b"") -> None:
        await super().parse(data)
        received = self.nc.stats["in_msgs"] - self._counted_from
        if received > _CROWD and 0 < len(data) < _BATCH_BYTES and self.nc.is_connected:
            seconds = min(received * _PAUSE_SECONDS_PER_MESSAGE, _LONGEST_PAUSE_SECONDS)
            _pause(self.nc._transport._io_writer.transport, seconds)


def _pause(socket: asyncio.Transport, seconds: float) -> None:
    def resume() -> None:
        if not socket.is_closing():
            socket.resume_reading()

    if not socket.is_closing():
        socket.pause_reading()
        asyncio.get_running_loop().call_later(seconds, resume)


def _as_utf8(text: bytes) -> bytes:
    return text if text.isascii() else text.decode(errors="backslashreplace").encode()


class WireClient(Client):
    """nats-py's client, with this module's changes to how it reads and writes."""

    def __init__(self) -> None:
        super().__init__()
        self._ps = self._batching = _BatchingParser(self)

    async def publish(
        self, subject: str, payload: bytes = b"", reply: str = "", headers: dict[str, str] | None = None
    ) -> None:
        if not reply:  # JetStream's calls have one, and go on throughout a round.
            self._batching.count_afresh()
        await super().publish(subject, payload, reply, headers)

    async def _process_headers(self, headers: bytes | None) -> dict[str, str] | None:
        if headers:
            with suppress(IndexError, ValueError):
                return await super()._process_headers(headers)
        return None

    def _build_message(
        self, sid: int, subject: bytes, reply: bytes, data: bytes, headers: dict[str, str] | None
    ) -> Msg:
        message: Msg = super()._build_message(sid, _as_utf8(subject), _as_utf8(reply), data, headers)
        return message
