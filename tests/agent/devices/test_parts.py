"""Each optional part on a case small enough to work out by hand."""

import numpy as np
import pytest

from tertia_agent.scheduling.subproblem import Subproblem
from tertia_agent.site.plan import Plan, change_violations, plan_violations, reserves_kw
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.questions import Question
from tests.support.sites import battery, day_cost_eur, planned, prices, site_of, window

GENERATOR = {"type": "generator", "max_kw": 10, "cost_eur_per_kwh": 0.1}


def cost(device):
    site = site_of(device)
    return day_cost_eur(site, Plan.baseline(site))


def reach(site, span, direction):
    agent, slots = Subproblem(site, Plan.baseline(site), span), site.grid.between(span.start, span.end)
    question = Question(
        mode="exact", reach=True, price_eur_per_mwh=[direction * 1000] * (slots.stop - slots.start)
    )
    return agent.answer(1, question).power_kw


@pytest.mark.parametrize("segments", [1, 4, 10])
def test_quadratic_costs_keep_their_stated_errors(segments):
    generator = {"type": "generator", "min_kw": 2, "max_kw": 10, "quadratic_cost_eur_per_kw2_h": 0.5}
    cell = battery(max_kwh=20, initial_kwh=10, quadratic_segments=segments)
    for x in np.linspace(2, 8, 7):
        errors = (
            cost(generator | {"quadratic_segments": segments, "baseline_kw": [x]}) - 0.5 * x**2,
            cost(cell | {"swing_cost_eur_per_kw2": 0.5, "baseline_kw": [x / 2, -x / 2]}) - 0.5 * x**2,
            cost(cell | {"final_cost_eur_per_kwh2": 0.5, "final_kwh": 10 + x, "baseline_kw": [0]})
            - 0.5 * x**2,
        )
        for error, width in zip(errors, (8 / 2, 8, 20), strict=True):
            assert -1e-9 <= error <= 0.5 * (width / segments) ** 2 + 1e-9


@pytest.mark.parametrize(
    ("fields", "price", "expected"),
    [
        ({"quadratic_cost_eur_per_kw2_h": 0.01}, [0.16, 0.24, 0.05], [3, 7, 0]),
        (
            {"cost_steps": [{"above_kw": 4, "eur_per_kwh": 0.2}, {"above_kw": 7, "eur_per_kwh": 0.3}]},
            [0.15, 0.25, 0.35],
            [4, 7, 10],
        ),
        ({"must_run": True, "min_kw": 2}, [0, 0.2], [2, 10]),
        ({"running_cost_eur_per_hour": 1.5}, [0.2, 0.3], [0, 10]),
        ({"min_kw": 5, "start_cost_eur": 0.6}, [0.3, 0, 0.3], [10, 5, 10]),
        ({"min_kw": 5, "start_cost_eur": 0.2, "stop_cost_eur": 0.2}, [0.3, 0, 0.3], [10, 0, 10]),
        ({"min_kw": 5, "start_cost_eur": 3, "initial_kw": 0}, [0.3], [0]),
        ({"ramp_kw_per_hour": 3, "initial_kw": 2}, [1, 1, 1], [5, 8, 10]),
        ({"ramp_kw_per_hour": 2, "min_kw": 5, "initial_kw": 0}, [1, 1, 1, -9], [5, 7, 5, 0]),
        ({"min_kw": 5, "min_up_minutes": 180, "initial_kw": 5, "initial_minutes": 60}, [0, 0, 0], [5, 5, 0]),
        ({"min_down_minutes": 120, "initial_kw": 0, "initial_minutes": 60}, [1, 1], [0, 10]),
    ],
)
def test_a_generators_cheapest_day(fields, price, expected):
    assert planned(GENERATOR | fields, tariff=prices(price))[1].devices["generator"] == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("fields", "price", "expected"),
    [
        ({"throughput_cost_eur_per_kwh": 0.06, "initial_kwh": 0}, [0.1, 0.2], [0, 0]),
        ({"throughput_cost_eur_per_kwh": 0.04, "initial_kwh": 0}, [0.1, 0.2], [-4, 4]),
        # As (13) with W = 0.2: an hour can use 1 / 1.2 of the margin that it starts with.
        ({"taper_minutes": 12, "initial_kwh": 7}, [-0.2, -0.1], [-2.5, -0.5 / 1.2]),
        ({"taper_minutes": 12, "initial_kwh": 3}, [0.2], [2.5]),
        ({"final_cost_eur_per_kwh2": 0.05, "final_kwh": 5, "quadratic_segments": 2}, [0.2], [2.5]),
    ],
)
def test_a_batterys_cheapest_day(fields, price, expected):
    assert planned(battery(**fields), tariff=prices(price))[1].devices["battery"] == pytest.approx(expected)


def test_a_standing_loss_drains_an_idle_battery():
    site = site_of(battery(standing_loss_kw=0.5, baseline_kw=[0, 1]))
    assert site.devices[0].stored_kwh(site.grid, np.array([0, 1.0])) == pytest.approx([5, 4.5, 3])


def test_an_inverter_loses_more_at_low_power():
    curve = [{"kw": 1, "efficiency": 0.8}, {"kw": 3, "efficiency": 0.96}]
    site = site_of(battery(inverter_curve=curve, baseline_kw=[-0.5, -2, 1, 4]))
    gains = np.diff(site.devices[0].stored_kwh(site.grid, Plan.baseline(site).power_kw("battery")))
    assert gains == pytest.approx([0.4, (0.8 + 2.88) / 2, -1.25, -4 / 0.96])
    # The relaxation would get 0.96 kWh out of 1 kWh.
    _, plan = planned(battery(inverter_curve=curve, initial_kwh=1), tariff=prices([0.3]))
    assert plan.devices["battery"] == pytest.approx([0.8])


def test_a_load_is_curtailed_within_its_share_where_that_is_cheaper():
    load = {"type": "load", "forecast_kw": 10, "min_curtailment": 0.1, "max_curtailment": 0.4}
    site, plan = planned(load | {"curtailment_cost_eur_per_kwh": 0.3}, tariff=prices([0.2, 0.5]))
    assert plan.devices["load"] == pytest.approx([9, 6])
    assert day_cost_eur(site, plan) == pytest.approx(0.3 * 5 + 0.2 * 9 + 0.5 * 6)


def test_a_critical_load_and_plain_generation_offer_nothing():
    site = site_of({"type": "load", "baseline_kw": [3, 3]}, {"type": "wind", "baseline_kw": [1, 2]})
    assert reach(site, window(1, 2), 1) == reach(site, window(1, 2), -1) == [0]


def test_the_mean_of_the_scenarios_is_the_forecast():
    site, plan = planned({"type": "wind", "scenarios_kw": [[1, 2], [3, 6]]})
    assert site.devices[0].scenarios(site.grid).tolist() == [[1, 2], [3, 6]]
    assert plan.devices["wind"] == [2, 4]


def test_a_grid_connection_buys_and_sells_at_their_own_prices():
    link = {"type": "grid_connection", "tariff": prices(0.3, 0.1), "max_import_kw": 5, "max_export_kw": 2}
    site, plan = planned(link, tariff=prices([0.4, 0.2, 0.0]))
    assert plan.devices["grid_connection"] == pytest.approx([5, 0, -2])
    assert day_cost_eur(site, plan) == pytest.approx(5 * (0.3 - 0.4) - 2 * 0.1)


def test_a_request_stays_within_the_limits_at_the_meter():
    site = site_of(battery(baseline_kw=[0, 1]), max_export_kw=3, max_import_kw=1.5)
    assert (reach(site, window(1, 2), 1), reach(site, window(1, 2), -1)) == ([2], [-2.5])


def test_reserves_are_the_unused_power_and_what_the_least_margin_of_energy_sustains():
    generator = GENERATOR | {"min_kw": 2, "baseline_kw": [4, 4, 0, 10]}
    site = site_of(generator, battery(min_kwh=1, max_charge_kw=2, baseline_kw=[0, 2, -1.5, 0]))
    up, down = reserves_kw(site, Plan.baseline(site))
    assert up == pytest.approx([6.5, 6.5, 0.5, 0.5])
    assert down == pytest.approx([2 + 1.25, 2 + 1.25, 0.5, 8 + 1.25])
    assert reserves_kw(site, Plan.baseline(site), free=3)[0] == pytest.approx([3.5])


@pytest.mark.parametrize(("usable", "expected"), [(False, 4), (True, 6)])
def test_a_request_leaves_a_generators_contracted_reserve(usable, expected):
    site = site_of(GENERATOR | {"baseline_kw": [4] * 3}, reserves={"up_kw": 2, "usable_in_window": usable})
    assert reach(site, window(1, 2), 1) == pytest.approx([expected])


def test_a_request_leaves_the_energy_that_a_batterys_reserve_needs_afterwards():
    site = site_of(battery(baseline_kw=[0] * 4), reserves={"up_kw": 1, "usable_in_window": True})
    assert reach(site, window(1, 2), 1) == pytest.approx([2])
    greedy = Plan(grid=site.grid, devices={"battery": [0, 3, 0, 0]})
    (violation,) = change_violations(site, Plan.baseline(site), greedy, window(1, 2))
    assert "0.666667 kW in reserve in slot 2" in violation


@pytest.mark.parametrize(
    ("device", "power", "limit"),
    [
        (GENERATOR | {"ramp_kw_per_hour": 3}, [0, 4], "slot 1 .* ramp_kw_per_hour"),
        (GENERATOR | {"must_run": True, "min_kw": 1}, [1, 0], "slot 1 .* min_kw"),
        (battery(taper_minutes=60), [0, 3], "slot 1 .* taper_minutes"),
        (battery(), [-4, -2], "slot 1 .* above max_kwh"),
        (battery(standing_loss_kw=3), [0, 0], "slot 1 .* standing_loss_kw .* below min_kwh"),
        ({"type": "solar", "forecast_kw": 2}, [2, 1], "slot 1 .* forecast_kw"),
        ({"type": "solar", "forecast_kw": 2, "curtailable": True}, [1, 3], "slot 1 .* 0 to 2 kW"),
    ],
)
def test_the_arithmetic_check_names_the_limit_and_the_slot(device, power, limit):
    site = site_of(device, slots=2)
    assert len(plan_violations(site, Plan(grid=site.grid, devices={device["type"]: power}))) == 1
    with pytest.raises(InputError, match=f"device '{device['type']}': baseline_kw breaks a limit: .*{limit}"):
        site_of(device | {"baseline_kw": power})
