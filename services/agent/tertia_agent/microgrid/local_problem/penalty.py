"""What a unit pays for going beyond its allocation, as one convex function of its profile per slot.

Problem (17) has two rows for each scenario and slot. Sorted, their right-hand sides are the knots of a
piecewise-linear cost, which needs one row per slot. The slope there gives back all the multipliers.
"""

import numpy as np

from tertia_shared.core.arrays import Floats
from tertia_shared.studies.recourse import both_ways


class AllocationPenalty:
    """Allocations, weights and multipliers are shortage and surplus × scenarios × slots."""

    def __init__(self, allocation_kw: Floats, weights: Floats) -> None:
        self._allocation_kw, self._weights = allocation_kw, weights
        knots = np.concatenate([-allocation_kw[0], allocation_kw[1]])
        self._order = np.argsort(knots, axis=0, kind="stable"), np.arange(knots.shape[1])
        self._knots = knots[self._order]
        self._rises = weights.reshape(knots.shape)[self._order]
        self.slopes = np.cumsum(np.vstack([-weights[0].sum(axis=0), self._rises]), axis=0)
        """Segments × slots, in € per kW."""

    def excess_kw(self, profile_kw: Floats) -> Floats:
        """The paper's η."""
        return np.maximum(both_ways(profile_kw[None]) - self._allocation_kw, 0)

    def cost_eur(self, profile_kw: Floats) -> float:
        return float(np.vdot(self._weights, self.excess_kw(profile_kw)))

    @property
    def idle_eur(self) -> float:
        """The cost of a zero profile, from which the segments count."""
        return float(np.vdot(self._weights, np.maximum(-self._allocation_kw, 0)))

    def segments_kw(self) -> tuple[Floats, Floats]:
        """Bounds on each segment's part of the profile."""
        far = np.full(self._knots.shape[1], np.inf)
        starts, ends = np.vstack([-far, self._knots]), np.vstack([self._knots, far])
        origins = np.minimum(np.maximum(starts, 0), ends)
        return starts - origins, ends - origins

    def multipliers(self, slope: Floats) -> Floats:
        """The paper's μ at an optimum where the cost has this slope."""
        passed = np.empty_like(self._rises)
        passed[self._order] = np.minimum(np.maximum(slope - self.slopes[:-1], 0), self._rises)
        below, above = passed.reshape(self._weights.shape)
        return np.stack([self._weights[0] - below, above])

    def slope_against(self, rate: Floats, lower_kw: Floats, upper_kw: Floats) -> Floats:
        """The slope at the optimum of a unit that pays `rate` per kW, and has no limits but these."""
        first, last = (self._knots < lower_kw).sum(axis=0), (self._knots <= upper_kw).sum(axis=0)
        return np.clip(-rate, self.slopes[first, self._order[1]], self.slopes[last, self._order[1]])

    def dual_eur(self, slope: Floats) -> float:
        """The least of cost − slope · profile, over all profiles."""
        return -float(np.vdot(self.multipliers(slope), self._allocation_kw))
