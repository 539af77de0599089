"""nats-py's client, with all the changes that need its insides. Importing this fails if those have changed.

It survives odd bytes, reads in batches, drops unwanted messages early, and can leave a silent server at once.

The broker lets an agent choose the last token of its subject, a reply subject and headers, and does not
check their bytes. Bytes that nats-py does not expect end its reading, with the connection left open.
"""

import asyncio
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.transport import TcpTransport
from nats.protocol import parser

_METHODS = {
    (Client, "publish"): "self subject payload reply headers",
    (Client, "_build_message"): "self sid subject reply data headers",
    (Client, "_close"): "self status do_cbs",
    (Client, "_process_headers"): "self headers",
    (parser.Parser, "parse"): "self data",
}
"""What we override, with its parameters."""
_USES = {
    (Client, "_read_loop"): "_ps _transport",
    (Client, "_process_msg"): "_build_message _process_headers stats",
    (Client, "_process_op_err"): "_close",
    (Client, "_process_pong"): "_pongs",
    (Client, "_ping_interval"): "_pings_outstanding",
    (parser.Parser, "parse"): "MSG_RE HMSG_RE nc",
    (TcpTransport, "write"): "_io_writer",
}
"""The names that we set or override, by a method that must still use them for that to have any effect."""


def check_insides() -> None:
    """A renamed method would leave its override unused, and nothing else would show that."""
    changed = set()
    for (owner, name), parameters in _METHODS.items():
        method = getattr(owner, name, None)
        if method is None or list(inspect.signature(method).parameters) != parameters.split():
            changed.add(name)
    for (owner, name), used in _USES.items():
        method = getattr(owner, name, None)
        changed |= set(used.split()) - set(method.__code__.co_names if method else ())
    for name, groups in (("MSG_RE", 5), ("HMSG_RE", 6)):
        if name not in changed and getattr(parser, name).groups != groups:
            changed.add(name)
    if changed:
        raise ImportError(
            f"nats-py {version('nats-py')} has changed what Tertia relies on ({', '.join(sorted(changed))});"
            " install the version that Tertia requires, which `pip check` names"
        )


check_insides()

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
_HEADER_BYTES = 4 << 10
"""Only JetStream's headers matter to us. They are short, and long ones are slow to read."""


class _BatchingParser(parser.Parser):
    """A large pool's answers trickle in, and waking for each costs several times as much as reading it."""

    def __init__(self, client: "WireClient") -> None:
        super().__init__(client)
        self._counted_from = 0

    def count_afresh(self) -> None:
        self._counted_from = self.nc.stats["in_msgs"]

    async def parse(self, data: bytes = b"") -> None:
        if data:
            self.nc._pings_outstanding = 0  # An answer that waits behind other data is not overdue.
            self.nc.on_data()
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


def _nothing() -> None:
    pass


def _as_utf8(text: bytes) -> bytes:
    return text if text.isascii() else text.decode(errors="backslashreplace").encode()


class WireClient(Client):
    """nats-py's client, with this module's changes to how it reads and writes."""

    def __init__(self) -> None:
        super().__init__()
        self._ps = self._batching = _BatchingParser(self)
        self._header_bytes = 0
        self.on_data: Callable[[], None] = _nothing
        self.on_end: Callable[[], None] = _nothing
        self.admits: Callable[[bytes, int], bool] | None = None
        """If set, it gets each message's subject and size, and what it refuses is dropped."""

    def ping(self) -> None:
        """Make the server say something, without waiting for it."""
        assert self._transport
        self._pongs.append(asyncio.Future())
        self._transport.write(b"PING\r\n")

    def abort(self) -> None:
        """End the connection as a broken one ends. `close` would wait until the server had taken all."""
        if isinstance(self._transport, TcpTransport) and self._transport._io_writer:
            self._transport._io_writer.transport.abort()

    async def _close(self, status: int, do_cbs: bool = True) -> None:
        on_end, self.on_end = self.on_end, _nothing
        on_end()
        for pong in self._pongs:
            if not pong.done():
                pong.set_result(False)  # Or a flush would wait out its timeout.
        await super()._close(status, do_cbs)

    async def publish(
        self, subject: str, payload: bytes = b"", reply: str = "", headers: dict[str, str] | None = None
    ) -> None:
        if not reply:  # JetStream's calls have one, and go on throughout a round.
            self._batching.count_afresh()
        await super().publish(subject, payload, reply, headers)

    async def _process_headers(self, headers: bytes | None) -> dict[str, str] | None:
        self._header_bytes = len(headers) if headers else 0
        if headers and self._header_bytes <= _HEADER_BYTES:
            with suppress(IndexError, ValueError):
                return await super()._process_headers(headers)
        return None

    def _build_message(
        self, sid: int, subject: bytes, reply: bytes, data: bytes, headers: dict[str, str] | None
    ) -> Msg | None:
        size = len(subject) + len(reply) + self._header_bytes + len(data)
        if self.admits and not self.admits(subject, size):
            return None
        message: Msg = super()._build_message(sid, _as_utf8(subject), _as_utf8(reply), data, headers)
        return message
