"""The TSO: it stores each request, sends it until it has a result, and keeps the pool's clock."""

import asyncio
import logging
import secrets
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from weakref import WeakValueDictionary

from tertia_shared.market.cim import XmlError
from tertia_shared.market.orders import is_repeat, read_order
from tertia_shared.protocol import messages, subjects
from tertia_shared.protocol.messages import Clock, PoolStatus
from tertia_shared.protocol.ordered_bids import ONLY_IN_XML
from tertia_shared.protocol.request import MAX_WINDOW_SLOTS, Request, Result
from tertia_shared.transport import jetstream
from tertia_shared.transport.bus import Bus, Message
from tertia_shared.web.app import NotReadyError
from tertia_shared.web.problems import ProblemError
from tertia_tso.clock import SimulatedClock
from tertia_tso.settings import TsoSettings
from tertia_tso.store import Record, Store

log = logging.getLogger(__name__)

CLOCK_SECONDS = 3.0
RETRY_AFTER_SECONDS = 5


class Simulator:
    """Stores the requests that callers submit, sends them to the coordinator, and collects the results."""

    def __init__(self, settings: TsoSettings, store: Store, bus: Bus) -> None:
        self.store = store
        self.clock = SimulatedClock(store)
        self.bus = bus
        self._max_queue = settings.max_queue
        self._kept_for = timedelta(days=settings.keep_days)
        self._to_send = asyncio.Event()
        self._sent = 0
        self._settled: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()

    async def run(self) -> None:
        await self.bus.subscribe(messages.STATUS, self._on_status)
        self.bus.on_reconnect(self._send_again)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._send_requests())
            tasks.create_task(jetstream.consume(self.bus, jetstream.RESULTS, self._on_result))
            tasks.create_task(self._repeat_clock())

    def submit(self, posted: Request) -> Record:
        """Returns once the request is on disk. From then on it gets exactly one result."""
        if posted.bids:
            raise ProblemError.at(422, "bids", ONLY_IN_XML)
        return self._earlier(posted) or self._accept(posted)

    def submit_order(self, document: bytes, terms: dict[str, object]) -> Record:
        """As `submit`, for an activation order. `terms` are request fields that an order cannot state."""
        try:
            order = read_order(document)
        except XmlError as error:
            raise ProblemError.at(422, error.field or "body", error.cause) from None
        request = order.request().model_copy(update=terms)
        earlier = self.store.get(order.order)
        if earlier and not is_repeat(request, earlier.posted):
            raise ProblemError.at(409, "order_MarketDocument.mRID", "is taken by an order for other bids")
        record = earlier or self._accept(request)
        self.store.keep_order(record.id, int(order.order_revision or 0), document)
        return record

    def _accept(self, posted: Request) -> Record:
        self._check_window(posted)
        waiting = self.store.count("pending")
        if waiting >= self._max_queue:
            detail = f"{waiting} requests already wait for their result, which is the limit."
            raise ProblemError(429, detail, headers={"Retry-After": str(RETRY_AFTER_SECONDS)})
        filled: dict[str, object] = {"id": posted.id or f"r-{secrets.token_hex(5)}"}
        if posted.issued_at is None and self.clock.is_ahead_of_pool and not waiting:
            filled["issued_at"] = self.clock.now  # The request may overtake the clock's own message.
        record = self.store.add(posted, posted.model_copy(update=filled))
        self._to_send.set()
        return record

    async def wait(self, request_id: str, seconds: float) -> None:
        """Return when a result for this request comes in, or after `seconds`."""
        settled = self._settled.setdefault(request_id, asyncio.Event())
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await settled.wait()

    async def set_clock(self, now: datetime) -> None:
        pool, before = self.clock.pool, self.clock.now
        if pool is None or before is None:
            raise ProblemError.at(409, "now", "the pool has not reported its plan yet")
        if pool.wall:
            raise ProblemError.at(409, "now", "the pool runs on the wall clock, which nobody can move")
        if now < before:
            raise ProblemError.at(409, "now", f"the clock is at {before.isoformat()}, and only moves forward")
        if now > pool.latest_time:
            cause = f"the pool's plan ends at {pool.grid.end.isoformat()}"
            if pool.clock_until:
                cause += f", and the clock can jump as far as {pool.clock_until.isoformat()}"
            raise ProblemError.at(409, "now", cause)
        if self.store.count("pending"):
            raise ProblemError.at(409, "now", "the clock stands still while a request waits for its result")
        self.clock.advance(now)
        await self._tell_clock()

    def readiness(self) -> str:
        if not self.bus.is_connected:
            raise NotReadyError("The broker is away.")
        if self.clock.pool is None or not self.clock.hears_pool:
            raise NotReadyError("The coordinator reports no pool.")
        if not self.clock.pool.agents:
            raise NotReadyError("No agent is present.")
        return f"Agents present: {self.clock.pool.agents}. Requests pending: {self.store.count('pending')}."

    def _earlier(self, posted: Request) -> Record | None:
        """The request that this one repeats, if it does."""
        if posted.id is None:
            earlier = self.store.last_posted_as(posted)
            return earlier if earlier and self._still_stands(earlier) else None
        earlier = self.store.get(posted.id)
        if earlier is None:
            return None
        if posted in (earlier.posted, earlier.outgoing, earlier.result and earlier.result.request):
            return earlier
        differing = [name for name, value in posted if value != getattr(earlier.outgoing, name)]
        raise ProblemError.at(409, "id", f"is taken by a request with another {', '.join(differing)}")

    def _still_stands(self, earlier: Record) -> bool:
        """Whether the same words, with no id, still mean that request. "The next slot" moves on."""
        result, now = earlier.result, self.clock.now
        if result is None:
            return True
        if result.status in ("failed", "offered"):  # Nothing changed, and the pool may have since.
            return False
        is_relative = earlier.posted.start is None and earlier.posted.issued_at is None
        return not (is_relative and result.start and now and now >= result.start)

    def _check_window(self, request: Request) -> None:
        """A window that leaves the plan is not refused here: its result says so."""
        pool, start = self.clock.pool, request.start or request.issued_at or self.clock.now
        if pool and start and request.end and pool.grid.start <= start and request.end <= pool.grid.end:
            first = pool.grid.slot_at(start) + (request.start is None)
            if (slots := pool.grid.slot_from(request.end) - first) > MAX_WINDOW_SLOTS:
                message = f"the window has {slots} slots; the limit is {MAX_WINDOW_SLOTS}"
                raise ProblemError.at(422, "end", message)

    def _send_again(self) -> None:
        """The broker that came back may be an empty one. The coordinator recognises repeats."""
        self._sent = 0
        self._to_send.set()

    async def _send_requests(self) -> None:
        while True:
            self._to_send.clear()
            while record := self.store.next_pending(after=self._sent):
                self._sent = record.number
                await jetstream.send(self.bus, jetstream.REQUESTS, record.outgoing)
            await self._to_send.wait()

    async def _on_result(self, message: Message) -> None:
        try:
            result = Result.received(message.data)
        except ValueError as error:
            log.error("dropped a result that cannot be read: %s", error)
            return
        if result.is_committed and result.request and result.request.issued_at:
            self.clock.advance(result.request.issued_at.astimezone(UTC))
        if self.store.settle(result, self.clock.now):
            log.info("request %s: %s", result.id, result.status)
            if settled := self._settled.pop(result.id, None):
                settled.set()

    def _on_status(self, message: Message) -> None:
        self.clock.follow(PoolStatus.received(message.data))

    async def _repeat_clock(self) -> None:
        while True:
            await asyncio.sleep(CLOCK_SECONDS)
            await self._tell_clock()
            if self.clock.now:
                self.store.prune(self.clock.now - self._kept_for)

    async def _tell_clock(self) -> None:
        # Never past a waiting request, whose window the clock would then rule out.
        if self.clock.now and self.clock.hears_pool and not self.store.count("pending"):
            await self.bus.publish(subjects.CLOCK, Clock(now=self.clock.now))
