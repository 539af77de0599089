from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from tertia_agent.scheduling import rolling_horizon
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.scheduling.load_site import load_site, read_outlook
from tertia_agent.scheduling.rollover import plan_until
from tertia_agent.scheduling.subproblem import Subproblem
from tertia_agent.site.plan import Plan, baseline_export_kw, plan_violations
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.questions import Corridor, Question
from tests.support.sites import at, battery, planned, prices, replanned, rolled, site_of, window

HOME = Path(__file__).parents[3] / "examples" / "home" / "home.yaml"
HOUR = timedelta(hours=1)


def tomorrow(written, site):
    """Plan the next day once this one has run, and drop this one."""
    longer = rolled(written, site, site.grid.end - HOUR / 2, site.grid.end + HOUR)
    return rolling_horizon.trim(longer, Plan.baseline(longer), site.grid.end)


def commit(site, plan, span, power_kw):
    agent, corridor = Subproblem(site, plan, span), Corridor(lower_kw=power_kw, upper_kw=power_kw)
    agent.answer(1, Question(mode="exact", price_eur_per_mwh=[0] * len(power_kw), corridor=corridor))
    return agent.schedule(power_kw, hold=1)


def stored(site):
    return site.devices[0].stored_kwh(site.baseline_grid, Plan.baseline(site).power_kw("battery"))


def test_the_example_home_runs_through_a_clock_change_until_its_files_end():
    site, lengths = load_site(HOME), []
    while True:
        end = site.grid.end
        outcome = plan_until(
            partial(read_outlook, HOME), site, Plan.baseline(site), end - 7 * HOUR, end + HOUR, {}
        )
        if outcome.stalled:
            break
        site = outcome.site
        lengths.append((site.grid.end - end) // site.grid.step)
    assert lengths[:5] == [96, 96, 96, 92, 96]
    assert f"has no value from {end.isoformat()}" in outcome.stalled


@pytest.mark.parametrize(("start", "hours"), [("2025-03-29", 23), ("2025-10-25", 25)])
def test_lists_and_times_repeat_by_the_local_clock(start, hours):
    offset = "+01:00" if hours == 23 else "+02:00"
    six, nine = f"{start}T06:00{offset}", f"{start}T09:00{offset}"
    written = site_of(
        {"type": "load", "forecast_kw": list(range(24))},
        {"type": "shiftable_load", "run_kw": [2, 1], "earliest_start": six, "latest_start": nine},
        {
            "type": "programmable_load",
            "max_kw": 2,
            "energy_kwh": 4,
            "flexible_from": six,
            "flexible_until": nine,
        },
        start=start,
        timezone="Europe/Berlin",
        tariff=prices(np.linspace(0.5, 0.1, 24).tolist()),
    )
    today = with_baseline(written)
    plan = Plan.baseline(tomorrow(written, today))
    assert plan.grid.slots == hours
    for name, power in plan.devices.items():
        assert power[-20:] == Plan.baseline(today).devices[name][-20:]
    assert plan.devices["shiftable_load"][-15:-13] == [2, 1]


def test_a_run_that_began_yesterday_serves_out_its_time():
    generator = {
        "type": "generator",
        "min_kw": 1,
        "max_kw": 2,
        "min_up_minutes": 180,
        "cost_eur_per_kwh": 0.2,
    }
    written = site_of(generator, tariff=prices([0.0] * 23 + [0.9]))
    site = tomorrow(written, with_baseline(written))
    assert (site.devices[0].initial_kw, site.devices[0].initial_minutes) == (2, 60)
    assert Plan.baseline(site).devices["generator"][:4] == [1, 1, 0, 0]
    stopped = Plan(grid=site.grid, devices={"generator": [1] + [0] * 23})
    assert "on for 120 minutes from before the first slot" in plan_violations(site, stopped)[0]


def test_a_given_baseline_is_followed_on_later_days_as_far_as_the_energy_lasts():
    written = site_of(battery(baseline_kw=[3] + [0] * 23))
    assert Plan.baseline(tomorrow(written, written)).devices["battery"] == pytest.approx([2] + [0] * 23)


def test_a_battery_measured_below_its_minimum_keeps_the_true_value_and_only_moves_back():
    site, plan = planned(battery(min_kwh=1.5, initial_kwh=1.5, max_charge_kw=0.04), tariff=prices([0.3] * 6))
    low = replanned(site, plan, at(1), {"battery": 1.4}).site
    assert stored(low) == pytest.approx([1.5, 1.4, 1.44, 1.48, 1.5, 1.5, 1.5])
    for power in ([0, -0.04, 0.03, -0.04, -0.04, -0.03], [0, -0.04, -0.04, -0.04, 0.05, 0]):
        assert "below min_kwh" in plan_violations(low, Plan(grid=low.grid, devices={"battery": power}))[0]
    agent = Subproblem(low, Plan.baseline(low), window(2, 4))
    assert sum(agent.answer(1, Question(mode="exact", price_eur_per_mwh=[9000] * 2)).power_kw) <= 1e-6


def test_a_battery_below_its_minimum_that_cannot_charge_holds_still():
    site, _ = planned(battery(min_kwh=1.5, initial_kwh=1.4, max_charge_kw=0), tariff=prices([0.3] * 3))
    assert stored(site) == pytest.approx([1.4] * 4)


def test_a_battery_that_starts_above_its_band_keeps_its_level_and_only_moves_back():
    site, _ = planned(battery(max_kwh=9, initial_kwh=9.6, max_discharge_kw=0.4), tariff=prices([-0.1] * 3))
    assert stored(site) == pytest.approx([9.6, 9.2, 9, 9])
    with pytest.raises(InputError, match=r"initial_kwh \(96\) is far above max_kwh \(9\); is it in kWh"):
        site_of(battery(max_kwh=9, initial_kwh=96))


def test_a_measurement_inside_a_slot_counts_what_the_rest_of_the_slot_does():
    site = site_of(battery(baseline_kw=[2, 0, 0]))
    again = replanned(site, Plan.baseline(site), at(1), {"battery": 6}, time=at(0.75))
    assert stored(again.site) == pytest.approx([5, 5.5, 5.5, 5.5])
    empty = replanned(site, Plan.baseline(site), at(1), {"battery": 0.5}, time=at(0.25))
    assert stored(empty.site) == pytest.approx([5, 0, 0, 0])


@pytest.mark.parametrize(("kwh", "before", "short"), [(5, 0, 0), (2.5, -0.5, 0), (1, -1, 1)])
def test_replanning_keeps_a_commitment_or_reports_by_how_much_it_cannot(kwh, before, short):
    site = site_of(battery(max_charge_kw=1, baseline_kw=[0] * 4))
    plan = commit(site, Plan.baseline(site), window(2, 3), [3])
    again = replanned(site, plan, at(1), {"battery": kwh})
    assert Plan.baseline(again.site).devices["battery"] == pytest.approx([0, before, 3 - short, 0])
    assert again.shortfall_kw == pytest.approx([0, 0, short, 0])
    assert baseline_export_kw(again.site, plan.grid) == pytest.approx([0, before, 0, 0])


def test_a_new_forecast_moves_the_baseline_but_not_a_committed_slot():
    site, plan = planned({"type": "load", "forecast_kw": [1] * 4}, battery())
    plan = commit(site, plan, window(2, 3), [1])
    again = replanned(site, plan, at(1), forecasts={"load": [9, None, 3, 9]})
    assert Plan.baseline(again.site).devices["load"] == [1, 1, 3, 9]
    assert Plan.baseline(again.site).export_kw(again.site)[2] == pytest.approx(0)
    assert not again.shortfall_kw.any()


def test_a_held_span_keeps_its_export_though_the_site_has_no_share_there():
    site, plan = planned({"type": "load", "forecast_kw": [1] * 4}, battery())
    again = replanned(site, plan, at(1), forecasts={"load": [1, 3, 3, 6]}, held=[(at(2.5), at(4))])
    assert again.shortfall_kw[:2].tolist() == [0, 0]
    assert again.shortfall_kw[2:].sum() == pytest.approx(1)
    assert baseline_export_kw(again.site, plan.grid)[2:] == pytest.approx([-1, -1])


def test_new_prices_move_the_cheapest_day():
    site, plan = planned(battery(initial_kwh=4), tariff=prices([0.1, 0.1, 0.3, 0.1]))
    again = replanned(site, plan, at(1), forecasts={"tariff.buy_eur_per_kwh": [None, 0.5, 0.1]})
    assert Plan.baseline(again.site).devices["battery"] == pytest.approx([0, 4, 0, 0])


def test_a_true_measurement_breaks_the_meters_limit_as_little_as_it_can_and_nothing_more_is_offered():
    load = {"type": "load", "forecast_kw": [5, 5, 5, 7, 7, 1]}
    site, plan = planned(
        battery(initial_kwh=10, min_final_kwh=10), load, max_import_kw=5, tariff=prices(0.3, 0)
    )
    site = replanned(site, plan, at(2), {"battery": 1}).site
    plan = Plan.baseline(site)
    assert plan.export_kw(site)[2:5] == pytest.approx([-5, -6.5, -6.5])
    assert "limit cannot be kept, by 3 kWh in all: an import of 6.5 kW in slot 3" in site.notes()[-1]
    assert plan_violations(site, plan) == []

    for price in ([9000, 0, 0], [0, 9000, 0], [-9000] * 3):
        answer = Subproblem(site, plan, window(2, 5)).answer(
            1, Question(mode="exact", price_eur_per_mwh=price)
        )
        assert answer.power_kw == pytest.approx([0, 0, 0], abs=1e-6)
    worse = Plan(grid=plan.grid, devices=plan.devices | {"battery": [*plan.devices["battery"][:3], 1, 0, -4]})
    assert "an import of 7 kW in slot 4" in plan_violations(site, worse)[0]


@pytest.mark.parametrize(
    ("telemetry", "expected"),
    [
        ({"measured": {"batery": 1}}, "did you mean 'battery'"),
        ({"measured": {"battery": 15.1}}, "15.1 cannot be right for a device that holds 0 to 10 kWh"),
        ({"measured": {"battery": -0.1}}, "-0.1 cannot be right"),
        ({"measured": {"ev_charger": 5000}}, "5000 cannot be right .* is it in kWh"),
        ({"measured": {"battery": 1}, "time": datetime(2020, 1, 1, tzinfo=UTC)}, "not in the plan's past"),
    ],
)
def test_a_reading_that_cannot_be_true_is_refused_with_its_cause(telemetry, expected):
    vehicle = {
        "type": "ev_charger",
        "arrival": at(0),
        "departure": at(3),
        "energy_kwh": 5,
        "max_charge_kw": 4,
    }
    site, plan = planned(battery(), vehicle, slots=3)
    with pytest.raises(InputError, match=expected):
        replanned(site, plan, at(1), **telemetry)
