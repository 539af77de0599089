"""A site's flexibility function: La Bella 2020, (9) to (12)."""

import logging
import time
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import pairwise

import numpy as np

from tertia_agent.fields.limits import TOLERANCE
from tertia_agent.milp.program import Expression, Program
from tertia_agent.milp.solver import SITE_OPTIONS, InfeasibleError, Solver, SolverError
from tertia_agent.scheduling.bidding.capacity_program import export_eur_per_mwh
from tertia_agent.scheduling.subproblem import NegotiationError, add_change_limits, check_window
from tertia_agent.site.formulation import formulate_site
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_shared.protocol.flexibility import (
    CORNER_SECONDS,
    PAPER_POINTS,
    SOLVE_SECONDS,
    FlexibilityFunction,
    FlexibilityQuestion,
)
from tertia_shared.protocol.questions import POWER_DECIMALS, Window

log = logging.getLogger(__name__)

FINE_GAP = 2e-4
"""The least error that a solve is allowed, as a share of the site's costs."""
ROUGH_GAP = 0.01
"""The error allowed in an end or a corner, as a share of its distance. The rest is slow to prove."""
_ROUNDING_KW = 1e-6

Point = tuple[float, float]
"""A change of export, and its cost."""


class ShapedSite:
    """The site's MILP, with its change of export held to Γ · shape: (5a), for any shape.

    `check` is called before each solve, and may raise to give up.
    """

    def __init__(
        self,
        site: Site,
        plan: Plan,
        window: Window,
        shape: Sequence[float],
        check: Callable[[], None] = lambda: None,
        rebound: tuple[datetime, datetime] | None = None,
    ) -> None:
        check_window(plan, window)
        program = Program()
        changes = _formulate(program, site, plan, window, rebound)
        add_change_limits(program, changes, window)
        if len(shape) != len(changes) or not any(shape):
            raise NegotiationError(f"the shape does not fit a window of {len(changes)} slots")
        (power,) = program.variables(1, lower=-np.inf)
        for change, weight in zip(changes, shape, strict=True):
            program.add_constraints(change - weight * power == 0)
        self._power, self._check = program.columns([power]), check
        self._solver = Solver(program, {**SITE_OPTIONS, "mip_rel_gap": FINE_GAP})
        self._columns = np.arange(len(self._solver.own_costs))

    def reach(self, sign: int) -> float:
        """The largest (10) or the smallest (11) change."""
        self._set_objective(sign, own_costs=False)
        return self._solve(lambda bound: ROUGH_GAP * abs(bound))[0]

    def best(self, eur_per_kw: float = 0.0, gap_eur: float = 0.0) -> Point:
        """The best change (12), if each kW of it earned this much."""
        self._set_objective(eur_per_kw)
        power_kw, cost_eur = self._solve(lambda _: gap_eur)
        return power_kw, cost_eur + eur_per_kw * power_kw

    def cost_at(self, power_kw: float, best_eur: float) -> Point:
        """The real function (9). Raises `InfeasibleError` where a lumpy site has none."""
        self._set_objective(0.0)
        self._solver.set_bounds(self._power, power_kw - _ROUNDING_KW, power_kw + _ROUNDING_KW)
        return power_kw, self._solve(lambda bound: ROUGH_GAP * (bound - best_eur))[1]

    def _set_objective(self, eur_per_kw: float, own_costs: bool = True) -> None:
        solver = self._solver
        solver.set_costs(self._columns, solver.own_costs if own_costs else 0.0)
        solver.set_costs(self._power, -eur_per_kw)
        solver.set_bounds(self._power, -np.inf, np.inf)

    def _solve(self, gap: Callable[[float], float]) -> Point:
        """`gap` gives the error that will do, from the relaxation's bound."""
        self._check()
        self._solver.set_offset(0.0)
        bound = self._solver.relaxed().cost
        offset = max(abs(bound), gap(bound) / FINE_GAP) - bound  # The solver's own gap is relative.
        self._solver.set_offset(offset)
        solution = self._solver.exact(SOLVE_SECONDS)
        return round(solution.values[self._power].item(), POWER_DECIMALS) + 0.0, solution.cost - offset


def _formulate(
    program: Program, site: Site, plan: Plan, window: Window, rebound: tuple[datetime, datetime] | None
) -> list[Expression]:
    """The change of export in the window. After it, the change is free in the rebound, and else zero."""
    if rebound is None:
        return formulate_site(program, site, plan, window)[1]
    grid = window.on(plan.grid)
    end = max(grid.edges[grid.slot_from(rebound[1])], window.end)
    _, changes = formulate_site(program, site, plan, window.model_copy(update={"end": end}))
    first = grid.slot_from(window.start)
    inside, free = (grid.slot_from(time) - first for time in (window.end, rebound[0]))
    program.add_constraints(*(change == 0 for change in changes[inside:free]))
    return changes[:inside]


def gross(
    function: FlexibilityFunction, site: Site, plan: Plan, window: Window, shape: Sequence[float]
) -> FlexibilityFunction:
    """The function with the tariff's price for the energy added back."""
    grid = window.on(plan.grid)
    slots = grid.between(window.start, window.end)
    eur_per_kw = float((export_eur_per_mwh(site, grid) * grid.hours)[slots] @ shape) / 1000
    if not (eur_per_kw and function.cost_eur):
        return function
    cost_eur = np.array(function.cost_eur) + eur_per_kw * np.array(function.power_kw)
    return FlexibilityFunction(
        power_kw=function.power_kw, cost_eur=(cost_eur - cost_eur.min()).round(6).tolist()
    )


def flexibility_function(
    site: Site,
    plan: Plan,
    window: Window,
    question: FlexibilityQuestion,
    check: Callable[[], None] = lambda: None,
) -> FlexibilityFunction | None:
    """None if the site declines. Blocks while it solves."""
    if not site.disclose_costs:
        return None
    deadline = time.monotonic() + CORNER_SECONDS
    shaped = ShapedSite(site, plan, window, question.shape, check, question.rebound)
    try:
        if question.points is None:
            return FlexibilityFunction(power_kw=sorted({shaped.reach(-1), shaped.reach(1)}), cost_eur=[])
        points = _three_points(shaped)
        if question.points > PAPER_POINTS:
            points = _with_corners(shaped, points, question.points - PAPER_POINTS, deadline)
    except (InfeasibleError, SolverError) as error:
        log.error("site %s found no flexibility function: %r", site.id, error)
        raise NegotiationError("this site's solver found no schedule") from error
    cheapest = min(cost_eur for _, cost_eur in points)
    return FlexibilityFunction(
        power_kw=[power_kw for power_kw, _ in points],
        cost_eur=[round(cost_eur - cheapest, 6) for _, cost_eur in points],
        between="parabolas" if question.points == PAPER_POINTS else "lines",
    )


def _three_points(shaped: ShapedSite) -> list[Point]:
    best = shaped.best()
    points = [best]
    for sign in (-1, 1):
        if sign * ((end_kw := shaped.reach(sign)) - best[0]) > TOLERANCE:
            points.append(shaped.cost_at(end_kw, best[1]))
    return sorted(points)


def _with_corners(shaped: ShapedSite, points: list[Point], count: int, deadline: float) -> list[Point]:
    """Offer the slope of the widest chord as a price: the answer is the point furthest below that chord.

    These are corners of the function's convex hull, so even a lumpy site can deliver each of them.
    """
    tried: set[tuple[Point, Point]] = set()
    for _ in range(count):
        chords = [chord for chord in pairwise(points) if chord not in tried]
        if not chords or time.monotonic() > deadline:
            break
        left, right = chord = max(chords, key=lambda ends: ends[1][0] - ends[0][0])
        tried.add(chord)
        corner = shaped.best(_slope(left, right), ROUGH_GAP * abs(right[1] - left[1]))
        if not any(abs(corner[0] - kw) <= TOLERANCE and corner[1] > eur - 1e-6 for kw, eur in points):
            others = [point for point in points if abs(corner[0] - point[0]) > TOLERANCE]
            points = _lower_hull(sorted([*others, corner]))
    return points


def _slope(left: Point, right: Point) -> float:
    return (right[1] - left[1]) / (right[0] - left[0])


def _lower_hull(points: list[Point]) -> list[Point]:
    """The corners of the largest convex function below points that are in order of power."""
    hull: list[Point] = []
    for point in points:
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point) - 1e-9:
            hull.pop()
        hull.append(point)
    return hull
