from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from tertia_agent.scheduling import rolling_horizon
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.scheduling.load_site import load_site, read_site
from tertia_agent.scheduling.rolling_horizon import Measurement
from tertia_agent.scheduling.subproblem import Subproblem
from tertia_agent.site.plan import Plan, baseline_export_kw, plan_violations
from tertia_agent.site.schema import Site
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.questions import Corridor, Question
from tests.support.sites import at, battery, planned, prices, site_of, window

HOME = Path(__file__).parents[3] / "examples" / "home" / "home.yaml"


def on(written, grid):
    return Site.model_validate(written.model_dump(), context={"grid": grid})


def tomorrow(written, site):
    """Plan the next day, and drop this one."""
    longer = rolling_horizon.extend(site, Plan.baseline(site), on(written, rolling_horizon.next_day(site)))
    return rolling_horizon.trim(longer, Plan.baseline(longer), site.grid.end)


def commit(site, plan, span, power_kw):
    agent, corridor = Subproblem(site, plan, span), Corridor(lower_kw=power_kw, upper_kw=power_kw)
    agent.answer(1, Question(mode="exact", price_eur_per_mwh=[0] * len(power_kw), corridor=corridor))
    return agent.schedule(power_kw, hold=1)


def stored(site):
    return site.devices[0].stored_kwh(site.baseline_grid, Plan.baseline(site).power_kw("battery"))


def test_the_example_home_runs_through_a_clock_change_on_its_files():
    first = read_site(HOME).grid
    site, lengths = load_site(HOME, first.model_copy(update={"start": first.start + timedelta(days=3)})), []
    for _ in range(2):
        longer = rolling_horizon.extend(
            site, Plan.baseline(site), read_site(HOME, rolling_horizon.next_day(site))
        )
        final = site.devices[2].stored_kwh(site.grid, Plan.baseline(site).power_kw("battery"))[-1]
        site = Site.model_validate_json(
            rolling_horizon.trim(longer, Plan.baseline(longer), site.grid.end).model_dump_json()
        )
        assert site.devices[2].stored_kwh(site.grid, np.zeros(site.grid.slots))[0] == pytest.approx(final)
        lengths.append(site.grid.slots)
    assert lengths == [92, 96]
    with pytest.raises(InputError, match="has no value from"):
        read_site(HOME, first.model_copy(update={"start": first.start + timedelta(days=9)}))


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
    low = rolling_horizon.replan(site, plan, at(1), {"battery": Measurement(at(1), 1.4)}).site
    assert stored(low) == pytest.approx([1.5, 1.4, 1.44, 1.48, 1.5, 1.5, 1.5])
    for power in ([0, -0.04, 0.03, -0.04, -0.04, -0.03], [0, -0.04, -0.04, -0.04, 0.05, 0]):
        assert "below min_kwh" in plan_violations(low, Plan(grid=low.grid, devices={"battery": power}))[0]
    agent = Subproblem(low, Plan.baseline(low), window(2, 4))
    assert sum(agent.answer(1, Question(mode="exact", price_eur_per_mwh=[9000] * 2)).power_kw) <= 1e-6


def test_a_battery_below_its_minimum_that_cannot_charge_holds_still():
    site, _ = planned(battery(min_kwh=1.5, initial_kwh=1.4, max_charge_kw=0), tariff=prices([0.3] * 3))
    assert stored(site) == pytest.approx([1.4] * 4)


def test_a_measurement_inside_a_slot_counts_what_the_rest_of_the_slot_does():
    site = site_of(battery(baseline_kw=[2, 0, 0]))
    replanned = rolling_horizon.replan(
        site, Plan.baseline(site), at(1), {"battery": Measurement(at(0.75), 6)}
    )
    assert stored(replanned.site) == pytest.approx([5, 5.5, 5.5, 5.5])


@pytest.mark.parametrize(("kwh", "before", "short"), [(5, 0, 0), (2.5, -0.5, 0), (1, -1, 1)])
def test_replanning_keeps_a_commitment_or_reports_by_how_much_it_cannot(kwh, before, short):
    site = site_of(battery(max_charge_kw=1, baseline_kw=[0] * 4))
    plan = commit(site, Plan.baseline(site), window(2, 3), [3])
    replanned = rolling_horizon.replan(site, plan, at(1), {"battery": Measurement(at(1), kwh)})
    assert Plan.baseline(replanned.site).devices["battery"] == pytest.approx([0, before, 3 - short, 0])
    assert replanned.shortfall_kw == pytest.approx([0, 0, short, 0])
    assert baseline_export_kw(replanned.site, plan.grid) == pytest.approx([0, before, 0, 0])


def test_a_new_forecast_moves_the_baseline_but_not_a_committed_slot():
    site, plan = planned({"type": "load", "forecast_kw": [1] * 4}, battery())
    plan = commit(site, plan, window(2, 3), [1])
    replanned = rolling_horizon.replan(site, plan, at(1), forecasts_kw={"load": np.array([9, np.nan, 3, 9])})
    assert Plan.baseline(replanned.site).devices["load"] == [1, 1, 3, 9]
    assert Plan.baseline(replanned.site).export_kw(replanned.site)[2] == pytest.approx(0)
    assert not replanned.shortfall_kw.any()


def test_new_prices_move_the_cheapest_day():
    site, plan = planned(battery(initial_kwh=4), tariff=prices([0.1, 0.1, 0.3, 0.1]))
    replanned = rolling_horizon.replan(
        site, plan, at(1), prices={"buy_eur_per_kwh": np.array([np.nan, 0.5, 0.1, np.nan])}
    )
    assert Plan.baseline(replanned.site).devices["battery"] == pytest.approx([0, 4, 0, 0])


@pytest.mark.parametrize(
    ("telemetry", "expected"),
    [
        ({"measured": {"batery": Measurement(at(1), 1)}}, "did you mean 'battery'"),
        ({"measured": {"battery": Measurement(at(1), 55)}}, "55 cannot be the kWh in a battery"),
        (
            {"measured": {"battery": Measurement(datetime(2020, 1, 1, tzinfo=UTC), 1)}},
            "not in the plan's past",
        ),
        ({"forecasts_kw": {"battery": np.ones(3)}}, "no device with a forecast"),
        ({"forecasts_kw": {"load": np.ones(2)}}, "has 2 values, but the plan has 3 slots"),
        ({"forecasts_kw": {"load": np.full(3, 20.0)}}, "max_import_kw"),
        ({"prices": {"buy_eur_per_kwh": np.full(3, 80.0)}}, "too much for EUR per kWh"),
    ],
)
def test_bad_telemetry_is_refused_with_its_cause(telemetry, expected):
    site, plan = planned(
        {"type": "load", "forecast_kw": [1] * 3}, battery(), tariff=prices(0.3), max_import_kw=9
    )
    with pytest.raises(InputError, match=expected):
        rolling_horizon.replan(site, plan, at(1), **telemetry)
