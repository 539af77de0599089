"""What follows a plan's end counts, once a site rolls over. Each right value is worked out by hand."""

import numpy as np
import pytest

from tertia_agent.scheduling import rolling_horizon
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.scheduling.rollover import plan_until
from tertia_agent.scheduling.subproblem import Subproblem
from tertia_agent.site.plan import Plan, baseline_export_kw, plan_violations
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.questions import Corridor, Question
from tests.support.sites import at, battery, prices, replanned, rolled, site_of, source_of, window

CHEAP_NIGHT = prices([0.1] * 6 + [0.3] * 11 + [0.4] * 4 + [0.35] * 3)
SUN = [0] * 9 + [3, 5, 6, 6, 5, 3] + [0] * 9
CAR = {"type": "ev_charger", "energy_kwh": 26, "max_charge_kw": 11, "efficiency": 1}
HEATER = {"type": "programmable_load", "max_kw": 2, "energy_kwh": 8}


def run(written, days=3, hour=17.2):
    """Each device's power in every hour, if the site rolls over each day at this hour."""
    site, powers = (
        with_baseline(written),
        {device.name: np.zeros(24 * (days + 1)) for device in written.devices},
    )
    for now, until in [(0, 8), *((24 * day + hour, 24 * day + 25) for day in range(days))]:
        site = rolled(written, site, at(now), at(until))
        plan, first = Plan.baseline(site), (site.grid.start - at(0)) // site.grid.step
        assert plan_violations(site, plan) == []
        for name, power in plan.devices.items():
            powers[name][first : first + len(power)] = power
    return site, {name: power.reshape(-1, 24) for name, power in powers.items()}


def ask(site, span, power_kw):
    agent, corridor = (
        Subproblem(site, Plan.baseline(site), span),
        Corridor(lower_kw=power_kw, upper_kw=power_kw),
    )
    question = Question(mode="exact", price_eur_per_mwh=[0] * len(power_kw), corridor=corridor)
    return agent, agent.answer(1, question).power_kw


@pytest.mark.parametrize(
    "stay", [(at(18), at(31)), ("18:00", "7:00"), ("2025-01-06T19:00", "2025-01-07T08:00")]
)
def test_a_car_parked_overnight_charges_after_midnight(stay):
    zone = "Europe/Berlin" if "T" in str(stay[0]) else "UTC"
    written = site_of(CAR | {"arrival": stay[0], "departure": stay[1]}, tariff=CHEAP_NIGHT, timezone=zone)
    power = run(written)[1]["ev_charger"]
    assert power[:, :6].sum(axis=1) == pytest.approx([0, 26, 26, 26])
    assert power[:, 6:].sum() == pytest.approx(0)


@pytest.mark.parametrize("hour", [17.2, 23.5])
@pytest.mark.parametrize("times", [(at(22), at(30)), ("22:00", "06:00")])
def test_a_night_heater_gets_all_its_energy_in_each_window(times, hour):
    written = site_of(HEATER | {"flexible_from": times[0], "flexible_until": times[1]}, tariff=CHEAP_NIGHT)
    assert with_baseline(written).notes() == [
        "device 'programmable_load': only 4 kWh of energy_kwh (8) fit into its flexible hours"
    ]
    site, powers = run(written, hour=hour)
    assert powers["programmable_load"][:, :6].sum(axis=1) == pytest.approx([0, 8, 8, 8])
    assert (powers["programmable_load"][:, 6:].sum(), site.notes()) == (0, [])


def test_a_window_keeps_what_it_has_used_when_its_beginning_is_dropped():
    written = site_of(HEATER, tariff=prices([0.1] * 2 + [0.3] * 20 + [0.2] * 2))
    assert run(written)[1]["programmable_load"].tolist() == [[2, 2] + [0] * 20 + [2, 2]] * 4


@pytest.mark.parametrize(
    ("times", "cheap", "starts"),
    [
        ({"earliest_start": "20:00", "latest_start": "03:00"}, [1, 2, 3], [25, 49, 73]),
        ({"earliest_start": at(20)}, [23, 0, 1], [23, 47, 71, 95]),
        ({"earliest_start": at(23), "latest_start": at(23)}, [], [23, 47, 71, 95]),
        ({}, [0, 1, 2], [0, 24, 48, 72]),
    ],
)
def test_a_run_happens_once_in_each_window_and_may_cross_midnight(times, cheap, starts):
    tariff = prices([0.1 if hour in cheap else 0.3 for hour in range(24)])
    expected = np.zeros(99)
    for start in starts:
        expected[start : start + 3] = [3, 2, 1]
    powers = run(site_of({"type": "shiftable_load", "run_kw": [3, 2, 1], **times}, tariff=tariff))[1]
    assert powers["shiftable_load"].ravel().tolist() == expected[:96].tolist()


def test_a_solar_home_keeps_its_battery_for_the_night():
    devices = (
        battery(initial_kwh=4.5),
        {"type": "load", "forecast_kw": 0.5},
        {"type": "solar", "forecast_kw": SUN},
    )
    powers = run(site_of(*devices, tariff=prices(0.3, 0.08)))[1]
    assert (powers["battery"] + powers["solar"] - powers["load"]).min() == pytest.approx(0, abs=1e-6)


def test_a_generator_is_not_started_because_the_plan_ends():
    generator = {
        "type": "generator",
        "min_kw": 2,
        "max_kw": 2,
        "min_up_minutes": 240,
        "cost_eur_per_kwh": 0.3,
    }
    written = site_of(generator | {"initial_kw": 0}, tariff=prices([0.0] * 23 + [0.5]))
    assert Plan.baseline(with_baseline(written)).devices["generator"][-1] == 2
    site, powers = run(written, days=1)
    assert not powers["generator"].any()
    assert ask(site, window(47, 48), [2])[1] == [0]


def test_a_plant_with_a_standing_loss_and_no_import_always_has_a_plan():
    solar = {"type": "solar", "forecast_kw": SUN, "curtailable": True}
    cell, tariff = battery(initial_kwh=2, standing_loss_kw=0.02), prices([0.1] * 18 + [0.2] * 3 + [0.1] * 3)
    written = site_of(cell, solar, tariff=tariff, max_import_kw=0)
    site, powers = run(written)
    assert (powers["battery"] + powers["solar"]).min() >= -1e-6
    assert (
        site.devices[0].stored_kwh(site.grid, Plan.baseline(site).power_kw("battery"))[-1] >= 9 * 0.02 - 1e-6
    )

    outlook = source_of(written)(rolling_horizon.with_look_ahead(site.grid, site.grid.end))
    empty = replanned(site, Plan.baseline(site), at(70), {"battery": 0}, outlook=outlook).site
    assert Plan.baseline(empty).export_kw(empty).min() >= -1e-6
    assert empty.notes() == plan_violations(empty, Plan.baseline(empty)) == []


def test_a_request_leaves_what_the_next_morning_needs():
    load = {"type": "load", "forecast_kw": [0, 5] + [0] * 22}
    car = CAR | {"arrival": "22:00", "departure": "01:00", "energy_kwh": 4, "max_charge_kw": 2}
    written = site_of(
        battery(initial_kwh=10, max_charge_kw=0, max_discharge_kw=9), load, car, max_import_kw=2
    )
    site = rolled(written, with_baseline(written), at(0), at(8))
    plan = Plan.baseline(site)
    # Of 7 kWh, 3 are needed at 01:00, and the car keeps what it is to have by midnight.
    left_kwh = site.devices[0].stored_kwh(plan.grid, plan.power_kw("battery"))[-1]
    assert (left_kwh, sum(ask(site, window(22, 24), [9, 9])[1])) == pytest.approx((7, 4))


def test_a_commitment_stays_while_the_slots_around_it_are_planned_again():
    written = site_of(CAR | {"arrival": "18:00", "departure": "07:00"}, battery(), tariff=CHEAP_NIGHT)
    site = with_baseline(written)
    agent, power_kw = ask(site, window(21, 22), [-3])
    before = agent.schedule(power_kw, hold=1)
    site = rolled(written, site, at(17.2), at(25), before, held=[(at(22), at(23))])
    after = Plan.baseline(site)
    export_kw = after.export_kw(site)
    assert export_kw[16:18] == pytest.approx(before.export_kw(written)[21:23])
    owed_kw = export_kw - baseline_export_kw(site, after.grid)
    assert owed_kw == pytest.approx([0] * 16 + [-3] + [0] * 26)
    assert after.devices["ev_charger"][18] == 0


def test_a_clock_that_jumps_a_week_finds_a_plan():
    written = site_of(CAR | {"arrival": "18:00", "departure": "07:00"}, tariff=CHEAP_NIGHT)
    site = rolled(written, with_baseline(written), at(7 * 24 + 3), at(7 * 24 + 11))
    assert (site.grid.start, site.grid.end) == (at(6 * 24 + 15), at(8 * 24))
    assert sum(Plan.baseline(site).devices["ev_charger"]) == pytest.approx(26)


def test_a_site_whose_file_cannot_be_read_says_why():
    def source(_):
        raise InputError("home.yaml: is empty")

    site = with_baseline(site_of(battery()))
    outcome = plan_until(source, site, Plan.baseline(site), at(17), at(25), {})
    assert outcome.site is None
    assert outcome.stalled == "the site cannot plan beyond 2025-01-07T00:00:00+00:00: home.yaml: is empty"


def test_a_time_of_day_repeats_within_a_file_of_several_days():
    car = CAR | {"arrival": "08:00", "departure": "10:00", "energy_kwh": 22}
    power = Plan.baseline(with_baseline(site_of(car, slots=48))).power_kw("ev_charger")
    assert np.flatnonzero(power).tolist() == [8, 9, 32, 33]


@pytest.mark.parametrize(
    ("arrival", "departure", "cause"),
    [
        ("25:00", "07:00", r"arrival: should be a time of day from 00:00 to 24:00, not '25:00'"),
        ("18:00", at(30), "arrival and departure should both have a date, or both be a time of day"),
        ("2025-01-06T18:00", at(30), "arrival: should end in an offset from UTC"),
        (18, at(30), "arrival: should be an ISO 8601 time"),
    ],
)
def test_a_bad_time_is_named_with_its_cause(arrival, departure, cause):
    with pytest.raises(InputError, match=cause):
        site_of(CAR | {"arrival": arrival, "departure": departure})
