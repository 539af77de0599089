"""Serving a request: from the queue to a stored result."""

import logging
import sqlite3
import time
from dataclasses import replace
from typing import Any

import numpy as np

from tertia_coordinator.agents.bus_pool import RoundStatistics
from tertia_coordinator.agents.rollover import Rollover
from tertia_coordinator.dispatch import eligibility
from tertia_coordinator.dispatch.two_phase_commit import INTERNAL_ERROR, Agreement, Job, TwoPhaseCommit
from tertia_coordinator.optimisation.pool import Dispatch, MethodError
from tertia_coordinator.requests import admission, rebound, results
from tertia_coordinator.requests.activation_order import ActivationOrder
from tertia_coordinator.requests.admission import Admitted, RejectedError
from tertia_coordinator.settings import CoordinatorSettings
from tertia_coordinator.state.commitment import Commitment
from tertia_coordinator.state.ledger import Ledger
from tertia_coordinator.state.store import Queued, Store
from tertia_coordinator.state.views import Counters
from tertia_shared.core.arrays import Floats
from tertia_shared.protocol.request import MAX_INCIDENTS, Effort, Request, Result, Round

log = logging.getLogger(__name__)


class RequestHandler:
    def __init__(
        self,
        ledger: Ledger,
        store: Store,
        negotiations: TwoPhaseCommit,
        rollover: Rollover,
        settings: CoordinatorSettings,
        counters: Counters,
    ) -> None:
        self._ledger, self._store, self._negotiations = ledger, store, negotiations
        self._rollover, self._settings, self._counters = rollover, settings, counters

    async def serve(self, queued: Queued) -> None:
        """Give the request its result."""
        ledger, request = self._ledger, queued.request
        if ledger.grid is None:
            self._fail(queued, "no agent has joined the pool")
            return
        try:
            request = self._complete(self._with_its_offer(request))
            admitted, order, job = await self._admit(request)
        except RejectedError as error:
            result = results.unserved(
                self._complete(request), ledger.grid, "rejected", str(error), seconds=queued.seconds
            )
            self._close(result)
            return
        except sqlite3.Error:
            raise
        except Exception:  # It would be first in the queue again after every restart.
            log.exception("admitting request %s failed", queued.id)
            self._fail(queued, INTERNAL_ERROR)
            return
        ledger.now = admitted.now
        with self._negotiations.showing(request, admitted.requested_kw) as statistics:
            await self._negotiate(queued, admitted, order, job, statistics)

    async def _admit(self, request: Request) -> tuple[Admitted, ActivationOrder | None, Job]:
        ledger = self._ledger
        assert request.method
        self._check_method(request)
        await self._rollover.make_room(request)
        order = ActivationOrder(request, *ledger.clock) if request.bids else None
        admitted = order.admitted if order else admission.admit(request, *ledger.clock)
        agents = eligibility.eligible(ledger, request, admitted.window, admitted.requested_kw)
        band = eligibility.less(
            admitted.coupling, eligibility.inheritance_kw(ledger, request, agents, admitted.slots)
        )
        return (
            admitted,
            order,
            eligibility.job_for(ledger, request, request.method, agents, admitted.window, band),
        )

    def _fail(self, queued: Queued, reason: str) -> None:
        request = queued.request.model_copy(update={"method": queued.request.method or self._settings.method})
        self._close(results.unserved(request, None, "failed", reason, seconds=queued.seconds))

    def _complete(self, request: Request) -> Request:
        grid, now = self._ledger.clock
        if self._settings.on_wall_clock and request.issued_at and request.issued_at > now:
            request = request.model_copy(update={"issued_at": now})
        return admission.complete(request, grid, now, self._settings.method)

    def _with_its_offer(self, request: Request) -> Request:
        if request.accepts is None:
            return request
        store = self._store
        return admission.accepting(request, store.result(request.accepts), store.acceptance(request.accepts))

    def _check_method(self, request: Request) -> None:
        if request.method == "central":
            raise RejectedError(
                "method central needs every site's file in one place, so a coordinator cannot run it; "
                "use `tertia dispatch --method central`"
            )

    async def _negotiate(
        self,
        queued: Queued,
        admitted: Admitted,
        order: ActivationOrder | None,
        job: Job,
        statistics: RoundStatistics,
    ) -> None:
        ledger, request, started = self._ledger, admitted.request, time.process_time()

        def accounts() -> dict[str, Any]:
            effort = Effort(
                slowest_agent_seconds=round(statistics.slowest_seconds, 4),
                coordinator_seconds=round(time.process_time() - started, 4),
                bytes_per_agent=round(
                    statistics.bytes / max([1, *(each.agents for each in statistics.history)])
                ),
            )
            incidents = statistics.incidents[:MAX_INCIDENTS]
            return {
                "rounds": statistics.rounds,
                "effort": effort,
                "incidents": incidents,
                "seconds": queued.seconds,
            }

        agreement = None
        try:
            if request.offer_only:
                dispatch = await self._negotiations.try_out(job, statistics)
                power_kw = dispatch.power_kw.sum(axis=0)
            else:
                agreement = await self._agree(order, job, statistics)
                dispatch, power_kw = agreement.dispatch, agreement.total_kw
        except MethodError as error:
            result = results.unserved(request, ledger.grid, "failed", str(error), **accounts())
            self._close(order.conclude(result) if order else result, statistics.history)
            return
        if order:  # The split reaches the ledger only with the commit.
            ledger.regrid(admitted.window.on(ledger.clock[0]))
        result = self._result(admitted, job, dispatch, power_kw, accounts())
        result = order.conclude(result) if order else result
        if agreement:
            self._book(admitted, agreement, result)
        self._close(result, statistics.history)
        if agreement:
            await self._negotiations.announce(agreement)

    async def _agree(self, order: ActivationOrder | None, job: Job, statistics: RoundStatistics) -> Agreement:
        if order is None:
            return await self._negotiations.agree(job, statistics)
        return await order.agree(
            lambda band: self._negotiations.agree(
                replace(job, coupling=band, all_or_nothing=True), statistics
            ),
            self._settings.deadline_for(job.method),
        )

    def _result(
        self, admitted: Admitted, job: Job, dispatch: Dispatch, power_kw: Floats, accounts: dict[str, Any]
    ) -> Result:
        ledger, (grid, _) = self._ledger, self._ledger.clock
        slots = grid.between(admitted.window.start, admitted.window.end)
        delivered_kw, around = rebound.separate(grid, admitted.window, job.window, power_kw)
        delivered_kw = delivered_kw + eligibility.inheritance_kw(ledger, admitted.request, job.agents, slots)
        if dispatch.gap_bound_eur is not None and np.isfinite(dispatch.gap_bound_eur):
            accounts["gap_bound_eur"] = float(dispatch.gap_bound_eur)
        sites = len(ledger.members)
        return results.served(admitted, delivered_kw, sites, dispatch.reason, rebound=around, **accounts)

    def _book(self, admitted: Admitted, agreement: Agreement, result: Result) -> None:
        ledger, job, delivered_kw = self._ledger, agreement.job, np.array(result.delivered_kw)
        requested_kw, cause = admitted.requested_kw, agreement.dispatch.reason
        if result.bids:
            requested_kw, cause = job.coupling.knots_kw.mean(axis=1), result.reason
        prices = -admitted.coupling.slopes_eur_per_mwh[:, 0]
        commitment = Commitment(result, requested_kw, prices, delivered_kw, cause)
        eligibility.inherit(ledger, commitment, job.agents)
        slots = ledger.clock[0].between(job.window.start, job.window.end)
        ledger.commit(commitment, agreement.negotiation, slots, agreement.power_kw)
        shortfall_kwh = results.shortfall_kwh(admitted.coupling, delivered_kw, len(ledger.members))
        self._counters.shortfall_kwh += shortfall_kwh

    def _close(self, result: Result, history: list[Round] | None = None) -> None:
        self._store.save(self._ledger, result, history)
        counters = self._counters
        counters.results[result.status] = counters.results.get(result.status, 0) + 1
        counters.relaxed_rounds += result.rounds.relaxed
        counters.exact_rounds += result.rounds.exact
        counters.seconds += result.seconds
        log.info(
            "request %s is %s%s", result.id, result.status, f": {result.reason}" if result.reason else ""
        )
