"""The coordinator: it takes requests off the bus, serves them in order, and publishes their results."""

import asyncio
import logging
import time
from collections.abc import Awaitable
from contextlib import suppress
from datetime import timedelta
from hashlib import sha256

from tertia_coordinator.agents.channel import Channel
from tertia_coordinator.agents.membership import Membership
from tertia_coordinator.agents.rollover import Rollover
from tertia_coordinator.dispatch.handler import RequestHandler
from tertia_coordinator.dispatch.redispatch import Redispatcher
from tertia_coordinator.dispatch.two_phase_commit import TwoPhaseCommit
from tertia_coordinator.market.offer_queue import OfferQueue
from tertia_coordinator.requests import results
from tertia_coordinator.settings import CoordinatorSettings
from tertia_coordinator.state.leadership import Leadership, lock_folder
from tertia_coordinator.state.store import Queued, Store
from tertia_coordinator.state.views import Activation, AgentView, Counters, PoolView, Progress
from tertia_shared.protocol import messages, subjects
from tertia_shared.protocol.request import Request, Result
from tertia_shared.transport import jetstream
from tertia_shared.transport.bus import Bus, Message

log = logging.getLogger(__name__)

_JOINING_SECONDS = 1.0
"""While agents join more often than this, the pool is still assembling, and a request waits."""
_LOOK_SECONDS = 0.25
_STATUS_SECONDS = 3.0
_CLAIM_SECONDS = 5.0
_REPLIES = frozenset({"answer", "flexibility", "prepared", "unable"})


class Coordinator:
    """Call its readers on the event loop that runs it."""

    def __init__(self, settings: CoordinatorSettings, bus: Bus) -> None:
        self.counters = Counters()
        self._settings, self._bus = settings, bus
        self._lock = lock_folder(settings.state_dir)
        self._store = store = Store(settings.state_dir)
        self._ledger = ledger = store.load()
        self._wake = asyncio.Event()
        self._leads = False
        self._channel = Channel(bus)
        self._leadership = Leadership(bus, store)
        self._membership = Membership(ledger, self._channel, settings, self.counters, self._wake.set)
        self._rollover = Rollover(ledger, self._membership, self._channel, settings)
        self._negotiations = negotiations = TwoPhaseCommit(
            self._membership, self._channel, store, self._leadership, settings, self.counters
        )
        self._desk = RequestHandler(ledger, store, negotiations, self._rollover, settings, self.counters)
        self._cover = Redispatcher(ledger, store, negotiations, self.counters)
        self.offers = OfferQueue(ledger, negotiations, settings, self._wake.set)
        self._told: object = None

    async def run(self) -> None:
        """Serve until cancelled. Raises `InputError` if another coordinator leads the pool."""
        try:
            await self._leadership.claim(self._settings.take_over)
            self._channel.epoch, self._leads = self._store.epoch, True
            await self._lead()
        finally:
            self._leads = False
            self._lock.close()

    async def _lead(self) -> None:
        subscriptions = [
            await self._bus.subscribe(subjects.from_agent(), self._hear_agent),
            await self._bus.subscribe(subjects.CLOCK, self._hear_clock),
            await self._bus.subscribe(subjects.to_pool("roll_call"), self._channel.hear_echo),
        ]
        intake = jetstream.consume(self._bus, jetstream.REQUESTS, self._take_request)
        duties = (intake, self._work(), self._call_roll(), self._repeat_status(), self._watch_claim())
        tasks = [asyncio.create_task(duty) for duty in duties]
        try:
            await asyncio.gather(*tasks)
        except asyncio.CancelledError:
            if not (self._store.queue(1) or self._store.unsent() or self._membership.awaited):
                self._store.save(self._ledger)
                await self._leadership.resign()
            raise
        finally:
            for task in tasks:
                task.cancel()
            for subscription in subscriptions:
                await subscription.unsubscribe()

    async def _take_request(self, message: Message) -> None:
        try:
            request = Request.model_validate_json(message.data)
        except ValueError as error:
            self.counters.bad_messages += 1
            log.error("dropped a request that cannot be read: %s", error)
            return
        if request.id is None:  # From its content, so that a second delivery has the same id.
            request = request.model_copy(update={"id": sha256(message.data).hexdigest()[:12]})
        await self._leadership.confirm()
        self._store.enqueue(request)
        self._wake.set()

    def _hear_agent(self, message: Message) -> Awaitable[None] | None:
        _, _, token, kind = message.subject.split(".")
        agent = subjects.unescape(token)
        pool = self._membership.pool
        try:
            said = messages.decode(kind, message.data)
        except ValueError:
            self.counters.bad_messages += 1
            if pool and kind in _REPLIES:
                pool.give_up(agent, "its answer was malformed, or not finite")
            return None
        if isinstance(said, messages.Reply):
            self._membership.alive(agent)
            if pool:
                pool.receive(agent, said, len(message.data))
        elif isinstance(said, messages.Committed):
            self._membership.on_committed(agent, said)
        elif isinstance(said, messages.Stalled):
            self._rollover.on_stalled(agent)
        elif isinstance(said, messages.Here) and _is_name(agent, token):
            return self._membership.on_report(agent, said)
        else:
            self.counters.bad_messages += 1
        return None

    def _hear_clock(self, message: Message) -> None:
        try:
            now = messages.Clock.received(message.data).now
        except ValueError:
            self.counters.bad_messages += 1
            return
        # The TSO repeats the time, so it can wait for whatever was judged by the old one.
        is_busy = self._negotiations.live or self._store.queue(1)
        if self._ledger.now and now > self._ledger.now and not (is_busy or self._settings.on_wall_clock):
            self._ledger.now = now
            self._wake.set()

    async def _call_roll(self) -> None:
        while True:
            self._rollover.read_clock()
            self._store.save(self._ledger)
            if self._ledger.now:
                self._store.prune(self._ledger.now - timedelta(days=self._settings.keep_days))
            await self._membership.call_roll()
            await asyncio.sleep(self._membership.heartbeat_seconds)

    async def _repeat_status(self) -> None:
        while True:
            await self._tell_status(always=True)
            await asyncio.sleep(_STATUS_SECONDS)

    async def _watch_claim(self) -> None:
        while True:
            await asyncio.sleep(_CLAIM_SECONDS)
            await self._leadership.confirm()

    async def _tell_status(self, always: bool = False) -> None:
        grid, now = self._ledger.grid, self._ledger.now
        wall = self._settings.on_wall_clock
        news = grid, wall or now, self._has_assembled() and not self._membership.unheard()
        if grid and now and self._bus.is_connected and (always or news != self._told):
            self._told = news
            status = messages.PoolStatus(grid=grid, now=now, agents=self.present, wall=wall)
            await self._bus.publish(messages.STATUS, status)

    async def _work(self) -> None:
        while True:
            self._wake.clear()
            if not await self._next_job():
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LOOK_SECONDS):
                        await self._wake.wait()

    async def _next_job(self) -> bool:
        """A result goes out only once every agent has confirmed it, or is lost and covered for."""
        self._rollover.read_clock()
        await self._tell_status()
        if self._membership.awaited or not self._bus.is_connected:
            return False
        if commitment := self._cover.next_unsettled():
            await self._cover.settle(commitment)
            return True
        for result in self._store.unsent():
            await jetstream.send(self._bus, jetstream.RESULTS, result)
            self._store.mark_sent(result.id)
            return True
        await self._rollover.keep_ahead()
        await self._tell_status()
        for queued in self._store.queue(1):
            if self._can_start(queued):
                await self._desk.serve(queued)
                return True
        return not self.not_ready() and await self.offers.work(self._has_urgent_work)

    def _has_urgent_work(self) -> bool:
        return bool(self._store.queue(1) or self._cover.next_unsettled())

    def _can_start(self, queued: Queued) -> bool:
        if queued.seconds > self._settings.deadline_for(queued.request.method or self._settings.method):
            return True
        return self._has_assembled() and self._membership.has_anyone()

    def _has_assembled(self) -> bool:
        if expected := self._settings.expected_agents:
            return len(self._ledger.members) >= expected
        return time.monotonic() - self._membership.last_joined >= _JOINING_SECONDS

    @property
    def present(self) -> int:
        return self._membership.count_present()

    @property
    def known(self) -> int:
        return self._membership.count_known()

    def not_ready(self) -> list[str]:
        """Why a request that came now would have to wait. Empty if it would not."""
        if not self._bus.is_connected:
            return ["the broker is away"]
        if not self._leads:
            return ["this coordinator does not lead the pool yet"]
        joined, expected = len(self._ledger.members), self._settings.expected_agents
        if joined < expected:
            return [f"{joined} of {expected} agents have joined"]
        if unheard := self._membership.unheard():
            return [f"{unheard} known agents have yet to answer"]
        return [] if self._membership.has_anyone() else ["no agent is present"]

    def agents(self) -> list[AgentView]:
        return self._membership.views()

    def pool(self, zone: str | None = None) -> PoolView | None:
        if self._ledger.grid is None:
            return None
        grid, now = self._ledger.clock
        baseline_kw, plan_kw = map(results.rounded, self._ledger.totals_kw(zone))
        return PoolView(
            grid=grid, now=now, slot_starts=list(grid.edges[:-1]), baseline_kw=baseline_kw, plan_kw=plan_kw
        )

    def results(self, offset: int = 0, limit: int = 100) -> list[Result]:
        """Newest first."""
        return self._store.results(offset, limit)

    def result_count(self) -> int:
        return self._store.result_count()

    def activation(self, request: str) -> Activation | None:
        return self._store.activation(request)

    def pending(self) -> list[Progress]:
        """The request being negotiated, then those that wait."""
        live = self._negotiations.live
        waiting = [
            Progress(
                id=each.id,
                state="queued",
                request=each.request,
                requested_kw=[],
                history=[],
                seconds=each.seconds,
            )
            for each in self._store.queue()
            if not live or each.id != live.request.id
        ]
        if live is None:
            return waiting
        current = Progress(
            id=live.request.id,
            state=live.stage,
            request=live.request,
            requested_kw=live.requested_kw,
            history=live.statistics.history,
            seconds=round(time.monotonic() - live.started, 3),
        )
        return [current, *waiting]

    def progress(self, request: str) -> Progress | None:
        return next((each for each in self.pending() if each.id == request), None)


def _is_name(agent: str, token: str) -> bool:
    return (
        subjects.escape(agent) == token
        and len(agent) <= 80
        and agent.isprintable()
        and agent == agent.strip()
    )
