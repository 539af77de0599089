"""A site plans its own cheapest day. The same site always gets the same plan, on any load."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from tertia_agent.devices.base import Horizon
from tertia_agent.devices.battery import Battery
from tertia_agent.milp.program import Goal, Program
from tertia_agent.milp.solver import SITE_OPTIONS, InfeasibleError, Solver, SolverError
from tertia_agent.milp.vector import Vector
from tertia_agent.scheduling.bidding.keep_back import add_keep_back
from tertia_agent.site.formulation import formulate_afresh
from tertia_agent.site.plan import Plan, horizon_cost_eur, plan_shortfalls, plan_violations
from tertia_agent.site.reserves import reserve_violations
from tertia_agent.site.schema import Planning, Site
from tertia_agent.site.slicing import site_between
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.core.errors import InputError
from tertia_shared.core.highs import Options
from tertia_shared.protocol.market import BidsUntil

RELATIVE_GAP, GAP_EUR = 1e-4, 0.01
# A search ends by its count of nodes, which does not depend on the machine. The time limit is a last resort.
QUICK: Options = {**SITE_OPTIONS, "mip_rel_gap": RELATIVE_GAP, "mip_abs_gap": GAP_EUR, "mip_max_nodes": 20}
THOROUGH: Options = {**QUICK, "mip_max_nodes": 5_000}
LEAST_POWER_NODES = 200
"""In place of the quick count, for a battery with a least power. Its relaxation says little."""
TIME_LIMIT_SECONDS = 120.0
_LOOK_AHEAD_WEIGHT = 0.5
"""A baseline counts for less in the look-ahead, or following it could be put off for ever."""


@dataclass(frozen=True, eq=False)
class PlanningProblem:
    """What to plan: the slots of `guess` from `free` on."""

    site: Site
    guess: Plan
    free: int
    self_planned: Collection[str]
    """The other devices stay as near to the guess as they can."""
    fixed: Collection[str] = ()
    """These devices do not leave the guess."""
    promised_kw: Floats | None = None
    """The export that the site has announced, in the first slots."""
    held: Bools | None = None
    """The slots in which that export is binding."""
    published: int | None = None
    """The slots from this one on are a look-ahead."""
    left_eur_per_kwh: float = 0.0
    """What stored energy is worth after the last slot."""
    bids_until: BidsUntil | None = None
    """Until then, the site keeps back what the guess leaves."""


def with_baseline(site: Site) -> Site:
    """The site with a baseline for every device. Raises `InputError` if its limits conflict."""
    if site.has_baseline:
        return site
    unplanned = self_planned(site)
    fixed = [each.name for each in site.devices if each.name not in unplanned and not each.recurrence]
    planned = plan_afresh(PlanningProblem(site, Plan.first_guess(site), 0, unplanned, fixed))
    for violation in _missing_reserves(site, Plan.baseline(planned), 0):
        raise InputError(f"site {site.id!r} cannot keep its own limits: at best, {violation}")
    return planned


def self_planned(site: Site) -> list[str]:
    """The devices that the site's file gives no baseline."""
    if site.planning:
        return site.planning.self_planned
    return [device.name for device in site.devices if not device.baseline_kw]


def plan_afresh(problem: PlanningProblem) -> Site:
    """The site with its best plan as its baselines, checked. A target out of reach becomes a note."""
    planning = problem.site.planning or Planning(self_planned=list(problem.self_planned), notes=[])
    batteries = [each for each in problem.site.devices if isinstance(each, Battery)]
    has_least_power = any(each.min_charge_kw or each.min_discharge_kw for each in batteries)
    for options in ({**QUICK, "mip_max_nodes": LEAST_POWER_NODES} if has_least_power else QUICK, THOROUGH):
        plan, is_best = _solve(problem, {**options, **_gaps(problem)})
        notes = plan_shortfalls(
            problem.site, plan, goes_on=problem.published is not None
        ) + _broken_site_limits(problem, plan)
        site = rebased(problem.site, plan, planning)
        checked = _without_look_ahead(site, plan, problem.published)
        violations, missing = plan_violations(*checked), _missing_reserves(*checked, problem.free)
        if is_best or not (violations or notes or missing or _breaks_promise(problem, plan)):
            break
    for violation in violations:
        raise InputError(f"site {site.id!r} cannot keep its own limits: at best, {violation}")
    return rebased(site, plan, planning.model_copy(update={"notes": notes + missing}))


def _without_look_ahead(site: Site, plan: Plan, published: int | None) -> tuple[Site, Plan]:
    if published is None:
        return site, plan
    start, end = plan.grid.start, plan.grid.edges[published]
    return site_between(site, plan.grid, plan.powers_kw(), start, end), plan.between(start, end)


def _gaps(problem: PlanningProblem) -> Options:
    """A running site may miss a goal in any case. A share of that penalty would hide all real costs."""
    if not problem.site.carried:
        return {}
    horizon = Horizon(problem.guess.grid, problem.free, afresh=True)
    usual_eur = abs(horizon_cost_eur(problem.site, problem.guess, problem.guess, horizon))
    return {"mip_rel_gap": 1e-9, "mip_abs_gap": max(RELATIVE_GAP * usual_eur, GAP_EUR)}


def _broken_site_limits(problem: PlanningProblem, plan: Plan) -> list[str]:
    """From the running slot to the last that is published."""
    site, running = problem.site, max(problem.free - 1, 0)
    if not (site.carried and site.planning):
        return []
    slots = slice(
        max(running, plan.grid.slot_from(site.planning.limits_from or site.start)), problem.published
    )
    export, (least, most) = plan.export_kw(site), site.export_range_kw(plan.grid)
    kwh = plan.grid.hours[slots] @ np.abs(export - export.clip(least, most))[slots]
    elsewhere = export.copy()
    elsewhere[slots] = 0.0
    powers = plan.powers_kw()
    others = {name: power.copy() for name, power in powers.items()}
    for power in others.values():
        power[slots] = 0.0
    return [
        f"a limit cannot be kept: {violation}"
        for violation in site.shared_violations(plan.grid, powers, others)
    ] + [
        f"the meter's limit cannot be kept, by {kwh:.4g} kWh in all: {violation}"
        for violation in site.meter_violations(plan.grid, powers, elsewhere)
    ]


def rebased(site: Site, plan: Plan, planning: Planning) -> Site:
    """The site on the plan's slots, with the plan as its baselines."""
    devices = [
        device.model_copy(update={"baseline_kw": plan.devices[device.name]}) for device in site.devices
    ]
    planning = planning.model_copy(update={"splits": plan.grid.splits})
    return site.model_copy(update={"devices": devices, "planning": planning, **site.placed_on(plan.grid)})


def _solve(problem: PlanningProblem, options: Options) -> tuple[Plan, bool]:
    """The plan, and whether it is proven to be the best."""
    program = Program(best_effort=True)
    formulated = formulate_afresh(
        program,
        problem.site,
        problem.guess,
        problem.free,
        problem.fixed,
        problem.published,
        problem.left_eur_per_kwh,
    )
    _add_baseline_tracking(program, problem, formulated.powers)
    _add_commitment_tracking(program, problem, formulated.export)
    if problem.bids_until:
        add_keep_back(
            program, problem.site, problem.guess, problem.free, formulated.powers, problem.bids_until
        )
    try:
        solution = Solver(program, options).exact(TIME_LIMIT_SECONDS)
    except InfeasibleError:
        raise InputError(
            f"site {problem.site.id!r} cannot keep its own limits: {_conflict(problem)}"
        ) from None
    except SolverError as error:
        raise InputError(f"site {problem.site.id!r} found no plan: {error}") from None
    return formulated.model.plan(solution.values), solution.gap <= max(
        RELATIVE_GAP * abs(solution.cost), GAP_EUR
    )


def _add_baseline_tracking(program: Program, problem: PlanningProblem, powers: dict[str, Vector]) -> None:
    """Penalise Σ hours · |power − guess|, for each device that has a baseline and may leave it."""
    free, hours = problem.free, problem.guess.grid.hours[problem.free :].copy()
    if problem.published is not None:
        hours[problem.published - free :] *= _LOOK_AHEAD_WEIGHT
    for name, power in powers.items():
        if name not in problem.self_planned and name not in problem.fixed:
            distance = _distance(program, power, problem.guess.power_kw(name)[free:])
            program.add_penalty(Goal.FOLLOW, hours * distance)


def _add_commitment_tracking(program: Program, problem: PlanningProblem, export: Vector) -> None:
    """Penalise Σ hours · |export − promised| in the held slots. In the others it only breaks ties."""
    if problem.promised_kw is not None and problem.held is not None:
        free, promised = problem.free, problem.promised_kw[problem.free :]
        if not len(promised):
            return
        hours = problem.guess.grid.hours[free : len(problem.promised_kw)]
        deviation_kwh = hours * _distance(program, export[: len(promised)], promised)
        if problem.held[free:].any():
            program.add_penalty(Goal.COMMITMENT, deviation_kwh[problem.held[free:]])
        program.break_ties(deviation_kwh)


def _distance(program: Program, amounts: Vector, target: Floats) -> Vector:
    """|amounts − target| = above + below, once it is minimised."""
    above, below = program.vector(len(target)), program.vector(len(target))
    program.add_constraints(amounts - target == above - below)
    return above + below


def _conflict(problem: PlanningProblem) -> str:
    """The site's limits are soft here, so one device has no schedule even on its own."""
    grid = problem.guess.grid
    for device in problem.site.devices:
        program, guess = Program(best_effort=True), problem.guess.power_kw(device.name)
        device.formulate(program, Horizon(grid, problem.free, afresh=True), guess)
        program.vector(1)  # HiGHS does not solve an empty program
        try:
            Solver(program).exact(TIME_LIMIT_SECONDS)
        except InfeasibleError:
            example = "".join(
                f"; left alone, {violation}" for violation in list(device.violations(grid, guess, guess))[:1]
            )
            return f"device {device.name!r} has no schedule within them{example}"
    return "no schedule keeps them all"


def _missing_reserves(site: Site, plan: Plan, free: int) -> list[str]:
    if not site.reserves:
        return []
    horizon = Horizon(plan.grid, free)
    return list(
        reserve_violations(site.devices, horizon, plan.powers_kw(), site.reserves.contracted_kw(horizon))
    )


def _breaks_promise(problem: PlanningProblem, plan: Plan) -> bool:
    if problem.promised_kw is None or problem.held is None:
        return False
    return not np.allclose(
        plan.export_kw(problem.site)[: len(problem.held)][problem.held],
        problem.promised_kw[problem.held],
        atol=1e-3,
    )
