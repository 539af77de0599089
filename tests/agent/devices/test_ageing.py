from itertools import pairwise

import numpy as np
import pytest

from tertia_agent.milp.program import Program
from tertia_agent.milp.solver import Solver
from tertia_agent.site.formulation import formulate_afresh
from tertia_agent.site.plan import Plan
from tests.support.sites import battery, day_cost_eur, planned, prices, site_of


def rainflow(levels):
    """ASTM E1049: the depths of all full cycles, and of the half cycles that discharge."""
    peaks, depths = [], []
    for level in levels:
        if len(peaks) > 1 and (peaks[-1] - peaks[-2]) * (level - peaks[-1]) >= 0:
            peaks.pop()
        peaks.append(level)
        while len(peaks) > 3 and (inner := abs(peaks[-2] - peaks[-3])) <= min(
            abs(peaks[-1] - peaks[-2]), abs(peaks[-3] - peaks[-4])
        ):
            depths.append(inner)
            del peaks[-3:-1]
    return np.array(depths + [high - low for high, low in pairwise(peaks) if high > low])


def costs(levels, segments):
    """What this course of the stored energy costs by arithmetic, and in the program."""
    gains = np.diff(levels)
    power = np.where(gains > 0, -gains / 0.9, -gains * 0.8).tolist()
    cell = battery(initial_kwh=levels[0], max_charge_kw=20, max_discharge_kw=20, baseline_kw=power)
    cell |= {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}
    site = site_of(cell | {"ageing": {"replacement_cost_eur": 3000, "segments": segments}})
    program = Program()
    formulate_afresh(program, site, Plan.baseline(site), 0, fixed=["battery"])
    return day_cost_eur(site, Plan.baseline(site)), Solver(program).relaxed().cost


def test_the_count_itself_on_the_standards_example():
    assert sorted(rainflow([-2, 1, -3, 5, -1, 3, -4, 4, -2])) == [4, 4, 6, 9]


@pytest.mark.parametrize("seed", range(10))
def test_cycles_cost_what_a_rainflow_count_says(seed):
    levels = np.random.default_rng(seed).uniform(0, 10, 25)
    depths, knots = rainflow(levels) / 10, np.linspace(0, 1, 11)
    by_segments = 3000 * 5.24e-4 * np.interp(depths, knots, knots**2.03).sum()
    assert costs(levels, 10) == pytest.approx((by_segments, by_segments))
    assert by_segments == pytest.approx(3000 * 5.24e-4 * (depths**2.03).sum(), rel=0.02)


def test_a_battery_cycles_only_as_deep_as_the_spread_pays_for():
    # A kWh from the third segment costs 0.077 EUR, and one from the fourth 0.108.
    cell = battery(
        initial_kwh=0, max_charge_kw=10, max_discharge_kw=10, ageing={"replacement_cost_eur": 3000}
    )
    _, plan = planned(cell, tariff=prices([0.1, 0.2]))
    assert plan.devices["battery"] == pytest.approx([-3, 3])


def test_calendar_ageing_grows_with_the_charge():
    ageing = {"replacement_cost_eur": 8760, "calendar_life_years": 10, "full_cycle_wear": 0}
    site = site_of(battery(initial_kwh=6, baseline_kw=[0, -4], ageing=ageing))
    assert day_cost_eur(site, Plan.baseline(site)) == pytest.approx(0.1 * (0.3 + 1.7 * 0.6 + 0.3 + 1.7 * 0.8))
