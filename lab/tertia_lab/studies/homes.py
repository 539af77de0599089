"""The two requests of Olivella-Rosell 2020 on a pool of homes, in one process."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.optimisation.pool import Method
from tertia_coordinator.requests.admission import admit
from tertia_coordinator.requests.rebound import widen
from tertia_lab.central import solve_central
from tertia_lab.examples.homes import Case
from tertia_lab.local_pool import LocalPool
from tertia_lab.totals import pool_cost_eur, pool_export_kw
from tertia_shared.protocol.questions import Window
from tertia_shared.protocol.request import Request


@dataclass(frozen=True)
class Job:
    """An admitted request, as a method takes it."""

    window: Window
    coupling: Coupling


@dataclass(frozen=True)
class Delivery:
    """What a method delivered for a request, at what cost and effort."""

    power_kw: float
    """In the hour of the request."""
    cost_eur: float
    """The homes' bills and their batteries' ageing."""
    seconds: float
    """Of processor time."""
    rounds: int = 0
    gap_eur: float | None = None
    """A proven bound on the distance from the best cost."""


class HomesStudy:
    """Serves the paper's offer and its accepted request on one pool, for comparing methods."""

    def __init__(self, sites: Sequence[Site], case: Case) -> None:
        self._sites, self._plans = sites, [Plan.baseline(site) for site in sites]
        self._grid = sites[0].grid
        offer, acceptance = case.requests(len(sites))
        self.offer = self._job(offer)
        self.accepted = self._job(offer | {"power_kw": acceptance["power_kw"]})
        self._slot = self._grid.slot_at(Request.model_validate(offer).start or self._grid.start)
        self.planned_cost_eur = self._cost_eur(self.accepted, self._plans)

    def _job(self, fields: dict[str, Any]) -> Job:
        request = Request.model_validate(fields)
        admitted = admit(request, self._grid, self._grid.start)
        plan_kw = pool_export_kw(self._sites, self._plans)
        return Job(*widen(request, self._grid, admitted.window, admitted.coupling, plan_kw))

    def pool(self, job: Job, seconds: float = 3600) -> LocalPool:
        return LocalPool(self._sites, self._plans, job.window, seconds)

    async def run(self, job: Job, method: Method) -> Delivery:
        began, pool = time.process_time(), self.pool(job)
        dispatch = await method(pool, job.coupling)
        return self._delivery(job, pool.plans(dispatch), began, pool.rounds.total(), dispatch.gap_bound_eur)

    def central(self, job: Job, time_limit_seconds: float) -> Delivery:
        began = time.process_time()
        solution = solve_central(self._sites, self._plans, job.window, job.coupling, time_limit_seconds)
        return self._delivery(job, solution.plans, began, 0, solution.gap_eur)

    def _cost_eur(self, job: Job, plans: Sequence[Plan]) -> float:
        return pool_cost_eur(self._sites, self._plans, plans, job.window)

    def _delivery(
        self, job: Job, plans: Sequence[Plan], began: float, rounds: int, gap_eur: float | None
    ) -> Delivery:
        seconds = time.process_time() - began
        changes = zip(self._sites, self._plans, plans, strict=True)
        power_kw = sum(
            (after.export_kw(site) - before.export_kw(site))[self._slot] for site, before, after in changes
        )
        return Delivery(float(power_kw), self._cost_eur(job, plans), seconds, rounds, gap_eur)
