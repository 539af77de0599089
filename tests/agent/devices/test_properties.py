"""What holds for any site, on random sites with every optional part."""

from datetime import timedelta
from functools import cache

import numpy as np
import pytest

from tertia_agent.milp.program import Program
from tertia_agent.milp.solver import Solver
from tertia_agent.scheduling import rolling_horizon
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.site.formulation import formulate_site
from tertia_agent.site.plan import Plan, baseline_export_kw, change_violations, plan_cost_eur, plan_violations
from tertia_agent.site.schema import Site
from tertia_agent.site.slicing import grid_between
from tertia_shared.protocol.questions import Window
from tests.support.sites import (
    at,
    day_cost_eur,
    formulate_day,
    random_site,
    replanned,
    source_of,
    window,
)

SEEDS = range(16)


@cache
def planned_site(seed):
    return with_baseline(random_site(seed))


def serve(site, plan, span, rng):
    """The best plan at random prices, checked for everything that must hold of one."""
    program = Program()
    model, changes = formulate_site(program, site, plan, span)
    solver, columns = Solver(program), program.columns(changes)

    solver.set_bounds(columns, 0, 0)
    kept = solver.held(solver.planned)
    assert kept.cost <= plan_cost_eur(site, plan, plan.on(span.on(plan.grid)), span) + 1e-5

    solver = Solver(program)
    bonus = rng.uniform(-0.5, 0.5, len(columns))
    solver.set_costs(columns, solver.own_costs[columns] - bonus)
    solution = solver.exact(60)
    after = model.plan(solution.values)
    assert plan_violations(site, after) + change_violations(site, plan, after, span) == []
    formulated = solution.cost + bonus @ solution.values[columns]
    assert formulated == pytest.approx(plan_cost_eur(site, plan, after, span), abs=1e-5)
    return after


@pytest.mark.parametrize("seed", SEEDS)
def test_a_site_with_no_baseline_costs_what_the_arithmetic_says(seed):
    site, program = random_site(seed), Program()
    model, exports = formulate_day(program, site)
    solution = Solver(program).exact(60)
    plan = model.plan(solution.values)
    assert plan_violations(site, plan) == []
    assert plan.export_kw(site) == pytest.approx(solution.values[program.columns(exports)], abs=1e-6)
    assert day_cost_eur(site, plan) == pytest.approx(solution.cost, abs=1e-5)
    own_plan = Plan.baseline(planned_site(seed))
    assert day_cost_eur(site, own_plan) == pytest.approx(solution.cost, abs=0.02)


@pytest.mark.parametrize("seed", SEEDS)
def test_each_committed_plan_is_feasible_for_the_next_request(seed):
    site, rng = planned_site(seed), np.random.default_rng(seed)
    plan = Plan.baseline(site)
    for span in (window(2, 5, free_from=1), window(3.4, 6), window(5, 8, free_from=4)):
        plan = serve(site, plan, span, rng)
    assert plan.grid.splits == (at(3.4),)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_plan_rounded_as_files_are_is_still_feasible(seed):
    site = planned_site(seed)
    rounded = {name: np.round(power, 4).tolist() for name, power in Plan.baseline(site).devices.items()}
    program = Program()
    formulate_site(program, site, Plan(grid=site.grid, devices=rounded), window(7, 8, free_from=1))
    solver = Solver(program)
    assert np.isfinite(solver.held(solver.planned).cost)


@pytest.mark.parametrize("seed", SEEDS)
def test_splitting_slots_changes_no_energy_account(seed):
    site = planned_site(seed)
    whole = Plan.baseline(site)
    split = whole.on(whole.grid.split(at(2.25)).split(at(4.9)).split(at(4.1)))
    assert plan_violations(site, split) == []
    cell = site.devices[0]
    stored = [cell.stored_kwh(plan.grid, plan.power_kw("battery")) for plan in (whole, split)]
    assert stored[1][[split.grid.slot_at(edge) for edge in whole.grid.edges]] == pytest.approx(stored[0])
    assert plan_cost_eur(site, whole, split, window(1, 2)) == pytest.approx(
        plan_cost_eur(site, whole, whole, window(1, 2))
    )


@pytest.mark.parametrize("seed", SEEDS[:4])
def test_the_rolling_horizon_keeps_commitments_state_and_costs(seed):
    site, rng = planned_site(seed), np.random.default_rng(seed)
    plan = serve(site, Plan.baseline(site), window(4.5, 7), rng)
    owed = plan.export_kw(site) - baseline_export_kw(site, plan.grid)

    source = source_of(random_site(seed))
    outlook = source(grid_between(site.grid, at(0), at(16)))
    longer = replanned(site, plan, at(4), outlook=outlook, end=at(12)).site
    shorter = rolling_horizon.trim(longer, Plan.baseline(longer), at(4))
    shorter = Site.model_validate_json(shorter.model_dump_json())
    long_plan, short_plan = Plan.baseline(longer), Plan.baseline(shorter)
    assert long_plan.between(at(0), at(4)) == plan.between(at(0), at(4))
    still_owed = short_plan.export_kw(shorter) - baseline_export_kw(shorter, short_plan.grid)
    assert still_owed == pytest.approx([*owed[4:], *[0] * 4], abs=1e-6)
    across = Window(free_from=at(5), start=at(7), end=at(10))
    assert plan_cost_eur(shorter, short_plan, short_plan, across) == pytest.approx(
        plan_cost_eur(longer, long_plan, long_plan, across)
    )

    plan = serve(shorter, short_plan, across, rng)
    reading = {"battery": rng.choice([0.5, 5, 10.4])}
    outlook = source(grid_between(site.grid, at(4), at(16)))
    again = replanned(shorter, plan, at(6), reading, time=at(6) - timedelta(minutes=5), outlook=outlook)
    site = Site.model_validate_json(again.site.model_dump_json())
    serve(site, Plan.baseline(site), window(7, 11, free_from=6), rng)
