"""Random homes with every device roll over a clock change, against one solve that knows every day."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tertia_agent.devices.base import Horizon
from tertia_agent.milp.program import Program
from tertia_agent.milp.solver import Solver
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.site.formulation import formulate_afresh
from tertia_agent.site.plan import Plan, horizon_cost_eur, plan_violations
from tertia_agent.site.schema import Site
from tertia_shared.core.time_grid import TimeGrid
from tests.support.sites import rolled

BERLIN = ZoneInfo("Europe/Berlin")
HOUR = timedelta(hours=1)


def random_home(seed, start, days):
    """Its file for the first day, and its series for every hour from then on."""
    rng, hours = np.random.default_rng(seed), 24 * (days + 3)
    clock = np.array(
        [(start.astimezone(ZoneInfo("UTC")) + n * HOUR).astimezone(BERLIN).hour for n in range(hours)]
    )

    def by_day(least, most):
        return np.repeat(rng.uniform(least, most, days + 3), 24)

    def peak(hour, width):
        return np.exp(-(((clock - hour) / width) ** 2))

    spot = by_day(0.04, 0.14) * (1 + peak(8, 2) + 1.5 * peak(19, 2) - 0.6 * peak(13, 3)) + rng.normal(
        0, 0.01, hours
    )
    series = {
        "tariff.buy_eur_per_kwh": spot,
        "devices[load].forecast_kw": by_day(0.3, 0.6) * (1 + 2 * peak(19, 2)) * rng.uniform(0.7, 1.3, hours),
        "devices[solar].forecast_kw": rng.uniform(3, 7) * by_day(0.1, 1) * (peak(13, 3) - 0.02).clip(0),
        "devices[wind].forecast_kw": by_day(0, 0.6) * rng.uniform(0, 1, hours),
    }
    size = float(rng.uniform(5, 20))
    evening = [f"{hour}:00" for hour in rng.integers(17, 24, 3)]
    devices = [
        {"type": "battery", "max_kwh": size, "min_kwh": size / 10, "initial_kwh": size / 2}
        | {
            "max_charge_kw": 4,
            "max_discharge_kw": 4,
            "standing_loss_kw": 0.01,
            "throughput_cost_eur_per_kwh": 0.01,
        },
        {"type": "load", "forecast_kw": 0},
        {"type": "solar", "forecast_kw": 0, "curtailable": True},
        {"type": "wind", "forecast_kw": 0},
        {"type": "ev_charger", "arrival": evening[0], "departure": "07:00", "max_charge_kw": 7}
        | {"energy_kwh": float(rng.uniform(8, 25)), "min_charge_kw": 1.4 * (seed % 2)},
        {"type": "programmable_load", "max_kw": 2, "energy_kwh": 6}
        | {"flexible_from": evening[1], "flexible_until": "06:00"},
        {
            "type": "shiftable_load",
            "run_kw": [2, 0.5, 1],
            "earliest_start": evening[2],
            "latest_start": "04:00",
        },
        {"type": "generator", "min_kw": 1, "max_kw": 3, "min_up_minutes": 180, "min_down_minutes": 120}
        | {"cost_eur_per_kwh": float(rng.uniform(0.25, 0.35)), "start_cost_eur": 0.05, "initial_kw": 0},
        {
            "type": "grid_connection",
            "max_import_kw": 0.3,
            "max_export_kw": 0,
            "tariff": {"buy_eur_per_kwh": 0.3},
        },
    ]
    document = {"id": "home", "timezone": "Europe/Berlin", "start": start.isoformat(), "slot_minutes": 60}
    tariff = {"buy_eur_per_kwh": 0, "fees_eur_per_kwh": 0.15}
    return Site.model_validate(document | {"max_import_kw": 9, "tariff": tariff, "devices": devices}), series


def with_series(site, series):
    slots = site.grid.slots
    return site.with_profiles(
        lambda place, own, _: series[place][:slots].tolist() if place in series else own
    )


def run_day_after_day(written, series, end):
    """What the home runs until `end`, if it plans at the start and then at 17:00 each day."""
    times = [written.grid.start + n * HOUR for n in range(len(series["tariff.buy_eur_per_kwh"]))]
    posted = {place: dict(zip(times, values.tolist(), strict=True)) for place, values in series.items()}
    site, now, run = with_baseline(with_series(written, series)), written.grid.start, {}
    while now < end:
        site = rolled(written, site, now, now + 8 * HOUR, posted=posted)
        plan = Plan.baseline(site)
        assert plan.grid.start <= now < now + 8 * HOUR <= plan.grid.end
        assert plan_violations(site, plan) == []
        assert [note for note in site.notes() if "short" in note or "cannot" in note] == []
        for slot, start in enumerate(plan.grid.edges[:-1]):
            run[start] = {name: power[slot] for name, power in plan.devices.items()}
        now = plan.grid.end - 7 * HOUR
    return {
        device.name: [run[start][device.name] for start in times if start < end] for device in site.devices
    }


def assert_near_to_foresight(seed, first_day, days):
    start = datetime.fromisoformat(first_day).replace(tzinfo=BERLIN)
    written, series = random_home(seed, start, days)
    end = start + timedelta(days=days, hours=12)  # At noon, no window is open.
    devices = run_day_after_day(written, series, end)

    grid = TimeGrid(start=start, slot_minutes=60, whole_slots=len(devices["battery"]))
    assert grid.slots != 24 * days + 12, "the clocks do not change"
    whole = with_series(Site.model_validate(written.model_dump(), context={"grid": grid}), series)
    run, guess = Plan(grid=grid, devices=devices), Plan.first_guess(whole)
    assert plan_violations(whole, run) == []

    cell, program = whole.devices[0], Program(best_effort=False)
    final = {"min_final_kwh": float(cell.stored_kwh(grid, run.power_kw("battery"))[-1])}
    final["recurrence"] = None  # As on a first day, it may not sink below min_kwh.
    same_end = whole.model_copy(update={"devices": [cell.model_copy(update=final), *whole.devices[1:]]})
    formulate_afresh(program, same_end, guess, free=0)
    cost_eur = horizon_cost_eur(whole, guess, run, Horizon(grid, 0, afresh=True))
    # No plan costs less than the relaxation, so this asks for more than a comparison with the best plan.
    bound_eur = Solver(program).relaxed().cost
    print(f"seed {seed}: {cost_eur:.2f} EUR, {cost_eur / bound_eur - 1:.2%} above the bound")
    assert bound_eur - 1e-4 <= cost_eur <= 1.02 * bound_eur


def test_a_home_runs_for_three_days_nearly_as_cheaply_as_with_foresight():
    assert_near_to_foresight(0, "2025-03-29", days=3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 9))
def test_homes_run_for_a_fortnight_nearly_as_cheaply_as_with_foresight(seed):
    assert_near_to_foresight(seed, ["2025-03-23", "2025-10-19"][seed // 2 % 2], days=14)
