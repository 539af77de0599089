"""Requests and results, which JetStream keeps on disk until their reader has dealt with them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import TypeVar
from uuid import uuid4

import nats.errors
from nats.aio.msg import Msg
from nats.js import JetStreamContext, api
from nats.js.errors import APIError, NotFoundError
from pydantic import BaseModel

from tertia_shared.protocol import subjects
from tertia_shared.transport.bus import Bus, BusError, Message, encode
from tertia_shared.transport.connect import stop_if_cancelled

log = logging.getLogger(__name__)

T = TypeVar("T")

READER = "reader"
_ACK_SECONDS = 2.0
_RETRY_SECONDS = 0.25
_CALL_SECONDS = 3.0
_HEADER_BYTES = 200
_CLUSTER_REPLICAS = 3
_NOT_A_CLUSTER = 10074
_PATIENT_FAILURES = 20
_TROUBLE = (nats.errors.Error, TimeoutError, OSError)


@dataclass(frozen=True)
class Channel:
    """A queue with one reader, who gets each message in order and at least once."""

    stream: str
    subject: str


REQUESTS = Channel(subjects.REQUEST_STREAM, subjects.REQUEST)
RESULTS = Channel(subjects.RESULT_STREAM, subjects.RESULT)


async def replicated(make: Callable[[int], Awaitable[T]]) -> T:
    """Make a stream or a bucket with three replicas on a cluster, and with one on a single server."""
    try:
        return await make(_CLUSTER_REPLICAS)
    except APIError as error:
        if error.err_code != _NOT_A_CLUSTER:
            raise
        return await make(1)


async def create(jetstream: JetStreamContext, channel: Channel) -> None:
    """Make the channel's stream and consumer, leaving alone whichever exists."""
    try:
        await jetstream.stream_info(channel.stream)
    except NotFoundError:
        config = api.StreamConfig(
            name=channel.stream,
            subjects=[channel.subject],
            retention=api.RetentionPolicy.WORK_QUEUE,
            storage=api.StorageType.FILE,
        )
        await replicated(lambda replicas: jetstream.add_stream(config, num_replicas=replicas))
    try:
        await jetstream.consumer_info(channel.stream, READER)
    except NotFoundError:
        await jetstream.add_consumer(
            channel.stream,
            durable_name=READER,
            ack_policy=api.AckPolicy.EXPLICIT,
            ack_wait=_ACK_SECONDS,
            max_ack_pending=1,
        )


async def _ready(bus: Bus, channel: Channel) -> JetStreamContext:
    if not bus.is_connected:
        raise nats.errors.ConnectionClosedError
    jetstream = bus.client.jetstream(timeout=_CALL_SECONDS)
    await create(jetstream, channel)
    return jetstream


def _note(channel: Channel, error: Exception, failures: int) -> None:
    """Elections and restarts pass unremarked; a lasting fault is reported once."""
    level = logging.WARNING if failures == _PATIENT_FAILURES else logging.DEBUG
    log.log(level, "JetStream does not serve %s (is it enabled on the broker?): %r", channel.stream, error)


async def send(
    bus: Bus, channel: Channel, payload: BaseModel | bytes, *, timeout: float | None = None
) -> None:
    """Return once the broker has the message on disk, trying for `timeout` seconds or for ever.

    Each call stores one copy, however often it has to try within the broker's two-minute memory. After a
    `BusError` the message may have been stored all the same.
    """
    data, headers = encode(payload), {"Nats-Msg-Id": uuid4().hex}
    if len(data) + _HEADER_BYTES > bus.client.max_payload:
        raise BusError(f"a message on {channel.subject} has {len(data)} bytes, more than the broker takes")
    try:
        async with asyncio.timeout(timeout):
            for failures in count():
                try:
                    jetstream = await _ready(bus, channel)
                    await jetstream.publish(channel.subject, data, headers=headers)
                    return
                except _TROUBLE as error:
                    _note(channel, error, failures if bus.is_connected else 0)
                    stop_if_cancelled()
                    await asyncio.sleep(_RETRY_SECONDS)
    except TimeoutError:
        raise BusError(f"the broker did not store a message on {channel.subject} in time") from None


async def consume(bus: Bus, channel: Channel, handler: Callable[[Message], Awaitable[None]]) -> None:
    """Serve the channel until cancelled. A message is acknowledged when its handler returns.

    The handler may take as long as it needs. If it raises, or the process dies, the same message comes
    again before any later one. So it must tolerate repeats, and return on input that it can never use.
    """
    failures = 0
    while True:
        reader = None
        try:
            jetstream = await _ready(bus, channel)
            client = bus.client
            reader = await jetstream.pull_subscribe_bind(READER, channel.stream)
            failures = 0
            while client.is_connected:
                stop_if_cancelled()
                with suppress(TimeoutError):
                    for raw in await reader.fetch(1, timeout=1):
                        if raw.subject == channel.subject:  # It is the subject that proves the sender.
                            await _serve(raw, handler)
        except _TROUBLE as error:
            failures = failures + 1 if bus.is_connected else 0
            _note(channel, error, failures)
        except asyncio.CancelledError:
            stop_if_cancelled()  # Otherwise nats-py cancelled a fetch as it closed.
        finally:
            if reader:
                with suppress(*_TROUBLE):
                    await reader.unsubscribe()
        stop_if_cancelled()
        await asyncio.sleep(_RETRY_SECONDS)


async def _serve(raw: Msg, handler: Callable[[Message], Awaitable[None]]) -> None:
    async def keep_claim() -> None:
        with suppress(*_TROUBLE):
            while True:
                await asyncio.sleep(_ACK_SECONDS / 4)
                await raw.in_progress()

    claim = asyncio.create_task(keep_claim())
    try:
        await handler(Message(raw.subject, raw.data))
    except Exception:
        log.exception("handling a message on %s failed; it will come again", raw.subject)
        await raw.nak(delay=1)
    else:
        await raw.ack()
    finally:
        claim.cancel()
