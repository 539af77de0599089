"""One pass of Algorithm 2: the sites' update, then the penalty's and the price's.

The price is the paper's λ, in € per kW and slot. Site i minimises its cost and

    −price · x + ρ/2 ‖x − xᵢ + r‖² + P/2 ‖x − xᵢ‖²,

where xᵢ is its last answer and r the pool's residual. But for a constant, that is the price less ρ r,
with a pull of weight ρ + P toward xᵢ. So a site is told nothing about the others but a price.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.optimisation.pool import Dispatch, MethodError, Pool
from tertia_shared.core.arrays import Bools, Floats, Ints
from tertia_shared.protocol.questions import Mode, Pull, Question


@dataclass(frozen=True)
class Variant:
    """Which of the paper's additions to regular ADMM are switched on."""

    fast: bool = False
    """ρ follows (7) while the residual is large."""
    proximal: bool = False
    """The term P."""
    controlled: bool = False
    """The integral and derivative terms of (9)."""


VARIANTS = {
    "regular": Variant(),
    "fast": Variant(fast=True),
    "pj": Variant(proximal=True),
    "fast-pj": Variant(fast=True, proximal=True),
    "two-step": Variant(fast=True, proximal=True, controlled=True),
}

DAMPING = 1.5
"""γ."""
INCREASE, DECREASE, IMBALANCE = 1.5, 2.0, 2.0
"""τ_incr, τ_decr and μ of (7)."""
SOFT_BELOW = 0.05
"""The share of the request at which the soft update takes over."""
FIRST_STEP_EUR_PER_MWH = 5.0
"""ρ⁽⁰⁾ times the request: the paper's 10⁻⁴ for 50 kWh, at any size."""
INTEGRAL, DERIVATIVE = 2.0, -0.005
"""Kⁱ and Kᵈ of (9), over ρ: the paper's ratios."""
STIFFNESS = 0.15
"""P is such that a typical site's whole answer costs this share of the price, if made in one step."""
SOFT_GAIN, FAST_GAIN = 0.7, 2.0
"""ρ times the number of sites that move, over P. If all follow freely, the loop is stable below 4/(2 + γ)."""
PLATEAU = 0.1
"""A residual that changes by less than this share of itself is on a plateau."""
PRIMAL_TOLERANCE, DUAL_TOLERANCE = 2e-3, 2e-3
"""ε_pri as a share of the request, and ε_dual as a share of the price."""
RESOLUTION_KW = 2e-3
"""Sites follow a pull in steps of about a watt."""
MOST_EUR_PER_MWH = 1e7
REMEMBERED = 6


@dataclass(frozen=True)
class Iterate:
    """The profiles, price and residuals after one round, from which convergence is judged."""

    modes: frozenset[Mode]
    power_kw: Floats
    """Agents × slots."""
    pattern: Ints
    price: Floats
    primal: float
    """‖r‖, as a share of the request."""
    dual: float
    """How far the sites' marginal costs still are from the price, as a share of it."""
    converged: bool


class Iteration:
    """The state of ADMM between rounds: it asks the sites, then updates the price and ρ."""

    def __init__(self, pool: Pool, coupling: Coupling, variant: Variant) -> None:
        self.pool, self.coupling, self._variant = pool, coupling, variant
        self.recent: deque[Iterate] = deque(maxlen=REMEMBERED)
        self.opening = -coupling.slopes_eur_per_mwh.mean(axis=1) * coupling.eur_per_kw
        self.price = self.opening
        self.power_kw = np.zeros((len(pool.present), coupling.slots))
        self.pattern = np.zeros(len(pool.present), dtype=np.int64)
        self._residual = self._accumulated = np.zeros(coupling.slots)
        self._first_rho = self._rho = self._proximal = self._movers = 0.0

    @property
    def level(self) -> float:
        """The size of the price, which sets the scale of P and of the dual residual."""
        least = FIRST_STEP_EUR_PER_MWH * self.coupling.eur_per_kw.max()
        return float(max(norm(self.price), norm(self.price - self.opening), least))

    def restart(self, dispatch: Dispatch, price: Floats) -> None:
        self.power_kw, self.pattern, self.price = dispatch.power_kw, dispatch.hold, price
        self._residual = self._accumulated = np.zeros(self.coupling.slots)
        self._rho = self._first_rho
        self._tune(self._residual, self._residual, np.ones_like(self.power_kw), soft=True)

    async def step(self, modes: Sequence[Mode]) -> Iterate:
        """Each agent answers in its own mode."""
        before, asked_at = self.power_kw, self.price
        answers = await self.pool.ask(self._questions(modes))
        if not self.pool.present.any():
            raise MethodError("no agent is left")
        self.power_kw, self.pattern = answers.power_kw, answers.pattern
        moves, weight = self.power_kw - before, self._rho + self._proximal
        if not self._rho:
            first_miss = norm(self.coupling.miss_kw(self.power_kw.sum(axis=0)))
            step = FIRST_STEP_EUR_PER_MWH * norm(self.coupling.eur_per_kw[self._constrained()])
            self._first_rho = self._rho = float(step / max(self._size_kw(), first_miss))
        residual, at_knot = self._residual_at(self.price)
        primal = float(norm(residual)) / self._size_kw()
        moved = norm(moves, axis=1).sum() / max(norm(self.power_kw, axis=1).sum(), self._site_kw())
        dual = float(weight * moved * self._site_kw() / self.level)
        is_met = primal <= PRIMAL_TOLERANCE or np.abs(residual).max() <= RESOLUTION_KW
        converged = bool(is_met and dual <= DUAL_TOLERANCE)
        self._update(residual, at_knot, moves, soft=primal <= SOFT_BELOW)
        self.recent.append(
            Iterate(frozenset(modes), self.power_kw, self.pattern, asked_at, primal, dual, converged)
        )
        return self.recent[-1]

    def _questions(self, modes: Sequence[Mode]) -> dict[int, Question]:
        weight = self._rho + self._proximal  # zero at first, where x⁽⁰⁾ is each site's own best
        price = self.price - self._rho * self._residual_at(self.price)[0] if weight else self.price
        prices, targets = (price / self.coupling.eur_per_kw).tolist(), self.power_kw.tolist()
        return {
            row: Question(
                mode=modes[row],
                price_eur_per_mwh=prices,
                hold=int(self.pattern[row]) if modes[row] == "held" else 0,
                pull=Pull(target_kw=targets[row], weight_eur_per_kw2=weight) if weight else None,
            )
            for row in np.flatnonzero(self.pool.present).tolist()
        }

    def _residual_at(self, price: Floats) -> tuple[Floats, Bools]:
        """(8b), against the profile that the coupling prefers; and where that lies on one of its knots.

        The paper's request is one fixed profile. Here the coupling is a block of its own, which takes
        its proximal step after the sites have taken theirs.
        """
        coupling, total = self.coupling, self.power_kw.sum(axis=0)
        rates = price[:, None] + coupling.slopes_eur_per_mwh * coupling.eur_per_kw[:, None]
        on_segments = np.minimum(total[:, None] - rates / self._rho, coupling.knots_kw[:, 1:])
        wanted = np.maximum(coupling.lower_kw, on_segments.max(axis=1))
        return total - wanted, (wanted[:, None] == coupling.knots_kw).any(axis=1)

    def _update(self, residual: Floats, at_knot: Bools, moves: Floats, soft: bool) -> None:
        """Steps 10 to 15."""
        change, rho = residual - self._residual, self._rho
        self._tune(residual, change, moves, soft)
        push = DAMPING * residual
        if soft and self._variant.controlled:
            # The sum carries the price over a plateau. Anywhere else it would only wind up.
            on_plateau = at_knot & (np.abs(change) <= PLATEAU * np.abs(residual))
            self._accumulated = np.where(on_plateau, self._accumulated + residual, 0.0)
            push = push + INTEGRAL * self._accumulated + DERIVATIVE * change
        else:
            self._accumulated = np.zeros(len(residual))
        # Between two knots the price is the coupling's slope, which one plain step reaches.
        price = self.price - np.where(at_knot, self._rho * push, rho * residual)
        most = MOST_EUR_PER_MWH * self.coupling.eur_per_kw
        self.price, self._residual = np.clip(price, -most, most), residual

    def _tune(self, residual: Floats, change: Floats, moves: Floats, soft: bool) -> None:
        soft_rho, most_rho = self._first_rho, MOST_EUR_PER_MWH * self._first_rho / FIRST_STEP_EUR_PER_MWH
        if self._variant.proximal:
            # Only the sites that move answer a change of price, so only they can make it overshoot.
            moving = (np.abs(moves) > RESOLUTION_KW / 10).sum(axis=0).max()
            self._movers = max(moving, 0.7 * self._movers, self.pool.present.sum() / 10, 1.0)
            self._proximal = STIFFNESS * self.level / self._site_kw()
            soft_rho, most_rho = (gain * self._proximal / self._movers for gain in (SOFT_GAIN, FAST_GAIN))
        if not self._variant.fast:
            return
        if soft:
            self._rho = soft_rho
        elif norm(residual) > IMBALANCE * norm(change):
            self._rho *= INCREASE
        elif norm(change) > IMBALANCE * norm(residual) or residual @ self._residual < 0:
            self._rho /= DECREASE
        self._rho = min(self._rho, most_rho)

    def _constrained(self) -> Bools:
        """The paper's T±: the slots that the request is about."""
        asked: Bools = self.coupling.least_kw != 0
        return asked if asked.any() else ~asked

    def _size_kw(self) -> float:
        """‖FR‖. A coupling that asks for nothing is measured by what the sites do."""
        return float(norm(self.coupling.least_kw)) or max(
            float(norm(self.power_kw.sum(axis=0))), self._site_kw()
        )

    def _site_kw(self) -> float:
        """The size of a typical answer, among the sites that take part."""
        sizes = norm(self.power_kw, axis=1)
        share = norm(self.coupling.least_kw) / max(self.pool.present.sum(), 1)
        return float(max(sizes @ sizes / max(sizes.sum(), RESOLUTION_KW), share, 10 * RESOLUTION_KW))
