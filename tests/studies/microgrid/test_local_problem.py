"""Problems (13), (17) and (19), against the paper's own statement of them."""

from itertools import product

import highspy
import numpy as np
import pytest

from tertia_agent.microgrid.local_problem.problems import LocalProblem
from tertia_agent.milp.program import Program
from tertia_agent.milp.solver import Solver
from tertia_agent.site.formulation import formulate_site
from tertia_coordinator.studies.microgrid import imbalance_coupling
from tertia_shared.core.highs import new_highs
from tertia_shared.studies.recourse import Recourse
from tests.support.microgrid import SLOTS, VILLAGE, unit

WEIGHTS = Recourse(shortage_eur_per_kwh=0.6, surplus_eur_per_kwh=0.3).weights(3, np.ones(SLOTS))


def dual_value(one, multipliers, allocation):
    """The least of c·x + μ·(Hx − y) over the mixed-integer set. It equals (17) only for a true μ of (17)."""
    program = Program()
    _, changes = formulate_site(program, one.site, one.baseline, one.window)
    program.add_cost((multipliers[1] - multipliers[0]).sum(axis=0), changes)
    return Solver(program, {"mip_rel_gap": 0.0, "mip_abs_gap": 0.0}).exact(60).cost - np.vdot(
        multipliers, allocation
    )


def over_mixes(profiles, costs, allocation):
    """(17) as printed, with a row for each scenario, slot and direction, over given vertices."""
    highs = new_highs()
    mix = [highs.addVariable(obj=cost) for cost in costs]
    highs.addConstr(sum(mix) == 1)
    for way, scenario, slot in np.ndindex(allocation.shape):
        excess = highs.addVariable(obj=WEIGHTS[way, scenario, slot])
        power = sum(
            (2 * way - 1) * float(each[slot]) * share for each, share in zip(profiles, mix, strict=True)
        )
        highs.addConstr(power - excess <= allocation[way, scenario, slot])
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


def allocations(count, centre, spread):
    random = np.random.default_rng(1)
    for _ in range(count):
        yield np.array([-centre, centre])[:, None, None] + random.normal(0, spread, WEIGHTS.shape)


def test_the_expected_recourse_is_worked_by_hand_and_equals_the_coupling():
    recourse, hours = Recourse(shortage_eur_per_kwh=0.4, surplus_eur_per_kwh=0.1), np.array([0.5, 0.5])
    imbalance = np.array([[-10.0, 30], [20, -4]])
    assert recourse.expected_eur(imbalance, hours) == pytest.approx((14 * 0.4 + 50 * 0.1) * 0.5 / 2)
    coupling = imbalance_coupling(recourse, imbalance, hours)
    for change in np.random.default_rng(0).normal(0, 30, (20, 2)):
        difference = recourse.expected_eur(imbalance + change, hours) - recourse.expected_eur(
            imbalance, hours
        )
        assert coupling.cost_eur(change) == pytest.approx(difference)


def test_multipliers_are_those_of_the_convex_hull_and_not_of_the_relaxation():
    """A full, lossy battery that is told to consume: relaxed, it burns energy by charging and discharging."""
    battery = {"type": "battery", "max_kwh": 4, "initial_kwh": 4, "max_charge_kw": 10, "max_discharge_kw": 10}
    one = unit(battery | {"charge_efficiency": 0.5, "discharge_efficiency": 0.5})
    assert not one.baseline.power_kw("battery").any()
    # Its vertices: with 4 kWh, every slot ends full or empty.
    levels = np.array([(4, *ends) for ends in product((0, 4), repeat=SLOTS)])
    profiles = np.where(np.diff(levels) < 0, -0.5, -2.0) * np.diff(levels)
    problem = LocalProblem(one, WEIGHTS)
    for allocation in allocations(6, -3, 1):
        hull_eur = over_mixes(profiles, np.zeros(len(profiles)), allocation)
        multipliers = problem.multipliers(allocation, 1e-6)
        assert dual_value(one, multipliers, allocation) == pytest.approx(hull_eur, abs=0.011)
        relaxed = LocalProblem(one, WEIGHTS).multipliers(allocation, tolerance_eur=1e9)
        assert dual_value(one, relaxed, allocation) < hull_eur - 0.02
    generated = problem.hull.generated
    assert generated > 0
    problem.multipliers(allocation, 1e-6)
    assert problem.hull.generated == generated


def test_an_on_off_generator_mixes_its_runs():
    generator = {"type": "generator", "min_kw": 20, "max_kw": 20, "cost_eur_per_kwh": 0.1, "initial_kw": 0}
    one = unit(generator | {"start_cost_eur": 1})
    runs = np.array(list(product((0, 1), repeat=SLOTS)))
    costs = 2.0 * runs.sum(axis=1) + (np.diff(runs, prepend=0) > 0).sum(axis=1)
    problem = LocalProblem(one, WEIGHTS)
    for allocation in allocations(6, 8, 4):
        multipliers = problem.multipliers(allocation, 1e-6)
        expected = over_mixes(20 * runs, costs, allocation)
        assert dual_value(one, multipliers, allocation) == pytest.approx(expected, abs=1e-4)
        ending = problem.end(allocation, 1e-6)
        assert set(ending.plan.devices["generator"]) <= {0, 20}
        assert not ending.whole
        change = ending.plan.power_kw("generator")
        assert (np.stack([-change, change])[:, None] - allocation <= ending.bound_kw).all()


@pytest.mark.parametrize(("name", "most_kw"), [("pump", 10), ("homes", 0)])
def test_a_loads_arithmetic_gives_the_multipliers_of_its_program(name, most_kw):
    one = unit(VILLAGE[name])
    corners = most_kw * np.array(list(product((0, 1), repeat=SLOTS)))
    problem = LocalProblem(one, WEIGHTS)
    for allocation in allocations(6, 4, 8):
        multipliers = problem.multipliers(allocation, 1e-6)
        assert ((multipliers >= -1e-12) & (multipliers <= WEIGHTS + 1e-12)).all()
        expected = over_mixes(corners, 0.2 * corners.sum(axis=1), allocation)
        assert dual_value(one, multipliers, allocation) == pytest.approx(expected, abs=1e-6)
