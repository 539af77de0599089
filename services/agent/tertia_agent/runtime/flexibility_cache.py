"""Flexibility functions that an agent keeps ready, so that a request need not wait for them."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from threading import Lock
from weakref import WeakKeyDictionary

from tertia_agent.scheduling.bidding.capacity import CapacitySolver
from tertia_agent.scheduling.flexibility_function import flexibility_function, gross
from tertia_agent.scheduling.subproblem import NegotiationError
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_agent.state.plan_manager import PlanManager
from tertia_agent.state.workers import Workers
from tertia_shared.protocol.flexibility import FlexibilityFunction, FlexibilityQuestion
from tertia_shared.protocol.messages import Flexibility, Survey
from tertia_shared.protocol.questions import Window

MAX_KEPT = 256
MAX_STANDING = 4

Key = tuple[Window, tuple[float, ...], int | None, tuple[datetime, datetime] | None]

# The agents of a process work ahead one at a time, which leaves its other threads to negotiations.
_TURNS: WeakKeyDictionary[Workers, asyncio.Lock] = WeakKeyDictionary()


class FlexibilityCache:
    """The functions of the present plan. None leaves the site before it is asked for."""

    def __init__(self, plan_manager: PlanManager, solvers: Workers) -> None:
        self._plan_manager, self._solvers = plan_manager, solvers
        self._kept: tuple[Site, Plan, dict[Key, FlexibilityFunction | None]] | None = None
        self._standing: list[Key] = []
        self._refreshing = False
        self._capacity, self._capacity_turn = CapacitySolver(), Lock()

    def answer(self, plan: Plan, survey: Survey, check: Callable[[], None]) -> Flexibility:
        """Blocks while it solves. `check` raises once the answer is no longer wanted."""
        started, site, question = time.thread_time(), self._plan_manager.site, survey.question
        function = capacity = None
        if survey.capacity:
            with self._capacity_turn:  # A round that was dropped may still be solving.
                check()
                capacity = self._capacity.answer(site, plan, survey.window, survey.capacity)
        else:
            key = survey.window, tuple(question.shape), question.points, question.rebound
            if question.standing:
                self._standing = [*(each for each in self._standing if each != key), key][-MAX_STANDING:]
            if (function := self._function(plan, key, check)) and question.gross:
                function = gross(function, site, plan, survey.window, question.shape)
        return Flexibility(
            request=survey.request,
            negotiation=survey.negotiation,
            round=survey.round,
            function=function,
            capacity=capacity,
            seconds=round(time.thread_time() - started, 5),
        )

    def is_due(self) -> bool:
        """Whether the plan has changed under a standing question, and no refresh is under way."""
        return bool(self._standing and not self._refreshing and self._stale())

    async def refresh(self, is_idle: Callable[[], bool]) -> None:
        """Work the standing questions out again, for as long as the agent has nothing else to do."""

        def check() -> None:
            if not is_idle():
                raise NegotiationError("a negotiation has begun")

        self._refreshing = True
        try:
            async with _TURNS.setdefault(self._solvers, asyncio.Lock()):
                for key in self._stale():
                    with suppress(NegotiationError):
                        await self._solvers.run(
                            partial(self._function, self._plan_manager.state.plan, key, check)
                        )
                    if is_idle() and key not in self._functions(self._plan_manager.state.plan):
                        self._standing = [each for each in self._standing if each != key]
        finally:
            self._refreshing = False

    def _stale(self) -> list[Key]:
        now, kept = self._plan_manager.now, self._functions(self._plan_manager.state.plan)
        return [key for key in self._standing if key not in kept and (now is None or now < key[0].free_from)]

    def _functions(self, plan: Plan) -> dict[Key, FlexibilityFunction | None]:
        kept, site = self._kept, self._plan_manager.site
        if kept is None or kept[0] is not site or kept[1] is not plan:
            self._kept = kept = site, plan, {}
        return kept[2]

    def _function(self, plan: Plan, key: Key, check: Callable[[], None]) -> FlexibilityFunction | None:
        check()
        functions, (window, shape, points, rebound) = self._functions(plan), key
        if key not in functions:
            if len(functions) >= MAX_KEPT:
                functions.clear()
            question = FlexibilityQuestion(shape=list(shape), points=points, rebound=rebound)
            functions[key] = flexibility_function(self._plan_manager.site, plan, window, question, check)
        return functions[key]
