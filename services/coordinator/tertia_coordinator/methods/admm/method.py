"""Algorithm 2's loop, run on the relaxations, on the MILPs, and with their switches held."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tertia_coordinator.coupling import SLACK_KW, Coupling
from tertia_coordinator.methods.admm.iteration import VARIANTS, Iterate, Iteration
from tertia_coordinator.methods.admm.landing import Landing
from tertia_coordinator.pool import Dispatch, MethodError, Pool
from tertia_shared.questions import Mode, Question

log = logging.getLogger(__name__)

MOST_ITERATIONS: dict[Mode, int] = {"relaxed": 200, "exact": 3, "held": 60}
"""k_max."""
KEPT_TIME: dict[Mode, float] = {"relaxed": 0.5, "exact": 0.3, "held": 0.15}
"""CT_max: the share of the time that each stage leaves to those after it."""
STALL_ITERATIONS, STALL_GAIN = 8, 0.9
REACH_MARGIN = 0.005
"""A request that is out of reach is cut to this much below the bound, where a finite price clears it."""
REACH_EUR_PER_MWH = 1e4


async def admm(
    pool: Pool,
    coupling: Coupling,
    variant: str = "two-step",
    observe: Callable[[Iterate], None] = lambda iterate: None,
) -> Dispatch:
    run = _Run(Iteration(pool, coupling, VARIANTS[variant]), observe)
    await run.check_reach("relaxed")
    await run.iterate("relaxed")
    last = min(await run.iterate("exact"), key=lambda iterate: (not iterate.converged, iterate.primal))
    price = last.price
    if not last.converged:
        run.iteration.resume(last)
        last = (await run.iterate("held") or [last])[-1]
    if last.converged:
        price = last.price  # otherwise it rose against switches that could not follow, and says nothing
    else:
        log.warning("admm stopped short of convergence, so its plan may cost more than it need")
    dispatch = await Landing(run.iteration, last, price).land()
    total = dispatch.power_kw.sum(axis=0)
    if coupling.allows(total):
        return dispatch
    if run.share < 1 and coupling.eased(0).allows(total):
        aim = run.iteration.coupling
        found = "is near the largest share" if aim.allows(total) else "is what admm found before it stopped"
        return replace(dispatch, reason=f"the request is out of reach, and this {found}")
    cause = "ran out of time" if run.is_late("held") else "stalled"
    raise MethodError(
        f"admm {cause} {np.abs(coupling.miss_kw(total)).max():,.4g} kW outside the band; try pricing"
    )


class _Run:
    def __init__(self, iteration: Iteration, observe: Callable[[Iterate], None]) -> None:
        self.iteration, self._observe = iteration, observe
        self._pool, self._request = iteration.pool, iteration.coupling
        self._seconds, self._round_seconds = self._pool.seconds_left(), 0.0
        self.share = 1.0
        """How much of the request is aimed at."""

    def is_late(self, mode: Mode) -> bool:
        return self._pool.seconds_left() - self._round_seconds < KEPT_TIME[mode] * self._seconds

    async def iterate(self, mode: Mode) -> list[Iterate]:
        """Step until both residuals are small. Whatever the time, the sites solve their MILPs once."""
        iterates: list[Iterate] = []
        best, idle = np.inf, 0
        while len(iterates) < MOST_ITERATIONS[mode]:
            if self.is_late(mode) and (iterates or mode != "exact"):
                break
            began = time.monotonic()
            iterates.append(latest := await self.iteration.step(mode))
            self._round_seconds = time.monotonic() - began
            self._observe(latest)
            if latest.converged:
                break
            best, idle = (latest.primal, 0) if latest.primal < STALL_GAIN * best else (best, idle + 1)
            if idle >= STALL_ITERATIONS:
                best, idle = latest.primal, 0
                if not await self.check_reach(mode) and mode == "held":
                    break
        return iterates

    async def check_reach(self, mode: Mode) -> bool:
        """Whether the pool can go far enough in the direction that is missing. If not, no price will help.

        On the relaxations that is a proof, and it bounds the share that can be held: the aim is cut to it.
        """
        iteration, aim = self.iteration, self.iteration.coupling
        missing = -aim.miss_kw(iteration.power_kw.sum(axis=0))
        if np.abs(missing).max() <= SLACK_KW:
            return True
        price = (
            REACH_EUR_PER_MWH * aim.eur_per_kw.max() * missing / np.abs(missing).max() / aim.eur_per_kw
        ).tolist()
        holds = iteration.pattern if mode == "held" else np.zeros_like(iteration.pattern)
        questions = {
            row: Question(mode=mode, price_eur_per_mwh=price, reach=True, hold=int(holds[row]))
            for row in np.flatnonzero(self._pool.present).tolist()
        }
        if not questions:
            raise MethodError("no agent is left")
        reached = missing @ (await self._pool.ask(questions)).power_kw.sum(axis=0)

        def needed(coupling: Coupling) -> float:
            edge = np.where(missing > 0, coupling.lower_kw, np.where(missing < 0, coupling.upper_kw, 0.0))
            return float(missing @ edge)

        if reached >= needed(aim) - SLACK_KW * np.abs(missing).max():
            return True
        nothing, everything = needed(self._request.eased(0)), needed(self._request)
        if mode == "relaxed" and everything > nothing:
            self.share = max((reached - nothing) / (everything - nothing), 0.0) * (1 - REACH_MARGIN)
            iteration.coupling = self._request.eased(self.share)
        return False
