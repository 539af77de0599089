"""Leaving a node that has gone silent without closing its connections, as in a power cut.

Silence alone proves nothing, since a busy host is slow too. So we leave a node only if it ignores a ping
while the broker greets a new connection, and we count only time in which our own event loop was running.
"""

import asyncio
import logging
import random
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import ClassVar
from urllib.parse import urlsplit

from tertia_shared.transport.nats_patches import WireClient

log = logging.getLogger(__name__)

TICK_SECONDS = 0.5
_QUIET_TICKS = 8
"""Before a ping. That is longer than the time between roll calls, so a small pool needs no pings."""
_ANSWER_TICKS = 3
_HEAD_START_SECONDS = 0.25
_GREETING_SECONDS = 3.0
_DEFAULT_PORT = 4222


async def _greets(url: str) -> bool:
    """The kernel accepts connections for a frozen server too, so wait for its first line."""
    parts = urlsplit(url)
    with suppress(OSError, EOFError, ValueError):
        reader, writer = await asyncio.open_connection(parts.hostname, parts.port or _DEFAULT_PORT)
        with closing(writer):
            return await reader.readexactly(4) == b"INFO"
    return False


async def responsive_node(urls: Sequence[str], timeout: float) -> str | None:
    """One of the nodes that answer. Each gets a head start, in random order, which spreads the clients."""
    untried = random.sample(urls, len(urls))
    trying: dict[asyncio.Task[bool], str] = {}
    try:
        async with asyncio.timeout(timeout):
            while untried or trying:
                if untried:
                    url = untried.pop()
                    trying[asyncio.create_task(_greets(url))] = url
                pause = _HEAD_START_SECONDS if untried else None
                done, _ = await asyncio.wait(trying, timeout=pause, return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    url = trying.pop(task)
                    if task.result():
                        return url
    except TimeoutError:
        pass
    finally:
        for task in trying:
            task.cancel()
    return None


class NodeWatch:
    """Watches all of an event loop's connections to one node, so a thousand agents cost what one does."""

    _running: ClassVar[dict[object, "NodeWatch"]] = {}

    def __init__(self, key: object, urls: Sequence[str]) -> None:
        self._key, self._urls = key, urls
        self._clients: dict[WireClient, None] = {}
        self._silent_ticks = 0
        self._task = asyncio.create_task(self._watch())

    @classmethod
    def add(cls, client: WireClient, url: str, urls: Sequence[str]) -> None:
        """Watch a connection to `url`, which is one of the broker's `urls`, for as long as it is open."""
        key = asyncio.get_running_loop(), url, tuple(urls)
        watch = cls._running.get(key) or cls._running.setdefault(key, cls(key, urls))
        watch._clients[client] = None
        watch._hear()
        client.on_data, client.on_end = watch._hear, lambda: watch._remove(client)

    def _hear(self) -> None:
        self._silent_ticks = 0

    def _remove(self, client: WireClient) -> None:
        del self._clients[client]
        if not self._clients:
            del self._running[self._key]
            self._task.cancel()

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            self._silent_ticks += 1
            if self._silent_ticks == _QUIET_TICKS:
                next(iter(self._clients)).ping()
            elif self._is_overdue() and await responsive_node(self._urls, _GREETING_SECONDS):
                await asyncio.sleep(TICK_SECONDS)  # A node that has just woken gets to answer the ping.
                if self._is_overdue():
                    log.warning("a node of the broker has gone silent; leaving it")
                    for client in list(self._clients):
                        client.abort()

    def _is_overdue(self) -> bool:
        return self._silent_ticks >= _QUIET_TICKS + _ANSWER_TICKS
