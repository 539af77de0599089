"""One negotiation as an agent lives it: a solver that is built once, and a reply to each round."""

import asyncio
import logging
import time
from functools import partial

from tertia_agent.runtime.flexibility_cache import FlexibilityCache
from tertia_agent.scheduling.subproblem import NegotiationError, Subproblem
from tertia_agent.site.plan import Plan
from tertia_agent.state.plan_manager import PlanManager
from tertia_agent.state.workers import Workers
from tertia_shared.protocol.messages import (
    Answer,
    Ask,
    Prepare,
    Prepared,
    Reply,
    Survey,
    Task,
    Unable,
    UnableReason,
)
from tertia_shared.protocol.questions import POWER_DECIMALS

log = logging.getLogger(__name__)


class Session:
    def __init__(
        self, plan_manager: PlanManager, solvers: Workers, flexibility_cache: FlexibilityCache, first: Task
    ) -> None:
        self.key = first.epoch, first.negotiation
        self.round = -1
        """The latest round that was asked."""
        self.reply: Reply | None = None
        """The reply to that round, kept in case it is asked again."""
        self.ended = False
        self._plan_manager, self._solvers, self._flexibility_cache = plan_manager, solvers, flexibility_cache
        self._site = plan_manager.site
        self._plan, self._revision, self._window = (
            plan_manager.state.plan,
            plan_manager.state.revision,
            first.window,
        )
        self._built: Subproblem | None = None
        self._turn = asyncio.Lock()

    async def serve(self, order: Task) -> Reply:
        try:
            async with self._turn:
                if isinstance(order, Ask):
                    return await self._solvers.run(partial(self._answer, order))
                if isinstance(order, Survey):
                    survey = partial(self._flexibility_cache.answer, self._plan, order, self._require_open)
                    return await self._solvers.run(survey)
                return await self._prepare(order)
        except NegotiationError as error:
            if not self.ended:
                log.warning("site %s, round %d: %s", self._site.id, order.round, error)
            return _unable(order, "no_schedule")
        except Exception:
            log.exception("site %s failed in round %d", self._site.id, order.round)
            return _unable(order, "internal_error")

    def _subproblem(self) -> Subproblem:
        self._require_open()
        if self._built is None:
            self._built = Subproblem(self._site, self._plan, self._window)
        return self._built

    def _answer(self, ask: Ask) -> Answer:
        started = time.thread_time()
        proposal = self._subproblem().answer(ask.round, ask.question)
        return Answer(
            request=ask.request,
            negotiation=ask.negotiation,
            round=ask.round,
            proposal=proposal,
            seconds=round(time.thread_time() - started, 5),
        )

    async def _prepare(self, order: Prepare) -> Reply:
        plan, power_kw = await self._solvers.run(partial(self._schedule, order))
        self._require_open()
        if order.revision != self._revision or not await self._plan_manager.prepare(order, plan):
            return _unable(order, "plan_changed")
        return Prepared(
            request=order.request, negotiation=order.negotiation, round=order.round, power_kw=power_kw
        )

    def _schedule(self, order: Prepare) -> tuple[Plan, list[float]]:
        site, plan = self._site, self._subproblem().schedule(order.power_kw, order.hold)
        change = plan.export_kw(site) - self._plan.on(plan.grid).export_kw(site)
        change = change[plan.grid.between(self._window.start, self._window.end)]
        return plan, (change.round(POWER_DECIMALS) + 0.0).tolist()

    def _require_open(self) -> None:
        if self.ended:
            raise NegotiationError("the negotiation is over")


def _unable(order: Task, reason: UnableReason) -> Unable:
    return Unable(request=order.request, negotiation=order.negotiation, round=order.round, reason=reason)
