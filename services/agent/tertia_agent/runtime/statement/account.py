"""A site's statement: its lines from the coordinator, joined with the costs that only it knows."""

import asyncio
import itertools
import logging
import sqlite3
import time
from contextlib import suppress

from tertia_agent.runtime.agent import Agent
from tertia_agent.runtime.statement.cost_store import CostStore
from tertia_agent.site.plan import Plan, plan_cost_eur
from tertia_agent.site.schema import Site
from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import Name, Schema, Time
from tertia_shared.protocol.messages import Prepare, SiteStatement, StatementQuery
from tertia_shared.protocol.settlement import MAX_LINES, Period, SiteLine

log = logging.getLogger(__name__)

_ATTEMPTS = 3
_ANSWER_SECONDS = 4.0


class NoAnswerError(Exception):
    """The coordinator has not sent the statement."""


class OwnLine(SiteLine):
    """A line of the pool's statement, beside the site's private cost."""

    cost_eur: float | None
    """What the schedules that it agreed to cost it more than its plans, by its own model, with its tariff.
    Null if it has no record of one of them."""
    gain_eur: float | None
    """Its pay less that cost."""


class OwnStatement(Schema):
    """What a site was paid in a period, and what taking part cost it."""

    site: Name
    start: Time | None
    end: Time | None
    pay_eur: float
    """Of the lines that are not `unpriced`, as are the next two."""
    cost_eur: float | None
    gain_eur: float | None
    unpriced_activations: int
    lines: list[OwnLine]


class SiteAccount:
    """From when it is made, it records the cost of each schedule that the agent prepares."""

    def __init__(self, agent: Agent) -> None:
        self._agent, self._costs = agent, CostStore(agent.plan_manager.folder)
        self._numbers = itertools.count(time.time_ns() // 10**6)  # No answer from before a restart fits.
        self._waiting: dict[int, asyncio.Future[list[SiteLine]]] = {}
        agent.watch_schedules(self._note_cost)
        agent.on_statement = self._hear

    def _note_cost(self, task: Prepare, site: Site, before: Plan, after: Plan) -> None:
        """A schedule that is never committed is in no statement, so its record does no harm."""
        costs_eur = [
            plan_cost_eur(site, before, plan, task.window) for plan in (after, before.on(after.grid))
        ]
        try:
            self._costs.add(task.negotiation, task.request, costs_eur[0] - costs_eur[1])
        except (InputError, sqlite3.Error) as error:  # The site can deliver all the same.
            log.error("site %s cannot record its cost: %s", site.id, error)

    def _hear(self, statement: SiteStatement) -> None:
        if (waiting := self._waiting.get(statement.query)) and not waiting.done():
            waiting.set_result(statement.lines)

    async def statement(self, period: Period) -> OwnStatement:
        """Raises `NoAnswerError`, or `InputError` if the record of the costs is damaged."""
        lines: list[SiteLine] = []
        while len(page := await self._ask(period, len(lines))) == MAX_LINES:
            lines += page
        lines += page
        costs = await asyncio.to_thread(self._costs.read, [n for line in lines for n in line.negotiations])
        own = [
            _with_cost(line, [costs.get((line.activation, n)) for n in line.negotiations]) for line in lines
        ]
        priced = [line for line in own if line.pay_eur is not None]
        return OwnStatement(
            site=self._agent.id,
            start=period.start,
            end=period.end,
            pay_eur=_sum([line.pay_eur for line in priced]),
            cost_eur=_sum([line.cost_eur for line in priced]),
            gain_eur=_sum([line.gain_eur for line in priced]),
            unpriced_activations=len(own) - len(priced),
            lines=own,
        )

    async def _ask(self, period: Period, offset: int) -> list[SiteLine]:
        query = StatementQuery(start=period.start, end=period.end, number=next(self._numbers), offset=offset)
        answer: asyncio.Future[list[SiteLine]] = asyncio.get_running_loop().create_future()
        self._waiting[query.number] = answer
        try:
            for _ in range(_ATTEMPTS if self._agent.joined else 0):
                await self._agent.send(query)
                with suppress(TimeoutError):
                    return await asyncio.wait_for(asyncio.shield(answer), _ANSWER_SECONDS)
        finally:
            del self._waiting[query.number]
        raise NoAnswerError("The coordinator keeps the statements. It is away, or too old to have any.")


def _with_cost(line: SiteLine, costs_eur: list[float | None]) -> OwnLine:
    cost_eur = _sum(costs_eur)
    gain_eur = None if cost_eur is None else _sum([line.pay_eur, -cost_eur])
    return OwnLine(**dict(line), cost_eur=cost_eur, gain_eur=gain_eur)


def _sum(amounts_eur: list[float | None]) -> float | None:
    known = [each for each in amounts_eur if each is not None]
    return round(sum(known), 4) + 0.0 if len(known) == len(amounts_eur) else None
