"""An agent on the bus: it answers the coordinator, and falls back when it hears nothing."""

import asyncio
import logging
import time
from collections.abc import Coroutine
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

from tertia_agent.runtime.flexibility_cache import FlexibilityCache
from tertia_agent.runtime.session import Session
from tertia_agent.site.plan import baseline_export_kw
from tertia_agent.state.plan_manager import PlanManager
from tertia_agent.state.telemetry import Forecasts, Measurements, Replan, Setpoints, setpoints
from tertia_agent.state.workers import Workers
from tertia_shared.core.schema import Schema
from tertia_shared.protocol import messages, subjects
from tertia_shared.protocol.questions import POWER_DECIMALS
from tertia_shared.transport.bus import Bus, Message

log = logging.getLogger(__name__)

FIRST_LEASE_SECONDS = 15.0
"""How long an agent that has just started waits for the coordinator before it falls back."""
_NEWS_WAIT_SECONDS = 30.0
_PLAN_ALONE_SECONDS = 600.0
_PLAN_ALONE_AHEAD = timedelta(hours=2)

# The agents of one process all get the same broadcasts, which are then read once.
_decode = lru_cache(maxsize=8)(messages.decode)


class BusyError(Exception):
    """The plan cannot change just now."""


class Agent:
    def __init__(self, plan_manager: PlanManager, solvers: Workers) -> None:
        self.id = plan_manager.id
        self.plan_manager = plan_manager
        self.joined = False
        """Whether the coordinator has welcomed us since we started or were last cut off."""
        self._bus: Bus | None = None
        self._solvers = solvers
        self._plan_alone_at = 0.0
        self._flexibility_cache = FlexibilityCache(plan_manager, solvers)
        self._epoch = plan_manager.state.latest[0]
        self._heard = time.monotonic()
        self._lease_seconds = FIRST_LEASE_SECONDS
        self._cut_off = False
        self._negotiation: Session | None = None
        self._ended = plan_manager.state.latest
        self._replied = False
        self._declined = ""
        self._tasks: set[asyncio.Task[None]] = set()

    async def start(self, bus: Bus) -> None:
        self._bus = bus
        await bus.subscribe(subjects.to_pool(), self._receive)
        await bus.subscribe(subjects.to_agent(self.id), self._receive)
        bus.on_reconnect(self._report)
        await self._report()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._bus:
            await self._bus.close()

    def watch(self) -> None:
        """Call this often."""
        now = time.monotonic()
        if not self._cut_off and now - self._heard > self._lease_seconds:
            self._cut_off, self.joined = True, False
            self._spawn(self._fall_back())
        elif self._cut_off and self.plan_manager.wall and now >= self._plan_alone_at:
            self._plan_alone_at = now + _PLAN_ALONE_SECONDS
            self._spawn(self._plan_alone())
        if self._is_idle() and self._flexibility_cache.is_due():
            self._spawn(self._flexibility_cache.refresh(self._is_idle))

    def setpoints(self, slots: int) -> Setpoints:
        plan_manager = self.plan_manager
        return setpoints(
            plan_manager.site,
            plan_manager.state,
            plan_manager.now or plan_manager.site.grid.start,
            slots,
            self.joined,
        )

    async def take_news(self, news: Measurements | Forecasts) -> Replan:
        """Plan again, and tell the coordinator. Raises `InputError` or `BusyError`."""
        deadline = time.monotonic() + _NEWS_WAIT_SECONDS
        while not (replan := await self.plan_manager.take_news(news, self._is_idle)):
            if time.monotonic() > deadline:
                raise BusyError("The site is in a negotiation, or waits for its outcome. Post this again.")
            await asyncio.sleep(0.1)
        await self._say_hello()
        return replan

    def _is_idle(self) -> bool:
        return self._negotiation is None or self._cut_off

    async def _plan_alone(self) -> None:
        """A site needs setpoints for tomorrow, with or without a coordinator."""
        await self.plan_manager.plan_ahead(datetime.now(UTC) + _PLAN_ALONE_AHEAD)

    async def _plan_ahead(self, order: messages.PlanAhead) -> None:
        await self._note_time(order)
        is_there = await self.plan_manager.plan_ahead(order.until)
        await self._say_hello()
        if not (is_there or self.plan_manager.prepared):
            await self._send(messages.Stalled())

    async def _fall_back(self) -> None:
        if await self.plan_manager.fall_back():
            log.warning("site %s hears no coordinator, and suspends its commitments", self.id)

    def _receive(self, message: Message) -> None:
        try:
            order = _decode(message.kind, message.data)
        except ValueError:
            log.warning("site %s ignores a message on %s that it cannot read", self.id, message.subject)
            return
        if not isinstance(order, messages.Command) or order.epoch < self._epoch:
            return
        self._heard, self._cut_off = time.monotonic(), False
        if order.epoch > self._epoch:
            self._epoch = order.epoch
            self._end_negotiation((order.epoch, 0))
        if isinstance(order, messages.Task):
            self._negotiate(order)
        else:
            self._spawn(self._obey(order))

    def _negotiate(self, order: messages.Task) -> None:
        key = order.epoch, order.negotiation
        current = self._negotiation
        if current is None or key > current.key:
            if key <= self._ended or not self.joined:
                return
            if current:
                self._end_negotiation(current.key)
            current = self._negotiation = Session(
                self.plan_manager, self._solvers, self._flexibility_cache, order
            )
        if key != current.key:
            return
        if order.round > current.round:
            current.round, current.reply = order.round, None
            self._spawn(self._reply(current, order))
        elif order.round == current.round and current.reply:
            self._spawn(self._send(current.reply))

    async def _reply(self, negotiation: Session, order: messages.Task) -> None:
        reply = await negotiation.serve(order)
        if not negotiation.ended and negotiation.round == order.round:
            negotiation.reply, self._replied = reply, True
            await self._send(reply)

    def _end_negotiation(self, key: tuple[int, int]) -> None:
        self._ended = max(self._ended, key)
        if self._negotiation and self._negotiation.key <= key:
            self._negotiation.ended = True
            self._negotiation, self._replied = None, False

    async def _obey(self, order: messages.Command) -> None:
        match order:
            case messages.RollCall():
                await self._answer_roll_call(order)
            case messages.Commit():
                await self._commit(order)
            case messages.Abort():
                self._end_negotiation((order.epoch, order.negotiation))
                await self.plan_manager.abort(order.negotiation)
            case messages.Welcome():
                await self._join(order)
            case messages.Release():
                await self._note_time(order)
                await self.plan_manager.release(order)
                await self._say_hello()
            case messages.PlanAhead():
                await self._plan_ahead(order)
            case messages.Introduce():
                await self.plan_manager.count_on_from(order.revision)
                await self._say_hello()
            case messages.Decline() if order.reason != self._declined:
                self._declined, self.joined = order.reason, False
                log.error("site %s cannot join the pool: %s", self.id, order.reason)

    async def _answer_roll_call(self, order: messages.RollCall) -> None:
        self._lease_seconds = order.lease_seconds
        self._end_negotiation((order.epoch, order.closed))
        # An answer in a negotiation is as good a sign of life, and large pools have plenty to read then.
        replied, self._replied = self._replied, False
        if not replied:
            await self._report()
        await self._note_time(order)

    async def _join(self, order: messages.Welcome) -> None:
        self._lease_seconds, self._declined = order.lease_seconds, ""
        is_new_time = self._hears(order)
        # A question may follow at once, and must find us joined.
        self.joined = self.joined or order.revision == self.plan_manager.state.revision
        if is_new_time:
            await self.plan_manager.save_clock()
        if not await self.plan_manager.resume(order.revision):
            self.joined = self.joined and not self.plan_manager.state.fallback

    def _hears(self, order: messages.Timed) -> bool:
        """Whether the time needs saving. A late message does not turn the clock back."""
        known = self.plan_manager.now
        if self.joined and known and order.now and order.now < known and order.wall == self.plan_manager.wall:
            return False
        return self.plan_manager.hears(order.now, order.wall)

    async def _note_time(self, order: messages.Timed) -> None:
        if self._hears(order):
            await self.plan_manager.save_clock()

    async def _commit(self, order: messages.Commit) -> None:
        self._end_negotiation((order.epoch, order.negotiation))
        if self.plan_manager.prepared == order.negotiation:
            self._hears(order)  # It is saved with the plan, so that a fallback spares the slots before now.
        if await self.plan_manager.commit(order.negotiation):
            revision = self.plan_manager.state.revision
            await self._send(
                messages.Committed(request=order.request, negotiation=order.negotiation, revision=revision)
            )

    async def _report(self) -> None:
        if self.joined and not self.plan_manager.state.fallback:
            await self._send(
                messages.Here(revision=self.plan_manager.state.revision, prepared=self.plan_manager.prepared)
            )
        else:
            await self._say_hello()

    async def _say_hello(self) -> None:
        site, state = self.plan_manager.site, self.plan_manager.state
        hello = messages.Hello(
            protocol=messages.PROTOCOL,
            revision=state.revision,
            prepared=self.plan_manager.prepared,
            zone=site.zone,
            grid=state.plan.grid,
            baseline_kw=baseline_export_kw(site, state.plan.grid).round(POWER_DECIMALS).tolist(),
            plan_kw=state.plan.export_kw(site).round(POWER_DECIMALS).tolist(),
            fallback_from=state.fallback.start if state.fallback else None,
        )
        await self._send(hello)

    async def _send(self, message: Schema) -> None:
        # Nothing is kept for a broker that is away: the coordinator asks again for whatever it lacks.
        if self._bus and self._bus.is_connected:
            await self._bus.publish(subjects.from_agent(self.id, messages.kind_of(message)), message)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("site %s: %s", self.id, error, exc_info=error)
