"""Requests and results, which JetStream keeps on disk until their reader has dealt with them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256

import nats.errors
from nats.aio.msg import Msg
from nats.js import JetStreamContext, api
from nats.js.errors import NotFoundError
from pydantic import BaseModel

from tertia_shared import subjects
from tertia_shared.bus import Bus, BusError, Message, encode

log = logging.getLogger(__name__)

READER = "reader"
_ACK_SECONDS = 5.0
_RETRY_SECONDS = 0.25
_CALL_SECONDS = 3.0
_HEADER_BYTES = 200
_TROUBLE = (nats.errors.Error, TimeoutError, OSError)


@dataclass(frozen=True)
class Channel:
    """A queue with one reader, who gets each message in order and at least once."""

    stream: str
    subject: str


REQUESTS = Channel("TERTIA_REQUESTS", subjects.REQUEST)
RESULTS = Channel("TERTIA_RESULTS", subjects.RESULT)


async def create(jetstream: JetStreamContext, channel: Channel, replicas: int) -> None:
    """Make the channel's stream and consumer, leaving alone whichever exists."""
    try:
        await jetstream.stream_info(channel.stream)
    except NotFoundError:
        await jetstream.add_stream(
            name=channel.stream,
            subjects=[channel.subject],
            retention=api.RetentionPolicy.WORK_QUEUE,
            storage=api.StorageType.FILE,
            num_replicas=replicas,
        )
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
    await create(jetstream, channel, replicas=3 if len(bus.client.servers) >= 3 else 1)
    return jetstream


async def send(
    bus: Bus, channel: Channel, payload: BaseModel | bytes, *, key: str, timeout: float | None = None
) -> None:
    """Return once the broker has the message on disk, trying for `timeout` seconds or for ever.

    The broker drops a message whose `key` it saw in the last two minutes. After a `BusError` the message
    may have been stored all the same.
    """
    data, headers = encode(payload), {"Nats-Msg-Id": sha256(key.encode()).hexdigest()}
    if len(data) + _HEADER_BYTES > bus.client.max_payload:
        raise BusError(f"a message on {channel.subject} has {len(data)} bytes, more than the broker takes")
    try:
        async with asyncio.timeout(timeout):
            while True:
                try:
                    jetstream = await _ready(bus, channel)
                    await jetstream.publish(channel.subject, data, headers=headers)
                    return
                except _TROUBLE as error:
                    log.debug("%s: %r", channel.stream, error)
                    await asyncio.sleep(_RETRY_SECONDS)
    except TimeoutError:
        raise BusError(f"the broker did not store a message on {channel.subject} in time") from None


async def consume(bus: Bus, channel: Channel, handler: Callable[[Message], Awaitable[None]]) -> None:
    """Serve the channel until cancelled. A message is acknowledged when its handler returns.

    The handler may take as long as it needs. If it raises, or the process dies, the same message comes
    again before any later one. So it must tolerate repeats, and return on input that it can never use.
    """
    while True:
        reader = None
        try:
            jetstream = await _ready(bus, channel)
            client = bus.client
            reader = await jetstream.pull_subscribe_bind(READER, channel.stream)
            while client.is_connected:
                with suppress(TimeoutError):
                    for raw in await reader.fetch(1, timeout=1):
                        await _serve(raw, handler)
        except _TROUBLE as error:
            log.debug("%s: %r", channel.stream, error)
        except asyncio.CancelledError:
            task = asyncio.current_task()
            if task is None or task.cancelling():  # Otherwise nats-py cancelled a fetch as it closed.
                raise
        finally:
            if reader:
                with suppress(*_TROUBLE):
                    await reader.unsubscribe()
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
