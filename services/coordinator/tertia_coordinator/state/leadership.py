"""One coordinator leads a pool. Its claim is a JetStream key that every decision must renew."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import nats.errors
from nats.js import api
from nats.js.errors import BucketNotFoundError, KeyNotFoundError
from nats.js.kv import KeyValue

from tertia_coordinator.state.store import Store
from tertia_shared import documents
from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import FormatVersion, Schema
from tertia_shared.transport.bus import Bus
from tertia_shared.transport.connect import stop_if_cancelled
from tertia_shared.transport.jetstream import replicated

log = logging.getLogger(__name__)

BUCKET = "TERTIA_LEADER"
_KEY = "claim"
_RETRY_SECONDS = 0.2
_CALL_SECONDS = 3.0
_TROUBLE = (nats.errors.Error, TimeoutError, OSError)


class NotLeaderError(InputError):
    """Another coordinator leads this pool."""


class Claim(Schema):
    """The record in the broker of which store leads the pool."""

    version: FormatVersion = 1
    store: str
    epoch: int
    negotiation: int
    """How far the store had got, which exposes an old copy of it."""
    resigned: bool = False


def read_claim(data: bytes) -> Claim:
    source = f"the claim in the broker's bucket {BUCKET}"
    try:
        return documents.validate(Claim, documents.parse_json(data.decode(errors="replace"), source), source)
    except InputError as error:
        raise NotLeaderError(str(error)) from None


def lock_folder(state_dir: Path) -> sqlite3.Connection:
    """Keep other coordinators out of this folder until the connection closes or the process dies."""
    try:
        state_dir.mkdir(parents=True, exist_ok=True, mode=0o700)
        lock = sqlite3.connect(state_dir / "coordinator.lock", timeout=1, isolation_level=None)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"{state_dir}: cannot be written: {error}") from None
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error:
        lock.close()
        raise NotLeaderError(f"{state_dir}: another coordinator is running in this folder") from None
    return lock


class Leadership:
    """Claims, renews and gives up the lead, so that only one coordinator can commit."""

    def __init__(self, bus: Bus, store: Store) -> None:
        self._bus, self._store = bus, store
        self._bucket: tuple[object, KeyValue] | None = None
        self._turn = asyncio.Lock()

    async def claim(self, take_over: bool) -> None:
        """Start a new epoch. A pool passes to another store only if its coordinator resigned, or by force."""
        store = self._store

        def check(found: Claim | None) -> None:
            foreign = found and (found.store != store.identity or found.negotiation > store.negotiation)
            if found and foreign and not (found.resigned or take_over):
                raise NotLeaderError(
                    "another coordinator leads the pool on this broker, or stopped without finishing. "
                    "Start that one with its own TERTIA_STATE_DIR, or, if that folder is lost for good, "
                    "start this one once with TERTIA_TAKE_OVER=1"
                )
            # The time keeps epochs rising for the agents even if both store and broker are new.
            store.begin_epoch(max(store.epoch + 1, found.epoch + 1 if found else 0, int(time.time())))

        await self._swap(check)

    async def confirm(self) -> None:
        """Return once the broker has agreed that we still lead, or raise `NotLeaderError`."""
        await self._swap(self._require_ours)

    async def resign(self) -> None:
        with suppress(TimeoutError, NotLeaderError):
            async with asyncio.timeout(_CALL_SECONDS if self._bus.is_connected else 0):
                await self._swap(self._require_ours, resigned=True)

    def _require_ours(self, found: Claim | None) -> None:
        if found and found.epoch > self._store.epoch:
            raise NotLeaderError("another coordinator has taken over the pool, so this one stops")

    async def _swap(self, check: Callable[[Claim | None], None], resigned: bool = False) -> None:
        store = self._store
        async with self._turn:
            while True:
                try:
                    bucket = await self._open()
                    found, revision = None, 0
                    with suppress(KeyNotFoundError):
                        entry = await bucket.get(_KEY)
                        found, revision = read_claim(entry.value or b""), entry.revision or 0
                    check(found)
                    ours = Claim(
                        store=store.identity,
                        epoch=store.epoch,
                        negotiation=store.negotiation,
                        resigned=resigned,
                    )
                    await bucket.update(_KEY, ours.model_dump_json().encode(), last=revision)
                    stop_if_cancelled()
                    return
                except _TROUBLE as error:
                    log.debug("%s: %r", BUCKET, error)
                except asyncio.CancelledError:
                    pass  # nats-py cancels its calls as it closes.
                stop_if_cancelled()
                self._bucket = None
                await asyncio.sleep(_RETRY_SECONDS)

    async def _open(self) -> KeyValue:
        client = self._bus.client
        if not self._bus.is_connected:
            raise nats.errors.ConnectionClosedError
        if self._bucket is None or self._bucket[0] is not client:
            jetstream = client.jetstream(timeout=_CALL_SECONDS)
            try:
                bucket = await jetstream.key_value(BUCKET)
            except BucketNotFoundError:
                bucket = await replicated(
                    lambda count: jetstream.create_key_value(
                        bucket=BUCKET, storage=api.StorageType.FILE, replicas=count
                    )
                )
            self._bucket = client, bucket
        return self._bucket[1]
