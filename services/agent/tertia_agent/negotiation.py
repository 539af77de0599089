"""One negotiation as an agent lives it: a solver that is built once, and a reply to each round."""

import asyncio
import logging
import time
from functools import partial

from tertia_agent.foresight import Foresight
from tertia_agent.keeper import Keeper
from tertia_agent.negotiator import NegotiationError, Negotiator
from tertia_agent.plan import Plan
from tertia_agent.workers import Workers
from tertia_shared.messages import Answer, Ask, Prepare, Prepared, Reply, Survey, Task, Unable, UnableReason
from tertia_shared.questions import POWER_DECIMALS

log = logging.getLogger(__name__)


class Negotiation:
    def __init__(self, keeper: Keeper, solvers: Workers, foresight: Foresight, first: Task) -> None:
        self.key = first.epoch, first.negotiation
        self.round = -1
        """The latest round that was asked."""
        self.reply: Reply | None = None
        """The reply to that round, kept in case it is asked again."""
        self.ended = False
        self._keeper, self._solvers, self._foresight = keeper, solvers, foresight
        self._site = keeper.site
        self._plan, self._revision, self._window = keeper.state.plan, keeper.state.revision, first.window
        self._built: Negotiator | None = None
        self._turn = asyncio.Lock()

    async def serve(self, order: Task) -> Reply:
        try:
            async with self._turn:
                if isinstance(order, Ask):
                    return await self._solvers.run(partial(self._answer, order))
                if isinstance(order, Survey):
                    survey = partial(self._foresight.answer, self._plan, order, self._require_open)
                    return await self._solvers.run(survey)
                return await self._prepare(order)
        except NegotiationError as error:
            if not self.ended:
                log.warning("site %s, round %d: %s", self._site.id, order.round, error)
            return _unable(order, "no_schedule")
        except Exception:
            log.exception("site %s failed in round %d", self._site.id, order.round)
            return _unable(order, "internal_error")

    def _negotiator(self) -> Negotiator:
        self._require_open()
        if self._built is None:
            self._built = Negotiator(self._site, self._plan, self._window)
        return self._built

    def _answer(self, ask: Ask) -> Answer:
        started = time.thread_time()
        proposal = self._negotiator().answer(ask.round, ask.question)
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
        if order.revision != self._revision or not await self._keeper.prepare(order, plan):
            return _unable(order, "plan_changed")
        return Prepared(
            request=order.request, negotiation=order.negotiation, round=order.round, power_kw=power_kw
        )

    def _schedule(self, order: Prepare) -> tuple[Plan, list[float]]:
        site, plan = self._site, self._negotiator().schedule(order.power_kw, order.hold)
        change = plan.export_kw(site) - self._plan.on(plan.grid).export_kw(site)
        change = change[plan.grid.between(self._window.start, self._window.end)]
        return plan, (change.round(POWER_DECIMALS) + 0.0).tolist()

    def _require_open(self) -> None:
        if self.ended:
            raise NegotiationError("the negotiation is over")


def _unable(order: Task, reason: UnableReason) -> Unable:
    return Unable(request=order.request, negotiation=order.negotiation, round=order.round, reason=reason)
