"""The method `central`: this process opens every site's file, and no message is sent."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from threading import Thread
from typing import TypeVar

from tertia.pool import Member, check_members, site_files
from tertia_agent.plan import Plan, change_faults, plan_faults
from tertia_agent.site_file import load_site
from tertia_coordinator.admission import Admitted, RejectedError, admit, complete, missed_kw, served, unserved
from tertia_coordinator.market.orders import Order
from tertia_coordinator.pool import MethodError, ShortfallError
from tertia_lab.central import CentralSolution, solve_central
from tertia_shared.activation import Request, Result

DEADLINE_SECONDS = 900.0

T = TypeVar("T")


class CentralEngine:
    def __init__(self, pool: Path, deadline_seconds: float | None, show: Callable[[str], None]) -> None:
        show("Reading the pool")
        files = site_files(pool)
        self._sites = [load_site(file) for file in files]
        check_members(
            [Member(file, site.id, site.grid) for file, site in zip(files, self._sites, strict=True)]
        )
        self._plans = [Plan.baseline(site) for site in self._sites]
        self._now = self._sites[0].grid.start
        self._deadline_seconds = deadline_seconds or DEADLINE_SECONDS
        self._show = show

    def plans(self) -> dict[str, Plan]:
        return {site.id: plan for site, plan in zip(self._sites, self._plans, strict=True)}

    def serve(self, request: Request, order: bytes | None = None) -> Result:
        self._show(f"{request.id}: solving one MILP over {len(self._sites):,} sites")
        began, grid = time.monotonic(), self._plans[0].grid
        request = complete(request, grid, self._now, "central")
        bids = None
        try:
            _require_plain_band(request)
            bids = Order(request, grid, self._now) if request.bids else None
            admitted = bids.admitted if bids else admit(request, grid, self._now)
            self._now = admitted.now
            solution = _interruptibly(lambda: self._solve_order(bids) if bids else self._solve(admitted))
        except (RejectedError, MethodError) as error:
            rejected = isinstance(error, RejectedError)
            seconds = time.monotonic() - began
            request = bids.admitted.request if bids else request
            result = unserved(
                request, grid, "rejected" if rejected else "failed", str(error), seconds=seconds
            )
            return bids.conclude(result) if bids else result
        self._plans = solution.plans
        result = served(
            admitted,
            solution.delivered_kw,
            len(self._sites),
            f"the pool holds {solution.share:.1%} of the band's near edge",
            seconds=time.monotonic() - began,
            gap_bound_eur=solution.gap_eur if solution.gap_eur < float("inf") else None,
        )
        return bids.conclude(result) if bids else result

    def _solve_order(self, order: Order) -> CentralSolution:
        for band in order.attempts(self._deadline_seconds):
            solution = self._solve(replace(order.admitted, coupling=band))
            if not missed_kw(band, solution.delivered_kw, len(self._sites)).any():
                return solution
            order.missed(ShortfallError(solution.delivered_kw))
        raise order.refusal()

    def _solve(self, admitted: Admitted) -> CentralSolution:
        window = admitted.window
        solution = solve_central(self._sites, self._plans, window, admitted.coupling, self._deadline_seconds)
        for site, before, after in zip(self._sites, self._plans, solution.plans, strict=True):
            for fault in plan_faults(site, after) + change_faults(site, before, after, window):
                raise MethodError(f"the solver's plan for site {site.id!r} fails its check: {fault}")
        return solution


def _require_plain_band(request: Request) -> None:
    for field in ("zone", "priority", "allow_rebound", "offer_only", "accepts"):
        if getattr(request, field):
            raise RejectedError(f"method central serves plain requests, and knows no {field}; use pricing")


def _interruptibly(work: Callable[[], T]) -> T:
    """Python handles Ctrl-C only in its main thread, so that thread must not be the one inside HiGHS."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    return outcome.result()
