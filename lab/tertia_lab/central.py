"""One MILP over all sites: the baseline that the distributed methods are measured against."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import highspy
import numpy as np

from tertia_agent.milp.program import Expression, Program, total
from tertia_agent.milp.solver import SITE_OPTIONS, InfeasibleError, Solver, SolverError
from tertia_agent.milp.vector import Vector
from tertia_agent.scheduling.subproblem import add_change_limits
from tertia_agent.site.formulation import SiteModel, formulate_site
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.optimisation.pool import MethodError
from tertia_shared.core.arrays import Floats
from tertia_shared.core.highs import Options
from tertia_shared.protocol.questions import Window

CENTRAL_OPTIONS: Options = {
    **SITE_OPTIONS,
    "mip_rel_gap": 1e-4,
    "mip_abs_gap": 1e-6,
    "mip_max_nodes": highspy.kHighsIInf,
    # HiGHS's defaults, which suit a whole pool better than a site's settings do.
    "mip_heuristic_run_rens": True,
    "mip_pool_soft_limit": 10_000,
    "mip_lp_age_limit": 10,
}
SHARE_MARGIN = 1e-6
POLISH_SECONDS = 10.0
"""Time beyond the limit for the linear program that tidies the best solution found."""


@dataclass(frozen=True)
class CentralSolution:
    """The plans from one MILP over all sites, against which the distributed methods are measured."""

    plans: list[Plan]
    delivered_kw: Floats
    cost_eur: float
    """The sites' costs plus the coupling's."""
    gap_eur: float
    """The cost is at most this far above the best."""
    share: float
    """How much of the request the plans hold in every slot: 1 unless it is out of reach."""
    timed_out: bool


def solve_central(
    sites: Sequence[Site],
    plans: Sequence[Plan],
    window: Window,
    coupling: Coupling,
    time_limit_seconds: float,
) -> CentralSolution:
    """The cheapest plans within the coupling's limits, or else for the largest share that can be held."""
    deadline = time.monotonic() + time_limit_seconds
    program = Program()
    models, delivered = _formulate_pool(program, sites, plans, window)
    _pay_coupling(program, coupling.eased(0), delivered)
    if coupling.is_centred:  # The solver's gap is relative, so meeting the centre must cost nothing.
        centre_kw = coupling.target.least_kw
        penalty_eur = coupling.uncentred().cost_eur(centre_kw) - coupling.cost_eur(centre_kw)
        program.add_cost(1.0, Vector.constant(np.array([penalty_eur])))
    (share,) = program.variables(1, lower=1.0, upper=1.0)
    for power, least in zip(delivered, coupling.least_kw.tolist(), strict=True):
        if least:
            program.add_constraints(np.sign(least).item() * power >= abs(least) * share)
    solver, share_column = Solver(program, CENTRAL_OPTIONS), program.columns([share])
    solver.stop_after(deadline - time.monotonic() + POLISH_SECONDS)
    try:
        try:
            solution = solver.exact(deadline - time.monotonic())
        except InfeasibleError:
            everything = np.arange(len(solver.own_costs))
            solver.set_costs(everything, np.where(everything == share_column, -1.0, 0.0))
            solver.set_offset(0.0)
            solver.set_bounds(share_column, 0.0, 1.0)
            most = solver.exact((deadline - time.monotonic()) / 2).values[share_column] * (1 - SHARE_MARGIN)
            solver.set_costs(everything, solver.own_costs)
            solver.set_offset(solver.own_offset)
            solver.set_bounds(share_column, most, most)
            solution = solver.exact(deadline - time.monotonic())
    except SolverError as error:
        raise MethodError(f"the central solve stopped: {error}") from error
    return CentralSolution(
        plans=[model.plan(solution.values) for model in models],
        delivered_kw=program.readout(delivered)(solution.values),
        cost_eur=solution.cost,
        gap_eur=solution.gap,
        share=max(0.0, solution.values[share_column].item()),
        timed_out=solution.timed_out,
    )


def _formulate_pool(
    program: Program, sites: Sequence[Site], plans: Sequence[Plan], window: Window
) -> tuple[list[SiteModel], list[Expression]]:
    parts = [formulate_site(program, site, plan, window) for site, plan in zip(sites, plans, strict=True)]
    for _, changes in parts:
        add_change_limits(program, changes, window)
    delivered = [total(slot) for slot in zip(*(changes for _, changes in parts), strict=True)]
    return [model for model, _ in parts], delivered


def _pay_coupling(program: Program, coupling: Coupling, delivered: list[Expression]) -> None:
    lower, upper = coupling.segments_kw()
    for slot, power in enumerate(delivered):
        segments = program.variables(lower.shape[1], lower[slot], upper[slot])
        program.add_constraints(power == total(segments))
        program.add_cost(coupling.eur_per_kw[slot] * coupling.slopes_eur_per_mwh[slot], segments)
