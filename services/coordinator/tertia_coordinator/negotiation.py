"""From a coupling to prepared schedules: run a method, and run it again without those who then fail."""

import asyncio
import logging
import time
from dataclasses import dataclass
from typing import Literal

from tertia_coordinator.bus_pool import BusPool, Tally, Terms
from tertia_coordinator.coupling import Coupling
from tertia_coordinator.leadership import Leadership
from tertia_coordinator.ledger import Member
from tertia_coordinator.link import Link
from tertia_coordinator.methods import METHODS
from tertia_coordinator.pool import Dispatch, MethodError
from tertia_coordinator.roster import Roster
from tertia_coordinator.settings import CoordinatorSettings
from tertia_coordinator.store import Store
from tertia_shared.arrays import Floats
from tertia_shared.messages import Abort, Commit
from tertia_shared.questions import Window

log = logging.getLogger(__name__)

_ATTEMPTS = 5
_METHOD_SHARE = 0.9
"""Of the deadline. The rest is for preparing."""
_RETRY_SHARE = 0.25
"""A further attempt gets at least this much of the deadline."""


@dataclass(frozen=True)
class Job:
    request: str
    method: str
    window: Window
    coupling: Coupling


@dataclass(frozen=True)
class Agreement:
    """Schedules that are prepared. Store the decision before anything is awaited, then `announce` it."""

    request: str
    negotiation: int
    power_kw: dict[str, Floats]
    dispatch: Dispatch


class Negotiations:
    """One at a time."""

    def __init__(
        self, roster: Roster, link: Link, store: Store, leadership: Leadership, settings: CoordinatorSettings
    ) -> None:
        self._roster, self._link, self._store = roster, link, store
        self._leadership, self._settings = leadership, settings
        self.pool: BusPool | None = None
        """Where the agents' replies go."""
        self.stage: Literal["negotiating", "preparing"] = "negotiating"

    async def agree(self, job: Job, tally: Tally) -> Agreement:
        """Raises `MethodError` if there is no agreement, and then nothing has changed."""
        allowed = self._settings.deadline_for(job.method)
        deadline = time.monotonic() + _METHOD_SHARE * allowed
        for _ in range(_ATTEMPTS):
            members = [member for member in self._roster.present() if member.id not in tally.left_out]
            if not members:
                raise MethodError("no agent is left to serve it" if tally.left_out else "no agent is present")
            deadline = max(deadline, time.monotonic() + _RETRY_SHARE * allowed)
            terms = Terms(
                job.request, self._store.next_negotiation(), job.window, job.coupling.slots, deadline
            )
            self.pool = pool = BusPool(members, terms, self._link, self._settings, tally)
            self._roster.undecided = terms.negotiation
            agreement = None
            try:
                agreement = await self._attempt(job, pool, members, allowed)
            finally:
                self.pool = self._roster.undecided = None
                for agent in tally.left_out.keys() & set(pool.ids):
                    self._roster.doubt(agent)
                if agreement is None:
                    abort = Abort(epoch=self._link.epoch, request=job.request, negotiation=terms.negotiation)
                    await self._link.broadcast(abort)
            if agreement:
                return agreement
        raise MethodError(f"agents failed to prepare their schedules in each of {_ATTEMPTS} attempts")

    async def _attempt(
        self, job: Job, pool: BusPool, members: list[Member], allowed: float
    ) -> Agreement | None:
        self.stage = "negotiating"
        dispatch = await self._run_method(job, pool, allowed)
        self.stage = "preparing"
        counted_on = pool.present | dispatch.power_kw.any(axis=1)
        prepared = await pool.prepare(dispatch)
        await self._leadership.confirm()
        for member, revision in zip(members, pool.revisions, strict=True):
            if member.lost or member.revision != revision:
                pool.give_up(member.id, "it was lost" if member.lost else "its plan changed")
        # The commit is a broadcast, so everyone who may have prepared must be part of it.
        if (counted_on & ~pool.present).any() or not prepared:
            return None
        return Agreement(job.request, pool.terms.negotiation, prepared, dispatch)

    async def _run_method(self, job: Job, pool: BusPool, allowed: float) -> Dispatch:
        overdue = pool.seconds_left() + allowed + self._settings.agent_timeout_seconds
        try:
            async with asyncio.timeout(overdue):
                return await METHODS[job.method](pool, job.coupling)
        except TimeoutError:
            raise MethodError(f"the deadline of {allowed:g} s passed") from None
        except MethodError:
            raise
        except Exception as error:
            log.exception("%s failed on request %s", job.method, job.request)
            raise MethodError(
                f"{job.method} failed with an internal error; see the coordinator's log"
            ) from error

    async def announce(self, agreement: Agreement) -> None:
        self._roster.await_commit(agreement.power_kw)
        await self._link.broadcast(
            Commit(epoch=self._link.epoch, request=agreement.request, negotiation=agreement.negotiation)
        )
