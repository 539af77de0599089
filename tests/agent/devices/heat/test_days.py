"""Random sites with heat: requests, measurements, and one day after another."""

import numpy as np
import pytest

from tertia_agent.milp.program import Program
from tertia_agent.milp.solver import Solver
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.scheduling.rolling_horizon import trim
from tertia_agent.site.plan import Plan, plan_violations
from tertia_agent.site.schema import Site
from tests.agent.devices.test_properties import serve
from tests.support.heat import chp, house, random_heat_site
from tests.support.sites import at, day_cost_eur, formulate_day, prices, replanned, rolled, site_of, window


def temperatures(site, plan=None, index=0):
    plan, device = plan or Plan.baseline(site), site.devices[index]
    starts, ends = device.temperatures_c(plan.grid, plan.power_kw(device.name))
    return dict(zip(plan.grid.edges, [*starts, ends[-1]], strict=True))


@pytest.mark.parametrize("seed", range(10))
def test_requests_and_measurements_keep_the_limits_and_the_accounts(seed):
    site, rng = with_baseline(random_heat_site(seed)), np.random.default_rng(seed)
    plan = Plan.baseline(site)
    for span in (window(1, 8), window(3.4, 8, free_from=2)):
        plan = serve(site, plan, span, rng)
    measured = rng.uniform(17, 25)
    site = replanned(site, plan, at(4), {"heat_pump": measured}).site
    site = Site.model_validate_json(trim(site, Plan.baseline(site), at(3)).model_dump_json())
    assert temperatures(site)[at(4)] == pytest.approx(measured)
    serve(site, Plan.baseline(site), window(5, 8), rng)


@pytest.mark.parametrize("initial_c", [50, 60, 75])
def test_a_boiler_costs_what_the_arithmetic_says(initial_c):
    unit = chp(initial_c=initial_c, boiler_eur_per_kwh=0.06, standing_loss_w=500, draw_kw=[3, 14, 2, 20])
    site, program = site_of(unit, tariff=prices([0.3, 0.0, 0.1, 0.02])), Program()
    model, _ = formulate_day(program, site)
    solution = Solver(program).exact(60)
    assert day_cost_eur(site, model.plan(solution.values)) == pytest.approx(solution.cost, abs=1e-6)


def test_the_temperature_and_the_running_time_carry_over_midnight():
    device = house(min_c={"02:00": 22, "08:00": 19}, min_kw=1, min_up_minutes=180, min_down_minutes=120)
    written = site_of(device, tariff=prices({"00:00": 0.5, "08:00": 0.3, "22:00": 0.1}))
    site, seen, power = with_baseline(written), {}, {}
    for day in (1, 2, 3):
        site = rolled(written, site, at(24 * day - 4), at(24 * day + 24))
        assert plan_violations(site, Plan.baseline(site)) == []
        seen |= temperatures(site)
        power |= dict(zip(site.grid.edges, site.devices[0].baseline_kw, strict=False))
    power = [power.get(at(hour)) for hour in range(8, 96)]
    whole = site_of(device | {"initial_c": seen[at(8)], "baseline_kw": power}, start=at(8))
    assert temperatures(whole) == pytest.approx({time: c for time, c in seen.items() if time >= at(8)})
    assert seen[at(48)] > 22.5, "it heats in the cheap hours for the next morning"
    after = serve(site, plan := Plan.baseline(site), window(90, 96), np.random.default_rng(0))
    assert temperatures(site, after)[at(96)] >= temperatures(site, plan)[at(96)] - 1e-6


def test_a_changed_file_does_not_rewrite_the_temperature_that_it_has_reached():
    written = site_of(house(), tariff=prices({"00:00": 0.1, "12:00": 0.4}))
    site = with_baseline(written)
    edited = site_of(house(design_heat_kw=8, initial_c=22), tariff=prices(0.2))
    later = rolled(edited, site, at(11.5), at(48))
    assert temperatures(later)[at(12)] == pytest.approx(temperatures(site)[at(12)])
    assert later.devices[0].baseline_kw[30] == pytest.approx(8 / 30 * 20 / 3.2, abs=1e-3)
