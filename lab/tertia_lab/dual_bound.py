"""A lower bound on the best cost, from the dual function: La Bella 2021, (28) and (35)."""

from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tertia_agent.milp.program import Program
from tertia_agent.milp.solver import SITE_OPTIONS, Solver
from tertia_agent.site.formulation import formulate_site
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_coordinator.optimisation.coupling import Coupling
from tertia_shared.core.arrays import Floats
from tertia_shared.protocol.questions import Window

SITE_SECONDS = 10.0


def dual_bound_eur(
    sites: Sequence[Site],
    plans: Sequence[Plan],
    window: Window,
    coupling: Coupling,
    price_eur_per_mwh: Floats,
) -> float:
    """Any price gives a valid bound, and one near the clearing price gives a close one."""
    price = price_eur_per_mwh * coupling.eur_per_kw
    with ProcessPoolExecutor() as workers:
        least = sum(workers.map(partial(_least_eur, window=window, price=price), sites, plans, chunksize=8))
    return least + coupling.dual_eur(price[None]).item()


def _least_eur(site: Site, plan: Plan, window: Window, price: Floats) -> float:
    program = Program()
    _, changes = formulate_site(program, site, plan, window)
    program.add_cost(-price, changes)
    solution = Solver(program, {**SITE_OPTIONS, "mip_rel_gap": 1e-7, "mip_abs_gap": 1e-5}).exact(SITE_SECONDS)
    return solution.cost - solution.gap
