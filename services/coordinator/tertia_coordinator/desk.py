"""Serving a request, and keeping to it when an agent drops out."""

import logging
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tertia_coordinator import admission
from tertia_coordinator.admission import RejectedError
from tertia_coordinator.bus_pool import Tally
from tertia_coordinator.coupling import Coupling
from tertia_coordinator.ledger import MAX_INCIDENTS, Commitment, Ledger
from tertia_coordinator.methods import METHODS
from tertia_coordinator.negotiation import Job, Negotiations
from tertia_coordinator.pool import MethodError
from tertia_coordinator.settings import CoordinatorSettings
from tertia_coordinator.store import Queued, Store
from tertia_coordinator.views import Counters
from tertia_shared.activation import Effort, Incident, Request, Result, Round
from tertia_shared.arrays import Floats
from tertia_shared.questions import Window

log = logging.getLogger(__name__)

_COVER_METHOD = "pricing"


@dataclass
class Live:
    """The request that is being negotiated."""

    id: str
    request: Request
    requested_kw: list[float]
    tally: Tally = field(default_factory=Tally)
    started: float = field(default_factory=time.monotonic)


class Desk:
    def __init__(
        self,
        ledger: Ledger,
        store: Store,
        negotiations: Negotiations,
        settings: CoordinatorSettings,
        counters: Counters,
    ) -> None:
        self._ledger, self._store, self._negotiations = ledger, store, negotiations
        self._settings, self._counters = settings, counters
        self.live: Live | None = None

    async def serve(self, queued: Queued) -> None:
        """Give the request its result."""
        ledger, method = self._ledger, queued.request.method or self._settings.method
        if ledger.grid is None:
            request = queued.request.model_copy(update={"method": method})
            reason = "no agent has joined the pool"
            self._close(admission.unserved(request, None, "failed", reason, seconds=queued.seconds))
            return
        grid, now = ledger.clock
        request = admission.complete(queued.request, grid, now, method)
        try:
            if method not in METHODS:
                raise RejectedError(
                    f"method {method} needs every site's file in one place, so a coordinator cannot run it; "
                    f"use `tertia dispatch --method {method}`"
                )
            admitted = admission.admit(request, grid, now)
        except RejectedError as error:
            self._close(admission.unserved(request, grid, "rejected", str(error), seconds=queued.seconds))
            return
        ledger.now = admitted.now
        self.live = Live(queued.id, request, admission.rounded(admitted.requested_kw))
        try:
            await self._negotiate(
                queued, admitted, Job(queued.id, method, admitted.window, admitted.coupling)
            )
        finally:
            self.live = None

    async def _negotiate(self, queued: Queued, admitted: admission.Admitted, job: Job) -> None:
        assert self.live
        ledger, tally, started = self._ledger, self.live.tally, time.process_time()

        def accounts() -> dict[str, Any]:
            effort = Effort(
                slowest_agent_seconds=round(tally.slowest_seconds, 4),
                coordinator_seconds=round(time.process_time() - started, 4),
                bytes_per_agent=round(tally.bytes / max([1, *(each.agents for each in tally.history)])),
            )
            incidents = self._left_out(tally)[:MAX_INCIDENTS]
            return {
                "rounds": tally.rounds,
                "effort": effort,
                "incidents": incidents,
                "seconds": queued.seconds,
            }

        try:
            agreement = await self._negotiations.agree(job, tally)
        except MethodError as error:
            result = admission.unserved(admitted.request, ledger.grid, "failed", str(error), **accounts())
            self._close(result, tally.history)
            return
        delivered_kw: Floats = np.sum(list(agreement.power_kw.values()), axis=0)
        cause, sites = agreement.dispatch.reason, len(ledger.members)
        bound = agreement.dispatch.gap_bound_eur
        bound = float(bound) if bound is not None and np.isfinite(bound) else None
        result = admission.served(admitted, delivered_kw, sites, cause, gap_bound_eur=bound, **accounts())
        commitment = Commitment(result, {}, delivered_kw, cause)
        ledger.commit(commitment, agreement.negotiation, admitted.slots, agreement.power_kw)
        self._close(result, tally.history)
        self._counters.shortfall_kwh += self._shortfall_kwh(admitted.coupling, delivered_kw)
        await self._negotiations.announce(agreement)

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

    def _left_out(self, tally: Tally) -> list[Incident]:
        self._counters.agents_left_out += len(tally.left_out)
        return [Incident(kind="left_out", agent=agent, detail=why) for agent, why in tally.left_out.items()]

    def _shortfall_kwh(self, band: Coupling, delivered_kw: Floats) -> float:
        return float(np.abs(admission.missed_kw(band, delivered_kw, len(self._ledger.members))) @ band.hours)

    async def settle(self, commitment: Commitment) -> None:
        """Dispatch again what the remaining slots of a commitment lack, and amend its result."""
        ledger, result = self._ledger, commitment.result
        commitment.unsettled = False
        grid, now = ledger.clock
        slots, promise = commitment.slots(grid), commitment.promise(grid)
        free_from = admission.free_from(grid, now)
        past = max(0, grid.slot_from(free_from) - slots.start)
        delivered_kw = commitment.delivered_kw
        if not admission.missed_kw(promise, delivered_kw, len(ledger.members))[past:].any():
            self._amend(commitment)
            return
        lacking = Coupling(
            promise.hours[past:],
            (promise.knots_kw - delivered_kw[:, None])[past:],
            promise.slopes_eur_per_mwh[past:],
        )
        rest = slice(slots.start + past, slots.stop)
        window = Window(free_from=free_from, start=grid.edges[rest.start], end=grid.edges[rest.stop])
        assert result.request
        self.live = Live(result.id, result.request, admission.rounded(lacking.least_kw))
        try:
            await self._cover(
                commitment, Job(result.id, _COVER_METHOD, window, lacking), rest, self.live.tally
            )
        finally:
            self.live = None

    async def _cover(self, commitment: Commitment, job: Job, slots: slice, tally: Tally) -> None:
        lacking = f"up to {np.abs(job.coupling.least_kw).max():,.6g} kW"
        agreement = None
        try:
            agreement = await self._negotiations.agree(job, tally)
        except MethodError as error:
            detail = f"{lacking} could not be covered: {error}"
        else:
            self._ledger.commit(commitment, agreement.negotiation, slots, agreement.power_kw)
            detail = f"{len(agreement.power_kw)} agents were asked for {lacking}"
            if agreement.dispatch.reason:
                detail += f": {agreement.dispatch.reason}"
        self._counters.redispatches += 1
        commitment.news += self._left_out(tally)
        commitment.news.append(Incident(kind="dispatched_again", detail=detail, start=job.window.start))
        self._amend(commitment)
        if agreement:
            await self._negotiations.announce(agreement)

    def _amend(self, commitment: Commitment) -> None:
        ledger, before = self._ledger, commitment.result
        ledger.changed_commitments.add(before.id)
        if not commitment.news:
            self._store.save(ledger)
            return
        band, delivered_kw = commitment.band(ledger.clock[0]), commitment.delivered_kw
        cause = commitment.cause
        if admission.missed_kw(commitment.promise(ledger.clock[0]), delivered_kw, len(ledger.members)).any():
            cause = "agents dropped out after the commit, and the others could not make up for all of it"
        status, reason = admission.verdict(band, delivered_kw, len(ledger.members), cause)
        changes = {
            "status": status,
            "reason": reason,
            "delivered_kw": admission.rounded(delivered_kw),
            "gap_bound_eur": None,
            "incidents": [*before.incidents, *commitment.news][-MAX_INCIDENTS:],
            "revision": before.revision + 1,
        }
        commitment.result, commitment.news = before.model_copy(update=changes), []
        self._store.save(ledger, commitment.result)
        worse = self._shortfall_kwh(band, delivered_kw) - self._shortfall_kwh(
            band, np.array(before.delivered_kw)
        )
        self._counters.shortfall_kwh += max(0.0, worse)
        log.info("request %s is amended, and %s", before.id, status)
