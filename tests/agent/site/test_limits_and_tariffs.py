"""Inverters, a battery's further limits, tariffs and limits by slot, in cases worked out by hand."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tertia_agent.control.controller import Controller
from tertia_agent.microgrid.unit import Draw, make_unit
from tertia_agent.milp.program import Program
from tertia_agent.scheduling.bidding.capacity import CapacitySolver
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.scheduling.subproblem import Subproblem
from tertia_agent.site.formulation import formulate_site
from tertia_agent.site.plan import Plan, plan_cost_eur, plan_violations
from tertia_agent.tube.plant import read_plant
from tertia_lab.plant import Plant
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.market import CapacityQuestion
from tertia_shared.protocol.messages import Span, Target
from tertia_shared.protocol.questions import Question
from tests.support.sites import at, battery, day_cost_eur, planned, prices, rolled, site_of, window

HYBRID = [{"devices": ["solar", "battery"], "max_kw": 5}]


def solar(kw, **fields):
    return {"type": "solar", "forecast_kw": kw, "curtailable": True, **fields}


def load(kw):
    return {"type": "load", "forecast_kw": kw}


def answer(site, plan, span, eur_per_mwh):
    """The change of export at these prices, and its checked plan."""
    subproblem = Subproblem(site, plan, span)
    power_kw = subproblem.answer(1, Question(mode="exact", price_eur_per_mwh=eur_per_mwh)).power_kw
    return power_kw, subproblem.schedule(power_kw, hold=1)


def live(site, plan, wanted_kw=None, **measured_kw):
    controller, now = Controller(), at(0.5)
    if measured_kw:
        controller.take_powers(site, plan, now, None, measured_kw)
    if wanted_kw is not None:
        spans = [Span(start=at(0), end=at(1))]
        controller.follow(Target(epoch=1, now=now, spans=spans, export_kw=[wanted_kw], price_eur_per_mwh=[0]))
    return controller.live(site, plan, now).devices_kw


def test_the_battery_takes_the_sun_that_the_inverter_cannot_pass():
    site, plan = planned(solar([8, 3]), battery(initial_kwh=0), tariff=prices([0.3, 0.1]), inverters=HYBRID)
    assert plan.export_kw(site) == pytest.approx([5, 5])
    assert plan.devices == {"solar": pytest.approx([8, 3]), "battery": pytest.approx([-3, 2])}
    assert answer(site, plan, window(0, 2), [900, 900])[0] == [0, 0]
    unlimited = Plan(grid=plan.grid, devices={"solar": [8, 3], "battery": [0, 0]})
    assert "8 kW in slot 0 (2025-01-06 00:00 UTC) is above max_kw (5)" in plan_violations(site, unlimited)[0]


def test_the_live_loop_and_the_plant_keep_to_the_inverter():
    site, plan = planned(solar(3, actual_kw=12), battery(baseline_kw=[1, 1]), inverters=HYBRID)
    assert live(site, plan, 99) == {"solar": None, "battery": 2}
    assert live(site, plan, solar=7) == {"solar": None, "battery": -2}
    assert live(site, plan, solar=12) == {"solar": 9, "battery": -4}
    plant = Plant(site, delay_seconds=0)
    plant.follow({"battery": -1}, at(1))
    assert plant.advance(at(0.25)) == pytest.approx(5)
    assert plant.readings()[0]["power_kw"] == {"solar": 6, "battery": -1}


def test_without_grid_charging_a_battery_takes_only_what_the_site_produces():
    devices = (
        solar([1.5, -0.02, 0], actual_kw=1),
        battery(initial_kwh=0, grid_charging=False),
        load([1, 1, 4]),
    )
    site, plan = planned(*devices, tariff=prices([0.1, 0.1, 0.5], 0.0))
    assert plan.power_kw("battery") == pytest.approx([-1.5, 0, 1.5])
    assert answer(site, plan, window(1, 2), [-900])[0] == [0]
    from_grid = Plan(grid=plan.grid, devices=plan.devices | {"battery": [-2, 0, 2]})
    assert "0.5 kW more than the site produces" in plan_violations(site, from_grid)[0]
    assert live(site, plan, solar=0.4)["battery"] == pytest.approx(-0.4)
    plant = Plant(site, delay_seconds=0)
    plant.follow({"battery": -4}, at(1))
    assert plant.advance(at(0.25)) == pytest.approx(-1)


def test_a_battery_rests_or_runs_at_its_least_power():
    cell = battery(min_charge_kw=1, min_discharge_kw=1)
    site, plan = planned(cell, load([2, 0.4, 0.9]), tariff=prices(0.3, -0.5))
    assert plan.power_kw("battery") == pytest.approx([2, 0, 1])
    assert live(site, plan, -99)["battery"] == 1
    trickle = Plan(grid=plan.grid, devices=plan.devices | {"battery": [2, 0.4, 1]})
    assert "below min_discharge_kw (1)" in plan_violations(site, trickle)[0]
    plant = Plant(site, at(1))
    assert plant.advance(at(1.25)) == pytest.approx(-0.4)


def test_fees_and_limits_go_by_the_time_of_day():
    tariff = {
        "buy_eur_per_kwh": 0.1,
        "sell_eur_per_kwh": 0,
        "fees_eur_per_kwh": {"00:00": 0.05, "02:00": 0.3},
    }
    limits = {"00:00": 1.5, "01:00": 2, "02:00": 3}
    site, plan = planned(battery(initial_kwh=0), load([1, 1, 4]), tariff=tariff, max_import_kw=limits)
    assert plan.export_kw(site) == pytest.approx([-1.5, -2, -2.5])
    assert day_cost_eur(site, plan) == pytest.approx(3.5 * 0.15 + 2.5 * 0.4)
    assert answer(site, plan, window(1, 3), [-900, -900])[0] == pytest.approx([0, -0.5])


def test_the_live_loop_keeps_a_limit_at_the_meter_with_no_request():
    site, plan = planned(solar(3), load(1), max_export_kw=[2.5, 9])
    assert live(site, plan, solar=6, load=1) == {"solar": 3.5, "load": None}


def peak_tariff(so_far_kw=0):
    return prices(0.1) | {"peak_eur_per_kw": 2, "peak_so_far_kw": so_far_kw}


@pytest.mark.parametrize(("so_far_kw", "peak_kw", "eur"), [(0, 3, 6), (4, 4, 0), (9, 5, 0)])
def test_a_plan_lowers_its_peak_as_far_as_that_pays(so_far_kw, peak_kw, eur):
    site, plan = planned(battery(initial_kwh=0), load([1, 5]), tariff=peak_tariff(so_far_kw))
    assert plan.export_kw(site) == pytest.approx([peak_kw - 6, -peak_kw])
    assert day_cost_eur(site, plan) == pytest.approx(0.6 + eur)


def test_a_request_pays_for_the_peak_that_it_makes_in_the_mean_of_a_whole_slot():
    site, plan = planned(battery(baseline_kw=[0] * 3), load([3, 2, 1]), tariff=peak_tariff())
    assert answer(site, plan, window(1, 2), [-2000])[0] == pytest.approx([-1])
    power_kw, after = answer(site, plan, window(1, 2), [-2200])
    assert power_kw == pytest.approx([-4])
    costs = [plan_cost_eur(site, plan, each, window(1, 2)) for each in (plan, after)]
    assert costs[1] - costs[0] == pytest.approx(3 * 2 + 4 * 0.1)
    assert answer(site, plan, window(1.5, 2), [-2000])[0] == pytest.approx([-2])


def test_no_bid_and_no_correction_raises_the_peak():
    site, plan = planned(battery(baseline_kw=[0] * 8), load(2), tariff=peak_tariff(3), slot_minutes=15)
    question = CapacityQuestion(
        held_up_kw=[], held_down_kw=[], rebound=None, reserve=0, steps=1, day_ahead_eur_per_mwh=[None]
    )
    assert CapacitySolver().answer(site, plan, window(0.25, 0.5), question).down.power_kw == pytest.approx(
        [1]
    )
    assert live(site, plan, -99)["battery"] == pytest.approx(-1)


def test_the_peak_carries_over_and_starts_anew_each_month():
    start = datetime(2025, 1, 29, tzinfo=UTC)
    written = site_of(load(1), tariff=peak_tariff(2), start=start)
    site, peaks = with_baseline(written), []
    spike = {"devices[load].forecast_kw": {start + timedelta(hours=30): 6.0}}
    for day in range(1, 6):
        now = start + timedelta(days=day, hours=-1)
        site = rolled(written, site, now, now + timedelta(hours=8), posted=spike)
        plan = Plan.baseline(site)
        charge = site.peak_charge(plan.grid)
        peaks.append((charge.so_far_kw, charge.peaks_kw(plan.export_kw(site))[-1]))
    assert peaks == [(2, 6), (6, 6), (6, 1), (1, 1), (1, 1)]


def test_what_is_absent_or_idle_adds_nothing_to_the_program():
    def size(cell, tariff, **fields):
        program = Program()
        formulate_site(program, *planned(cell, solar([1, 2]), tariff=tariff, **fields), window(0, 2))
        return (lp := program.relaxation()).num_col_, lp.num_row_

    columns, rows = size(battery(), prices(0.1))
    assert size(battery(min_charge_kw=0), prices(0.1) | {"peak_so_far_kw": 3}, inverters=[]) == (
        columns,
        rows,
    )
    assert size(battery(), peak_tariff(), inverters=HYBRID) == (columns + 1, rows + 2 + 4)


@pytest.mark.parametrize(
    ("cell", "fields", "cause"),
    [
        ({}, {"inverters": [{"devices": ["batery"], "max_kw": 5}]}, r"inverters\[0\].devices.*did you mean"),
        ({}, {"inverters": HYBRID, "reserves": {"up_kw": 1}}, "reserves cannot be counted"),
        ({"max_charge_kw": 1}, {"inverters": HYBRID}, "write curtailable: true"),
        ({"min_charge_kw": 5}, {}, r"min_charge_kw \(5\) is above max_charge_kw"),
        ({}, {"max_export_kw": [9, -1]}, "max_export_kw: should not be negative"),
        (
            {},
            {"tariff": prices(0.1) | {"fees_eur_per_kwh": 21}},
            "fees_eur_per_kwh.*too much for EUR per kWh",
        ),
        ({}, {"tariff": prices(0.1) | {"fees_eur_per_kwh": {"06:00": 21}}}, "fees_eur_per_kwh.*too much"),
    ],
)
def test_a_mistake_is_named(cell, fields, cause):
    with pytest.raises(InputError, match=cause):
        planned(battery(**cell), solar([8, 8], curtailable=False), **fields)


def test_the_microgrid_and_the_tube_refuse_what_they_cannot_honour():
    panels = {"type": "solar", "scenarios_kw": [[1, 1], [3, 3]]}
    for cell, fields, name in [
        (battery(), {"inverters": HYBRID}, "inverters"),
        (battery(grid_charging=False), {}, "grid_charging"),
    ]:
        site = site_of(panels, cell, **fields)
        with pytest.raises(InputError, match=f"cannot honour {name}"):
            make_unit(site, Draw(scenarios=2))
        with pytest.raises(InputError, match=name):
            read_plant(site)
    assert np.all(make_unit(site_of(solar([1, 1]), battery(), inverters=HYBRID), Draw()).weather_kw == 0)
