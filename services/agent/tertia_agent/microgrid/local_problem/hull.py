"""The convex hull of a unit's mixed-integer set, from vertices that are generated as needed and kept."""

from dataclasses import dataclass, replace

import numpy as np

from tertia_agent.microgrid.local_problem.penalty import AllocationPenalty
from tertia_agent.milp.program import Switches
from tertia_agent.milp.solver import InfeasibleError, Pattern, Solution, Solver, SolverError
from tertia_shared.core.arrays import Floats, Ints
from tertia_shared.core.highs import add_columns, new_highs, run_to_optimum

SOLVE_SECONDS = 60.0
"""Only against a hang. The solver's node limit ends a search, alike on any machine."""
KEPT_PER_SLOT = 6
MOST_NEW_PER_SLOT = 10
"""Ends one solve that tails off. What it found is there for the next."""
SMOOTHING = 0.7
"""A vertex is sought this much nearer to the best slope so far than to the mix's own (Wentges 1997)."""


@dataclass(frozen=True, eq=False)
class Dual:
    """A slope of the penalty in each slot, and the lower bound on the local cost that it proves."""

    slope: Floats
    bound_eur: float


class Hull:
    """Rows: a balance per slot, then one that makes the vertices' weights sum to 1."""

    def __init__(self, solver: Solver, switches: Switches, profile: Ints, segments: int) -> None:
        self._solver, self._switches, self._profile, self._slots = solver, switches, profile, len(profile)
        self._highs = new_highs({"presolve": "off", "simplex_scale_strategy": 0})
        sides = np.append(np.zeros(self._slots), 1.0)
        self._highs.addRows(len(sides), sides, sides, 0, [], [], [])
        rows = np.tile(np.arange(self._slots), segments)[:, None]
        self._segments = add_columns(self._highs, rows, np.ones(rows.shape), 0, 0, 0).astype(np.int32)
        self._vertices = np.empty((0, self._slots + 1))
        """A profile and its cost in each row."""
        self._last_used = np.empty(0)
        self._solves = 0
        self.generated = 0
        self.proofs: list[tuple[Floats, float]] = []
        """Slopes, each with a floor under cost + slope · profile that the relaxation does not know."""

    def solve(self, penalty: AllocationPenalty, best: Dual, tolerance_eur: float) -> Dual:
        """Improve a dual until a mix of vertices costs at most `tolerance_eur` more than its bound."""
        self._solves += 1
        self._forget_unused()
        count, (lower, upper) = len(self._segments), penalty.segments_kw()
        self._highs.changeColsBounds(count, self._segments, lower.ravel(), upper.ravel())
        self._highs.changeColsCost(count, self._segments, penalty.slopes.ravel())
        if not self.generated:
            self._generate(best.slope, tolerance_eur)
        last_eur = np.inf
        for _ in range(MOST_NEW_PER_SLOT * self._slots):
            cost_eur, slope = self._mix()
            enough_eur = cost_eur + penalty.idle_eur - tolerance_eur
            if best.bound_eur >= enough_eur:
                break
            if smoothed := cost_eur < last_eur - 1e-9:
                slope = SMOOTHING * best.slope + (1 - SMOOTHING) * slope
            known, last_eur = self.generated, cost_eur
            if (bound_eur := self._generate(slope, tolerance_eur) + penalty.dual_eur(slope)) > best.bound_eur:
                best = Dual(slope, bound_eur)
            if best.bound_eur >= enough_eur or (self.generated == known and not smoothed):
                break
        return best

    def _generate(self, slope: Floats, tolerance_eur: float) -> float:
        """Add a vertex that beats the kept ones at this slope, if any does. Returns a bound on the best."""
        self._solver.set_costs(self._profile, slope)
        kept_eur = float((self._vertices @ np.append(slope, 1.0)).min(initial=np.inf))
        found = self._solver.relaxed()
        if found.pattern is None:
            if kept_eur - found.cost <= tolerance_eur / 2:
                return found.cost
            rounded = self._rounded(found)
            # A MILP takes ten times as long, so it waits until rounding finds nothing worth having.
            if rounded and rounded.cost <= kept_eur - tolerance_eur / 10:
                found = rounded
            else:
                relaxed_eur, found = found.cost, self._solver.exact(SOLVE_SECONDS)
                if found.cost - found.gap - relaxed_eur > tolerance_eur / 10:
                    self.proofs.append((slope, found.cost - found.gap))
        if found.cost < kept_eur - 1e-9:
            profile_kw = found.values[self._profile].round(9)
            self._keep(profile_kw, found.cost - float(slope @ profile_kw))
        return found.cost - found.gap

    def _rounded(self, relaxed: Solution) -> Solution | None:
        firsts, seconds = relaxed.values[self._switches.pairs].T
        try:
            held = self._solver.held(
                Pattern.of(relaxed.values[self._switches.integers] + 0.499, firsts > seconds)
            )
        except InfeasibleError:
            return None
        return replace(held, gap=held.cost - relaxed.cost)

    def _keep(self, profile_kw: Floats, cost_eur: float) -> None:
        rows, weights = np.arange(self._slots + 1)[None], np.append(-profile_kw, 1.0)[None]
        add_columns(self._highs, rows, weights, cost_eur, 0.0, np.inf)
        self._vertices = np.vstack([self._vertices, np.append(profile_kw, cost_eur)])
        self._last_used = np.append(self._last_used, self._solves)
        self.generated += 1

    def _mix(self) -> tuple[float, Floats]:
        if ending := run_to_optimum(self._highs):
            raise SolverError(ending)
        solution = self._highs.getSolution()
        self._last_used[np.flatnonzero(solution.col_value[len(self._segments) :])] = self._solves
        return self._highs.getObjectiveValue(), np.array(solution.row_dual[: self._slots])

    def _forget_unused(self) -> None:
        kept = KEPT_PER_SLOT * self._slots
        if len(self._last_used) > 1.5 * kept:
            stale = np.sort(np.argsort(self._last_used, kind="stable")[:-kept])
            self._highs.deleteCols(len(stale), (len(self._segments) + stale).astype(np.int32))
            self._last_used = np.delete(self._last_used, stale)
            self._vertices = np.delete(self._vertices, stale, axis=0)
