"""Cases worked out by hand, and a simulation in steps of seconds."""

import math

import numpy as np
import pytest

from tertia_agent.devices.base import OperatingPoint
from tertia_agent.devices.heat.thermostat import thermostat
from tertia_agent.scheduling.subproblem import Subproblem
from tertia_agent.site.plan import Plan, change_violations, plan_violations
from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.optimisation.methods import METHODS
from tertia_lab.central import solve_central
from tertia_lab.local_pool import LocalPool
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.questions import Question
from tests.support.heat import chp, freezer, house, tank
from tests.support.sites import battery, day_cost_eur, planned, prices, site_of, window


def run(device, slots=6, tariff=0.2, **fields):
    site, plan = planned(device, slots=slots, tariff=prices(tariff), **fields)
    power = plan.power_kw(device["type"])
    return site, power, site.devices[0].temperatures_c(site.grid, power)[1]


@pytest.mark.parametrize(
    ("device", "kw"),
    [
        (house(), 0.2 * 20 / (4 * 28 / 35)),
        (house(outside_c=-7), 0.2 * 27 / (4 * 28 / 42)),
        (house(outside_c=-7, source_c=7, gains_kw=1), (0.2 * 27 - 1) / 4),
        (freezer(initial_c=-18, outside_c=12), 0.1 * 30 / (2 * 60 / 40)),
        (
            tank(initial_c=45, standing_loss_w=90, draw_litres_per_hour=20),
            0.002 * 27 + 20 * 30 * 4.186 / 3600,
        ),
        (chp(), 6 / 2),
    ],
)
def test_at_a_flat_price_it_holds_the_cheap_edge_of_its_band(device, kw):
    site, power, _ = run(device, tariff=0.1)
    assert power == pytest.approx([kw] * 6, abs=1e-3)
    assert site.notes() == []


def test_the_plan_agrees_with_a_simulation_in_steps_of_ten_seconds():
    """The simulated weather changes all the time, and the plan knows only its mean in each quarter hour."""
    hours = (np.arange(8640) + 0.5) / 360
    outside, price = -2 + 6 * np.sin(hours * math.pi / 12), 0.2 + 0.15 * np.sin(np.arange(96) / 7)
    device = house(outside_c=outside.reshape(96, -1).mean(axis=1).tolist(), min_c={"06:00": 20, "22:00": 18})
    _, power, ends = run(device, 96, price.tolist(), slot_minutes=15)
    inside, fine = 20.0, []
    for air, kw in zip(outside.tolist(), power.repeat(90).tolist(), strict=True):
        cop = 4 / (308.15 / 28) * 308.15 / (35 - air)
        fine.append(inside := inside + (cop * kw - 0.2 * (inside - air)) / 4 / 360)
    assert np.ptp(ends) > 3
    assert fine[89::90] == pytest.approx(ends, abs=0.002)
    least = np.where((hours > 6) & (hours < 22), 20, 18)
    assert (fine >= least - 0.005).all()
    assert max(fine) <= 23.005


def test_a_cold_start_heats_at_full_power_and_still_finds_the_cheap_hours():
    site, power, ends = run(house(initial_c=16), tariff=[0.3, 0.3, 0.3, 0.1, 0.9, 0.3])
    assert power[:2] == pytest.approx([3, 3])
    assert power[4] == pytest.approx(0, abs=1e-6)
    assert ends[2:].min() > 20 - 1e-6
    assert "whatever it does, it is below min_c for 2 h: at worst 17.56 °C after slot 0" in site.notes()[0]


def test_a_baseline_may_start_outside_the_band_but_not_leave_it():
    site_of(house(initial_c=16, baseline_kw=[1.25] * 4))
    with pytest.raises(InputError, match="baseline_kw breaks a limit: it is below min_c"):
        site_of(house(baseline_kw=[1.25, 0, 1.25]))


def test_a_draw_beyond_the_heater_is_stored_for_as_far_as_the_band_allows():
    site, power, ends = run(tank(initial_c=45, draw_litres_per_hour=[0, 0, 0, 300, 0, 0]))
    assert (ends[2], power[3]) == pytest.approx((65, 2))
    assert "below min_c" in site.notes()[0]


def test_the_meters_limit_comes_before_comfort():
    _, power, _ = run(tank(initial_c=20), slots=24, max_import_kw=0.3)
    assert power.max() == pytest.approx(0.3)
    _, power, _ = run(house(), max_import_kw=1)
    assert power == pytest.approx([1] * 6)


def test_a_least_load_and_least_times_make_it_cycle():
    _, power, ends = run(house(outside_c=14, min_kw=1, min_up_minutes=120, min_down_minutes=120), slots=12)
    runs = "".join("x" if kw > 1e-6 else " " for kw in power)
    assert "x" in runs
    assert " x " not in runs
    assert "x x" not in runs
    assert power[power > 1e-6].min() > 1 - 1e-6
    assert ends.min() > 20 - 1e-6


def test_a_chp_runs_only_as_far_as_its_heat_is_used_and_a_boiler_does_the_rest():
    _, power, ends = run(chp(), tariff=0.9)
    assert 2 * power.sum() == pytest.approx(6 * 6 + 20 * 4186 / 3600, abs=0.02)
    assert ends.max() == pytest.approx(80)
    # With the boiler's heat worth 0.1 €, a kWh of power pays from 0.1 €.
    site, power, _ = run(chp(draw_kw=12, boiler_eur_per_kwh=0.05), slots=2, tariff=[0.09, 0.11])
    assert power == pytest.approx([0, 5])
    assert day_cost_eur(site, Plan.baseline(site)) == pytest.approx(14 * 0.05 + 5 * (0.2 - 0.11), abs=1e-3)


@pytest.mark.parametrize("initial_c", [17, 21.5, 25])
@pytest.mark.parametrize("price", [-1e5, 1e5])
def test_no_request_takes_it_out_of_its_band_or_further_out(initial_c, price):
    site, before = planned(house(initial_c=initial_c), slots=8, tariff=prices(0.2))
    agent = Subproblem(site, before, window(0, 8))
    answer = agent.answer(1, Question(mode="exact", price_eur_per_mwh=[price] * 4 + [-price] * 4))
    old, new = (
        site.devices[0].temperatures_c(site.grid, plan.power_kw("heat_pump"))[1]
        for plan in (before, agent.schedule(answer.power_kw, 1))
    )
    assert np.abs(new - old).max() > 0.1 or (initial_c, price) == (25, 1e5)
    assert (np.abs(new - new.clip(20, 23)) <= np.abs(old - old.clip(20, 23)) + 1e-6).all()


def test_the_check_finds_each_broken_limit():
    site, plan = planned(house(min_kw=1, min_up_minutes=120), slots=4, tariff=prices(0.2))
    for power, cause in [
        ([0.5, 3, 3, 1], "neither 0 nor"),
        ([3, 3, 3, 3], "above max_c"),
        ([1, 1, 2, 2], "below min_c"),
    ]:
        assert cause in plan_violations(site, Plan(grid=plan.grid, devices={"heat_pump": power}))[0]
    site, plan = planned(house(initial_c=22), slots=4, tariff=prices(0.2))
    assert "next day needs" in plan_violations(site, Plan(grid=plan.grid, devices={"heat_pump": [1] * 4}))[0]


def test_live_setpoints_keep_the_band_and_ignore_a_sensors_last_digit():
    site, power, _ = run(house())

    def envelope(level):
        each = site.devices[0].envelope(OperatingPoint(site.grid, 1, 0.5, power, 0.2, level))
        return each.least_kw, each.preferred_kw, each.most_kw

    assert envelope(None) == envelope(20) == pytest.approx((1.25, 1.25, 3))
    assert envelope(19.9) == pytest.approx((1.25, 1.25, 3))
    assert envelope(18) == (3, 3, 3)
    assert envelope(21) == pytest.approx((0, 1.25, 3))
    assert envelope(23)[2] == pytest.approx(0.2 * 23 / 3.2)


def test_live_setpoints_keep_the_heat_that_a_coming_draw_needs():
    site, power, _ = run(tank(initial_c=60, draw_litres_per_hour=[0, 170, 0, 0, 0, 0]))
    at = OperatingPoint(site.grid, 0, 1.0, power, 0.2, 60.0)
    assert site.devices[0].envelope(at).least_kw == pytest.approx(power[0], abs=1e-6)
    assert power[0] > 0.4


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        (house(min_c=24), r"min_c \(24\) is above max_c \(23\)"),
        (house(outside_c=275), "outside_c: has 275.*is it in °C"),
        (house(initial_c=68), r"initial_c \(68\).*is it in °C"),
        (house(floor_m2=100), "either floor_m2 or"),
        (house(time_constant_hours=None, floor_m2=100, design_heat_kw=6000), "is it in kW"),
        (house(min_up_minutes=30), "need min_kw"),
        (tank(cop=3), "cop needs outside_c or source_c"),
        (tank(draw_litres_per_hour=-1), "should not be negative"),
        (freezer(supply_c=40), "should be below cop_at_c"),
    ],
)
def test_a_wrong_description_is_refused_with_its_cause(device, cause):
    with pytest.raises(InputError, match=cause):
        planned(device, slots=4)


@pytest.mark.parametrize("method", [*METHODS, "central"])
async def test_every_method_dispatches_heat(method):
    stores = house(min_kw=0.9), freezer(), tank(), chp(initial_c=70, min_kw=2), house(name="other")
    tariff = prices([0.2, 0.21, 0.25, 0.2, 0.2, 0.2], 0.05)
    sites, before = zip(*(planned(each, battery(max_kwh=5), tariff=tariff) for each in stores), strict=True)
    span, band = (
        window(2, 3, free_from=1),
        Coupling.band(np.ones(1), np.array([-30.0]), 0.2, np.array([50.0])),
    )
    if method == "central":
        after = solve_central(sites, before, span, band, 60).plans
    else:
        pool = LocalPool(sites, before, span)
        after = pool.plans(await METHODS[method](pool, band))
    moved = heat = 0
    for site, old, new in zip(sites, before, after, strict=True):
        assert plan_violations(site, new) + change_violations(site, old, new, span) == []
        moved += (new.export_kw(site) - old.export_kw(site))[2]
        heat += abs(new.devices[site.devices[0].name][2] - old.devices[site.devices[0].name][2])
    assert moved == pytest.approx(-30, abs=6.001)
    assert heat > 3


@pytest.mark.parametrize("seed", range(12))
def test_the_solvers_first_schedule_keeps_the_band_and_the_least_times(seed):
    rng = np.random.default_rng(seed)
    machine = {"min_up_minutes": 15 * rng.integers(5).item(), "min_down_minutes": 15 * rng.integers(4).item()}
    if seed % 2:
        written = freezer(min_kw=rng.uniform(3, 6), max_c=-20, initial_c=-21, **machine)
    else:
        written = house(min_kw=rng.uniform(1, 3), outside_c=rng.uniform(0, 15), initial_c=21, **machine)
    site = site_of(written, slot_minutes=15)
    (device,), grid, guess = site.devices, site.grid, rng.choice([0.0, 3.0], 96)
    power = thermostat(device, grid, guess, device.balance(grid), device.band(grid), written["initial_c"])
    assert list(device.violations(grid, power, power)) == []
    assert device.band(grid).excess_k(device.temperatures_c(grid, power)[1]) == pytest.approx(0, abs=1e-5)


def test_a_band_that_is_too_narrow_for_the_shortest_run_is_passed_with_a_note():
    site, _, ends = run(house(min_kw=3, max_c=20.5, min_up_minutes=60), slots=24, slot_minutes=15)
    assert ends.min() > 20 - 1e-6
    assert 21 < ends.max() < 21.66
    assert "may pass max_c by 1." in site.notes()[0]


def test_rooms_and_a_tank_can_share_one_heat_pump():
    water = tank(cop=3, outside_c=0, max_kw=3, draw_litres_per_hour=60)
    shared = [{"devices": ["heat_pump", "hot_water_tank"], "max_kw": 3}]
    for inverters, peak_kw in ((shared, 3), ([], 4)):
        site, plan = planned(house(), water, tariff=prices([0.1, 0.4, 0.4]), inverters=inverters)
        assert site.notes() == []
        assert min(-plan.export_kw(site)[0], 4) == pytest.approx(peak_kw)
