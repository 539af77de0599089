"""A site with no baseline: its file, its cheapest day, and the mistakes that other planners are known for."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tertia_agent.milp.program import Program
from tertia_agent.milp.solver import Solver
from tertia_agent.scheduling.load_site import load_site, read_site
from tertia_agent.scheduling.subproblem import NegotiationError, Subproblem
from tertia_agent.site.formulation import SiteModel
from tertia_agent.site.plan import Plan, plan_violations
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.questions import Corridor, Question
from tests.support.sites import at, battery, day_cost_eur, formulate_day, planned, prices, site_of, window

EXAMPLE = Path(__file__).parents[3] / "examples" / "home"
LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}


@pytest.fixture
def home(tmp_path):
    return shutil.copytree(EXAMPLE, tmp_path / "home") / "home.yaml"


def test_the_example_home_plans_a_cheaper_day_than_an_idle_battery_and_always_the_same():
    site = load_site(EXAMPLE / "home.yaml")
    plan = Plan.baseline(site)
    assert (site.id, site.start.isoformat(), site.grid.slots) == ("home", "2025-03-26T00:00:00+01:00", 96)
    assert plan_violations(site, plan) == site.notes() == []
    idle = Plan(grid=plan.grid, devices=plan.devices | {"battery": [0] * 96})
    assert day_cost_eur(site, plan) < day_cost_eur(site, idle) - 0.5
    assert Plan.baseline(load_site(EXAMPLE / "home.yaml")) == plan


def test_a_date_will_do_for_the_start_and_a_short_day_has_92_slots(home):
    home.write_text(home.read_text() + "start: 2025-03-30\n")
    grid = read_site(home).grid
    assert (grid.start.isoformat(), grid.slots) == ("2025-03-29T23:00:00+00:00", 92)


def test_a_long_day_has_100_slots():
    assert site_of(battery(), timezone="Europe/Berlin", start="2025-10-26", slot_minutes=15).grid.slots == 100


def test_a_missing_value_is_never_zero(home):
    rows = (home.parent / "load.csv").read_text().splitlines()
    (home.parent / "load.csv").write_text("\n".join(rows[:41] + rows[45:]))
    with pytest.raises(
        InputError, match=r"devices\[load\].forecast_kw: .*load.csv: has no value from 2025-03-26T09:00"
    ):
        load_site(home)


def test_a_file_that_is_not_there_is_named(home):
    (home.parent / "pv.csv").unlink()
    with pytest.raises(InputError, match=r"home.yaml: .*pv.csv"):
        load_site(home)


@pytest.mark.parametrize(
    ("device", "fields", "expected"),
    [
        (
            battery(),
            {"tariff": prices([80, 95])},
            "tariff.buy_eur_per_kwh: is typically 87.5, too much for EUR per kWh",
        ),
        (battery(), {"tariff": prices(0.3, 8)}, "tariff.sell_eur_per_kwh: is typically 8"),
        (battery(charge_efficiency=95), {}, "charge_efficiency: .* write 0.95 for 95%"),
        (
            {"type": "load", "forecast_kw": 1, "max_curtailment": 20},
            {},
            "max_curtailment: .* write 0.2 for 20%",
        ),
        (
            {"type": "load", "forecast_kw": [1, 2]},
            {"tariff": prices([0.1] * 3)},
            "has 3 values, but .*forecast_kw has 2",
        ),
        (
            {"type": "load", "forecast_kw": [1, float("nan")]},
            {},
            r"forecast_kw\[1\]: should be a finite number",
        ),
        ({"type": "load"}, {}, "needs forecast_kw"),
        ({"type": "wind", "scenarios_kw": [[1, 2], [1]]}, {}, r"scenarios_kw\[1\] has 1 values"),
        (battery(), {"timezone": "Europe/Berln"}, "timezone: .* did you mean 'Europe/Berlin'"),
        (
            battery(baseline_kw=[4]),
            {"max_export_kw": 3},
            "baseline breaks a limit: .*max_export_kw .*'battery' gives 4",
        ),
        (
            battery(baseline_kw=[4]),
            {"reserves": {"up_kw": 1}},
            "baseline breaks a limit: .*slot 0 .*reserves.up_kw",
        ),
        (battery(baseline_kw=[4], min_final_kwh=2), {}, "ends with 1 kWh.*min_final_kwh"),
    ],
)
def test_a_bad_field_is_named_with_its_cause(device, fields, expected):
    with pytest.raises(InputError, match=expected):
        site_of(device, **fields)


@pytest.mark.parametrize(
    ("devices", "fields", "expected"),
    [
        (
            [{"type": "load", "name": "oven", "forecast_kw": [1, 9, 1]}, battery()],
            {"max_import_kw": 3},
            r"5 kW in slot 1 .* max_import_kw \(3\): device 'oven' takes 9 kW, 'battery' gives 4 kW",
        ),
        (
            [battery(standing_loss_kw=2, max_charge_kw=0)],
            {"slots": 4},
            r"device 'battery' .* slot 2 .*standing_loss_kw \(2\), below min_kwh",
        ),
        (
            [battery()],
            {"slots": 1, "reserves": {"up_kw": 9}},
            r"8 kW in reserve in slot 0 .*reserves.up_kw \(9\)",
        ),
        (
            [{"type": "shiftable_load", "run_kw": [1] * 3, "earliest_start": at(2)}],
            {"slots": 4},
            "earliest_start",
        ),
    ],
)
def test_conflicting_limits_name_the_site_the_device_the_limit_and_the_slot(devices, fields, expected):
    with pytest.raises(InputError, match=f"site 'test'.*{expected}"):
        planned(*devices, **fields)


def test_a_battery_shaves_a_peak_to_keep_the_import_limit():
    _, plan = planned({"type": "load", "forecast_kw": [1, 5]}, battery(initial_kwh=0), max_import_kw=3)
    assert plan.devices["battery"] == pytest.approx([-2, 2])


def test_a_given_baseline_stays_while_the_rest_is_planned_around_it():
    generator = {"type": "generator", "max_kw": 5, "cost_eur_per_kwh": 3, "baseline_kw": [5, 1]}
    _, plan = planned(generator, battery(initial_kwh=0), tariff=prices(0.1), max_export_kw=3)
    assert plan.devices == {"generator": [5, 1], "battery": [-2, 2]}


def test_flexible_loads_with_no_baseline_run_in_the_cheapest_slots():
    pump = {"type": "programmable_load", "max_kw": 2, "energy_kwh": 4, "flexible_from": at(1)}
    washer = {"type": "shiftable_load", "run_kw": [2, 1], "latest_start": at(2)}
    _, plan = planned(pump, washer, tariff=prices([0.2, 0.5, 0.1, 0.3, 0.0]))
    assert plan.devices == {"programmable_load": [0, 0, 2, 0, 2], "shiftable_load": [0, 0, 2, 1, 0]}


def test_a_target_out_of_reach_gets_the_best_effort_and_its_shortfall():
    site, plan = planned(battery(initial_kwh=0, min_final_kwh=10), tariff=prices([0.3, 0.3]))
    assert plan.devices["battery"] == pytest.approx([-4, -4])
    assert "ends with 8 kWh" in site.notes()[0]
    agent = Subproblem(site, plan, window(1, 2))
    answer = agent.answer(1, Question(mode="exact", price_eur_per_mwh=[5000]))
    assert agent.schedule(answer.power_kw, hold=1) == plan


def test_selling_above_the_buy_price_earns_nothing_by_itself():
    site, plan = planned(
        {"type": "load", "forecast_kw": [1, 1]}, battery(initial_kwh=0), tariff=prices(0.1, 0.3)
    )
    assert plan.export_kw(site) == pytest.approx([-5, 3])
    assert day_cost_eur(site, plan) == pytest.approx(5 * 0.1 - 3 * 0.3)


def test_negative_prices_curtail_solar_and_never_burn_energy_in_a_battery():
    solar = {"type": "solar", "forecast_kw": 3, "curtailable": True}
    cell = battery(initial_kwh=10, throughput_cost_eur_per_kwh=0.001, swing_cost_eur_per_kw=0.001, **LOSSY)
    site, plan = planned(solar, cell, tariff=prices([-0.5]))
    assert plan.devices == {"solar": [0], "battery": [0]}
    assert day_cost_eur(site, plan) >= 0


@pytest.mark.parametrize("price", [[0, 0, 0, 0], [0, 1e-5, -1e-5, 2e-5]])
def test_prices_near_zero_cause_no_cycling_and_no_curtailment(price):
    solar = {"type": "solar", "forecast_kw": 3, "curtailable": True}
    assert planned(battery(), solar, tariff=prices(price))[1].devices == {
        "battery": [0] * 4,
        "solar": [3] * 4,
    }


def test_a_device_that_only_charges_never_discharges_even_to_keep_a_limit():
    charger = battery(max_discharge_kw=0)
    with pytest.raises(InputError, match="import of 5 kW"):
        planned({"type": "load", "forecast_kw": [5]}, charger, max_import_kw=3)
    site, plan = planned(charger, slots=2)
    question = Question(mode="exact", price_eur_per_mwh=[0], corridor=Corridor(lower_kw=[2], upper_kw=[2]))
    assert Subproblem(site, plan, window(1, 2)).answer(1, question).power_kw == [0]


def test_a_run_time_that_is_not_whole_slots_is_rounded_up_and_says_so(tmp_path, caplog):
    generator = {"type": "generator", "min_kw": 1, "max_kw": 2, "min_up_minutes": 70, "initial_kw": 0}
    pump = {"type": "programmable_load", "max_kw": 2, "energy_kwh": 3}
    site = site_of(generator | {"cost_eur_per_kwh": 0.2}, pump, tariff=prices([0.9, 0.1, 0.1]))
    (tmp_path / "site.json").write_text(site.model_dump_json())
    plan = Plan.baseline(load_site(tmp_path / "site.json"))
    assert plan.devices == {"generator": [2, 1, 0], "programmable_load": [0, 2, 2]}
    assert "min_up_minutes (70) is rounded up to whole slots, 120 minutes" in caplog.text
    assert "energy_kwh (3) is rounded up to 4, whole slots at its levels" in caplog.text


def test_a_solve_that_runs_out_of_time_is_feasible_and_admits_its_gap():
    curve = [{"kw": 1, "efficiency": 0.7}, {"kw": 4, "efficiency": 0.98}]
    load = {"type": "load", "forecast_kw": np.random.default_rng(0).uniform(0.2, 2, 96).tolist()}
    site, program = (
        site_of(battery(inverter_curve=curve), load, slot_minutes=15, tariff=prices(0.3, 0)),
        Program(),
    )
    model, _ = formulate_day(program, site)
    solution = Solver(program).exact(time_limit_seconds=1e-6)
    assert plan_violations(site, model.plan(solution.values)) == []
    assert solution.timed_out
    assert solution.gap > 0.01


def test_a_schedule_that_breaks_the_physics_is_never_used(monkeypatch):
    site, plan = planned(battery(initial_kwh=1), slots=2)
    monkeypatch.setattr(SiteModel, "plan", lambda *_: Plan(grid=site.grid, devices={"battery": [0, 4]}))
    with pytest.raises(NegotiationError, match="failed this site's check"):
        Subproblem(site, plan, window(1, 2)).schedule([0], hold=0)
    with pytest.raises(InputError, match="below min_kwh"):
        planned(battery(initial_kwh=1), slots=2)
