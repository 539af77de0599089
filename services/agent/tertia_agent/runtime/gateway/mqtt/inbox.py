"""What comes from the site: the bodies of the site API, and the values of mapped topics."""

import asyncio
import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import NamedTuple, TypeVar

from tertia_agent.runtime.agent import BusyError
from tertia_agent.runtime.gateway.mqtt.broker import Topics
from tertia_agent.runtime.gateway.mqtt.gathering import Gatherer
from tertia_agent.runtime.gateway.mqtt.payloads import read_value
from tertia_agent.runtime.gateway.mqtt.quantities import Quantity, measurements
from tertia_agent.runtime.gateway.site_gateway import SiteGateway
from tertia_agent.site.mqtt_mapping import MqttMapping
from tertia_agent.state.telemetry import Forecasts, Measurements
from tertia_shared import documents
from tertia_shared.core.errors import InputError

log = logging.getLogger(__name__)

Body = TypeVar("Body", Measurements, Forecasts)

MAX_PAYLOAD_BYTES = 256 * 1024
_WAITING_BODIES = 200
_LOG_SECONDS = 60.0
_GATHER_SECONDS = 0.25
"""How long the values of one minute take to come, after a simulated clock has moved."""
_MAPPED = "the mapped readings"


class _Posted(NamedTuple):
    """A body that waits for its turn."""

    payload: bytes
    is_retained: bool
    arrived: datetime | None


class Inbox:
    """Passes a site's messages to its gateway, and counts those that are refused."""

    def __init__(self, gateway: SiteGateway, topics: Topics, mapping: MqttMapping) -> None:
        self._gateway, self._topics, self._mapping = gateway, topics, mapping
        self.refused = 0
        self.last_refusal: str | None = None
        self._logged_at: dict[str, float] = {}
        self._bodies: dict[str, asyncio.Queue[_Posted]] = {
            topic: asyncio.Queue(_WAITING_BODIES) for topic in (topics.measurements, topics.forecasts)
        }
        self._last_body: dict[str, int] = {}
        self._sources: dict[str, list[int]] = {}
        for index, reading in enumerate(mapping.readings):
            self._sources.setdefault(reading.topic, []).append(index)
        self.gatherer = Gatherer([*map(Quantity.of, mapping.readings)], mapping.timeout_seconds)
        self._has_value = asyncio.Event()

    @property
    def topics(self) -> list[str]:
        return [*self._bodies, *self._sources]

    def receive(self, topic: str, payload: bytes, is_retained: bool) -> None:
        """Never waits, so that a new plan holds up no reading."""
        if not payload:  # This only clears a retained message.
            return
        if len(payload) > MAX_PAYLOAD_BYTES:
            self._refuse(topic, f"is larger than {MAX_PAYLOAD_BYTES:,} bytes")
        elif topic in self._bodies:
            self._queue(topic, payload, is_retained)
        elif not is_retained and self._gateway.knows_time:  # Nothing tells the age of a retained value.
            for source in self._sources.get(topic, ()):
                with self._refusing(topic):
                    self._gather(source, payload)

    async def run(self) -> None:
        """Until cancelled. It outlasts a connection, whose loss must not cut a new plan short."""
        while not self._gateway.knows_time:
            await self._gateway.changed(self._gateway.version)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._take_measurements())
            group.create_task(self._take_forecasts())
            if self._sources:
                group.create_task(self._take_gathered())

    def _queue(self, topic: str, payload: bytes, is_retained: bool) -> None:
        if is_retained and self._last_body.get(topic) == hash(payload):  # We have only reconnected.
            return
        arrived = self._gateway.now if self._gateway.is_on_wall_clock else None
        try:
            self._bodies[topic].put_nowait(_Posted(payload, is_retained, arrived))
            self._last_body[topic] = hash(payload)
        except asyncio.QueueFull:
            self._refuse(topic, f"{_WAITING_BODIES} earlier messages still wait")

    async def _take_measurements(self) -> None:
        while True:
            posted = await self._bodies[self._topics.measurements].get()
            with self._refusing(self._topics.measurements):
                body = _read(posted, Measurements, "time")
                age = (self._gateway.now - body.time).total_seconds() if body.time else 0.0
                if posted.is_retained and age > self._mapping.timeout_seconds:
                    raise InputError(f"is retained and stale: it is {age:.0f} s old")
                await self._gateway.measure(body)

    async def _take_forecasts(self) -> None:
        while True:
            posted = await self._bodies[self._topics.forecasts].get()
            with self._refusing(self._topics.forecasts):
                body, answer = _read(posted, Forecasts, "issued_at"), None
                while not answer:
                    with suppress(BusyError):  # Its sender gets no answer, so it will not post again.
                        answer = await self._gateway.forecast(body)

    def _gather(self, source: int, payload: bytes) -> None:
        reading = self._mapping.readings[source]
        quantity = Quantity.of(reading)
        value = read_value(reading, payload, quantity.is_flag)
        self._gateway.check(measurements({quantity: value}))  # One wild value must not enter the mean.
        self.gatherer.add(source, self._gateway.now.timestamp(), value)
        self._has_value.set()

    async def _take_gathered(self) -> None:
        """As each minute begins, which is when the pool's loop waits for it."""
        gateway = self._gateway
        minute = gateway.minute
        while True:
            while gateway.minute == minute:
                await gateway.changed(gateway.version)
            if not gateway.is_on_wall_clock:
                while not self.gatherer.has_news:
                    self._has_value.clear()
                    await self._has_value.wait()
                await asyncio.sleep(_GATHER_SECONDS)
            minute = gateway.minute
            with self._refusing(_MAPPED):
                await self._measure_gathered()

    async def _measure_gathered(self) -> None:
        now, is_wall = self._gateway.now, self._gateway.is_on_wall_clock
        gathered = self.gatherer.take(now.timestamp(), by_time=is_wall)
        since = datetime.fromtimestamp(min(gathered.start, now.timestamp() - (1 if is_wall else 60)), UTC)
        values = gathered.values
        while values:
            try:
                await self._gateway.measure(measurements(values, time=now), since)
                return
            except documents.DocumentError as error:
                # One instrument that is wrong must not silence the others.
                places = {problem.field for problem in error.problems}
                rest = {each: value for each, value in values.items() if not places & {str(each), each.field}}
                if len(rest) == len(values):
                    raise
                self._refuse(_MAPPED, str(error))
                values = rest

    @contextmanager
    def _refusing(self, topic: str) -> Iterator[None]:
        try:
            yield
        except (InputError, BusyError) as error:
            self._refuse(topic, str(error))
        except Exception as error:  # As over HTTP, one message does not end the process.
            self._refuse(topic, "could not be handled", error)

    def _refuse(self, topic: str, cause: str, error: Exception | None = None) -> None:
        causes = (line.removeprefix("body: ").removeprefix("payload: ") for line in cause.splitlines())
        self.refused += 1
        self.last_refusal = f"{topic}: {'; '.join(causes)}"
        if time.monotonic() >= self._logged_at.get(topic, -math.inf) + _LOG_SECONDS:
            self._logged_at[topic] = time.monotonic()
            text = "site %s refuses %s (refused so far: %d)"
            log.warning(text, self._gateway.agent.id, self.last_refusal, self.refused, exc_info=error)
            self._gateway.notify()


def _read(posted: _Posted, model: type[Body], time_field: str) -> Body:
    fields = documents.parse_json(documents.decode(posted.payload, "body"), "body")
    body = documents.validate(model, fields, "body")
    if getattr(body, time_field):
        return body
    if posted.is_retained:
        raise InputError(f"is retained and has no {time_field}, so it may be of any age")
    return body.model_copy(update={time_field: posted.arrived})
