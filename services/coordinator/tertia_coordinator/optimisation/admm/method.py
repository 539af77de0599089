"""Algorithm 2's loop, run on the relaxations, then on the MILPs, then with their switches held."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tertia_coordinator.optimisation.admm.iteration import VARIANTS, Iterate, Iteration
from tertia_coordinator.optimisation.admm.landing import Landing
from tertia_coordinator.optimisation.coupling import SLACK_KW, Coupling
from tertia_coordinator.optimisation.pool import NO_PATTERN, Dispatch, MethodError, Pool
from tertia_shared.core.arrays import Floats
from tertia_shared.protocol.questions import Mode, Question

MOST_ITERATIONS: dict[Mode, int] = {"relaxed": 200, "held": 40}
"""k_max."""
KEPT_TIME: dict[Mode, float] = {"relaxed": 0.6, "exact": 0.35, "held": 0.15}
"""CT_max: the share of the time that each stage leaves to those after it."""
BATCH, BATCHES = 0.4, 7
"""The share of the sites with fractions that solve their MILPs next, and how often before all do."""
BETWEEN_BATCHES, SETTLED = 8, 0.01
"""The others get so many iterations to bring the residual back to this share of the request."""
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
    try:
        return await _solve(pool, coupling, variant, observe)
    except MethodError:
        if not coupling.is_centred or pool.seconds_left() <= 0:
            raise
    # A centre that lumpy sites cannot meet drives the price off, although the band may be within reach.
    return await _solve(pool, coupling.uncentred(), variant, observe)


async def _solve(
    pool: Pool, coupling: Coupling, variant: str, observe: Callable[[Iterate], None]
) -> Dispatch:
    run = _Run(Iteration(pool, coupling, VARIANTS[variant]), observe)
    await run.check_reach("relaxed", coupling.least_kw)
    await run.iterate("relaxed")
    price = run.iteration.price
    last = await run.set_switches()
    if not last.converged:
        last = await run.iterate("held") or last
    dispatch = await Landing(run.iteration, price).land()
    if not last.converged:
        # The price rose against switches that could not follow. With the new ones, it can be found again.
        run.iteration.restart(dispatch, price)
        if await run.iterate("held"):
            polished = await Landing(run.iteration, price).land(with_turns=False)
            if run.iteration.recent[-1].converged and run.iteration.coupling.allows(
                polished.power_kw.sum(axis=0)
            ):
                dispatch = polished
            elif dispatch.power_kw[~pool.present].any():
                dispatch = await Landing(run.iteration, price).land()
    total = dispatch.power_kw.sum(axis=0)
    if coupling.allows(total):
        return dispatch
    if run.share < 1 and coupling.eased(0).allows(total):
        target = run.iteration.coupling
        found = (
            "is near the largest share" if target.allows(total) else "is what admm found before it stopped"
        )
        return replace(dispatch, reason=f"the request is out of reach, and this {found}")
    cause = "ran out of time" if run.is_late("held") else "stalled"
    raise MethodError(
        f"admm {cause} {np.abs(coupling.miss_kw(total)).max():,.4g} kW outside the band; try pricing"
    )


class _Run:
    """Drives the iteration for one request: it watches the time, and scales down what is out of reach."""

    def __init__(self, iteration: Iteration, observe: Callable[[Iterate], None]) -> None:
        self.iteration, self._observe = iteration, observe
        self._pool, self._request = iteration.pool, iteration.coupling
        self._seconds, self._round_seconds = self._pool.seconds_left(), 0.0
        self.share = 1.0
        """How much of the request is aimed at."""

    def is_late(self, mode: Mode) -> bool:
        return self._pool.seconds_left() - self._round_seconds < KEPT_TIME[mode] * self._seconds

    async def _step(self, modes: Sequence[Mode]) -> Iterate:
        if not self._pool.present.any():
            raise MethodError("no agent is left")
        began = time.monotonic()
        iterate = await self.iteration.step(modes)
        self._round_seconds = 0.0 if "exact" in modes else time.monotonic() - began
        self._observe(iterate)
        return iterate

    async def iterate(self, mode: Mode) -> Iterate | None:
        """Step until both residuals are small. Returns the last iterate, if there was time for any."""
        latest, best, idle, earlier = None, np.inf, 0, self.iteration.price
        for _ in range(MOST_ITERATIONS[mode]):
            if self.is_late(mode) or (latest and latest.converged):
                break
            latest = await self._step([mode] * len(self._pool.present))
            best, idle = (latest.primal, 0) if latest.primal < STALL_GAIN * best else (best, idle + 1)
            if idle >= STALL_ITERATIONS:
                # Where no price clears the request, the price runs off in the direction that shows why.
                price = self.iteration.price
                directions = price - self.iteration.opening, price - earlier
                best, idle, earlier = latest.primal, 0, price
                if not all([await self.check_reach(mode, each) for each in directions]) and mode == "held":
                    break
        return latest

    async def set_switches(self) -> Iterate:
        """Sites solve their MILPs batch by batch and hold the result, while the rest make up for it.

        If all did so at once, sites that are alike would all round the same way, again and again.
        """
        order = np.random.default_rng(0).permutation(len(self._pool.present))
        modes: list[Mode] = ["relaxed"] * len(order)
        for _ in range(BATCHES):
            fractional = order[self.iteration.pattern[order] == NO_PATTERN].tolist()
            if not fractional or self.is_late("exact"):
                break
            batch = set(fractional[: math.ceil(BATCH * len(fractional))])
            latest = await self._step(["exact" if row in batch else mode for row, mode in enumerate(modes)])
            modes = ["held" if row in batch else mode for row, mode in enumerate(modes)]
            for _ in range(BETWEEN_BATCHES):
                if latest.primal > SETTLED and not self.is_late("exact"):
                    latest = await self._step(modes)
        return await self._step(["exact" if mode == "relaxed" else mode for mode in modes])

    async def check_reach(self, mode: Mode, direction: Floats) -> bool:
        """Whether the pool can go far enough in this direction. If not, no price will help.

        On the relaxations that is a proof, and bounds the share that can be held: the target is cut to it.
        """
        iteration, target = self.iteration, self.iteration.coupling
        direction = direction * np.isfinite(np.where(direction > 0, target.lower_kw, target.upper_kw))
        if not direction.any():
            return True
        direction = direction / np.abs(direction).max()
        price = (REACH_EUR_PER_MWH * direction * target.eur_per_kw.max() / target.eur_per_kw).tolist()
        holds = iteration.pattern if mode == "held" else np.zeros_like(iteration.pattern)
        questions = {
            row: Question(mode=mode, price_eur_per_mwh=price, reach=True, hold=int(holds[row]))
            for row in np.flatnonzero(self._pool.present).tolist()
        }
        if not questions:
            raise MethodError("no agent is left")
        reached = direction @ (await self._pool.ask(questions)).power_kw.sum(axis=0)

        def needed(coupling: Coupling) -> float:
            edge = np.where(direction > 0, coupling.lower_kw, np.where(direction < 0, coupling.upper_kw, 0.0))
            return float(direction @ edge)

        if reached >= needed(target) - SLACK_KW:
            return True
        nothing, everything = needed(self._request.eased(0)), needed(self._request)
        if mode == "relaxed" and everything > nothing:
            self.share = max((reached - nothing) / (everything - nothing), 0.0) * (1 - REACH_MARGIN)
            iteration.coupling = self._request.eased(self.share)
        return False
