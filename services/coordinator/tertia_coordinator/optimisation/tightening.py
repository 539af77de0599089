"""Dual subgradient steps with cautious tightening: La Bella 2021, Algorithm 1.

Both sides of the band are rows of the coupling constraint, so the multipliers, violations and
tightening have two rows: the lower side, then the upper. Multipliers are in € per kW and slot.
"""

import numpy as np

from tertia_coordinator.optimisation.coupling import SLACK_KW, Coupling
from tertia_coordinator.optimisation.pool import Answers, Dispatch, MethodError, Pool
from tertia_shared.core.arrays import Floats
from tertia_shared.protocol.questions import Question

STEP_SIZE = 0.0035
"""α₁ of (30), times the number of prosumers."""
STEP_DECAY = 0.51
"""α₂ of (30)."""
RECENT = 8
"""w, the number of iterates that step 14 looks back on."""
SETTLED_EUR_PER_KW = 0.004
"""The multipliers have converged when the means of the last two runs of w iterates are this close."""
WIDENING = 2.0
LEAST_WIDENED_TOLERANCE = 0.01


async def tightening(pool: Pool, coupling: Coupling) -> Dispatch:
    if coupling.slopes_eur_per_mwh.shape[1] > 1 or not np.isfinite(coupling.knots_kw).all():
        raise MethodError("tightening serves only a band in every slot; use pricing")
    middle, margin = coupling.knots_kw.mean(axis=1), (coupling.upper_kw - coupling.lower_kw) / 2
    size = np.where(middle != 0, np.abs(middle), max(np.abs(middle).max(), 1.0))
    band, reason = coupling, None
    while (answers := await _algorithm_1(pool, band)) is None:
        margin = np.maximum(WIDENING * margin, LEAST_WIDENED_TOLERANCE * size)
        band = coupling.with_limits(middle - margin, middle + margin)
        reason = (
            f"the tightening outgrew the band, so the tolerance was widened to {(margin / size).max():.0%}"
        )
    hold = np.full(len(pool.present), answers.round)
    return Dispatch(answers.power_kw, hold, reason=reason)


async def _algorithm_1(pool: Pool, band: Coupling) -> Answers | None:
    """Return the first feasible answers, or None once the tightening breaks (32)."""
    multipliers, tightened_kw = np.zeros((2, band.slots)), np.zeros((2, band.slots))
    while (tightened_kw.sum(axis=0) <= band.upper_kw - band.lower_kw).all():
        iterates: list[Floats] = []
        violations: list[Floats] = []
        while not _settled(iterates):
            answers = await _ask(pool, band, multipliers)
            power = answers.power_kw.sum(axis=0)
            violation = np.array([band.lower_kw - power, power - band.upper_kw])
            if violation.max() <= SLACK_KW / 2:
                return answers
            step = STEP_SIZE / max(pool.present.sum(), 1) / (len(iterates) + 1) ** STEP_DECAY
            multipliers = np.maximum(multipliers + step * (violation + tightened_kw), 0)
            iterates.append(multipliers)
            violations.append(np.maximum(violation, 0))
        tightened_kw += min(violations[-RECENT:], key=np.max)
    return None


async def _ask(pool: Pool, band: Coupling, multipliers: Floats) -> Answers:
    if pool.seconds_left() <= 0:
        raise MethodError("tightening did not reach the band before the deadline")
    price = (multipliers[0] - multipliers[1]) / band.eur_per_kw - band.slopes_eur_per_mwh[:, 0]
    return await pool.ask(Question(mode="exact", price_eur_per_mwh=price.tolist()))


def _settled(iterates: list[Floats]) -> bool:
    if len(iterates) < 2 * RECENT:
        return False
    earlier, later = np.mean(iterates[-2 * RECENT : -RECENT], axis=0), np.mean(iterates[-RECENT:], axis=0)
    return bool(np.abs(later - earlier).max() <= SETTLED_EUR_PER_KW)
