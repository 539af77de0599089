"""Small sites for tests of the model, written out or drawn at random with every optional part."""

from datetime import UTC, datetime, timedelta

import numpy as np

from tertia_agent.devices.base import Horizon
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.scheduling.outlook import forecast_place
from tertia_agent.scheduling.rolling_horizon import Measurement, Situation, measure, replan
from tertia_agent.scheduling.rollover import plan_until
from tertia_agent.site.formulation import formulate_afresh
from tertia_agent.site.plan import Plan, horizon_cost_eur
from tertia_agent.site.schema import Site
from tertia_shared import documents
from tertia_shared.protocol.questions import Window

START = datetime(2025, 1, 6, tzinfo=UTC)


def at(hours):
    return START + timedelta(hours=float(hours))


def window(start, end, free_from=None):
    return Window(free_from=at(start if free_from is None else free_from), start=at(start), end=at(end))


def site_of(*devices, **fields):
    """A site with hourly slots, read as a file would be."""
    document = {"id": "test", "start": START, "slot_minutes": 60, "devices": list(devices), **fields}
    return documents.validate(Site, document, "test.yaml")


def planned(*devices, **fields):
    site = with_baseline(site_of(*devices, **fields))
    return site, Plan.baseline(site)


def source_of(written):
    """Reads a site for other slots, as its agent would read its file."""
    document = written.model_dump(exclude_unset=True)
    return lambda grid: Site.model_validate(document, context={"grid": grid, "gaps": True})


def rolled(written, site, now, until, plan=None, **more):
    """The site after a roll-over at `now`, as its store gives it back."""
    more.setdefault("posted", {})
    outcome = plan_until(source_of(written), site, plan or Plan.baseline(site), now, until, **more)
    assert outcome.stalled is None
    return Site.model_validate_json(outcome.site.model_dump_json())


def replanned(site, plan, free_from, measured=None, forecasts=None, time=None, **more):
    """`measured` is in kWh, and a forecast has a value, or None, for each slot of the plan."""
    readings = {name: Measurement(time or free_from, kwh) for name, kwh in (measured or {}).items()}
    posted = {
        name if name.startswith("tariff.") else forecast_place(name): {
            start: value for start, value in zip(site.grid.edges, values, strict=False) if value is not None
        }
        for name, values in (forecasts or {}).items()
    }
    return replan(measure(site, plan, free_from, readings), plan, Situation(free_from, posted=posted, **more))


def formulate_day(program, site):
    """With no baseline and no past. Returns the site's model, and its export in every slot."""
    fresh = formulate_afresh(program, site, Plan.first_guess(site), free=0)
    return fresh.model, fresh.export.as_variables()


def day_cost_eur(site, plan):
    """Of a plan that was made afresh, over all of its slots."""
    return horizon_cost_eur(site, Plan.first_guess(site), plan, Horizon(plan.grid, 0, afresh=True))


def battery(**fields):
    """Lossless, unless the fields say otherwise."""
    limits = {"max_kwh": 10, "initial_kwh": 5, "max_charge_kw": 4, "max_discharge_kw": 4}
    return {"type": "battery", **limits, "charge_efficiency": 1, "discharge_efficiency": 1, **fields}


def prices(buy, sell=None):
    return {"buy_eur_per_kwh": buy, "sell_eur_per_kwh": sell}


def random_site(seed, slots=8):
    """Every type of device. Each optional part is present about half of the time."""
    rng = np.random.default_rng(seed)

    def some(**fields):
        return {field: value for field, value in fields.items() if rng.random() < 0.5}

    def series(least, most):
        return rng.uniform(least, most, slots).round(3).tolist()

    cell = battery(
        min_kwh=1, initial_kwh=rng.uniform(4, 7), charge_efficiency=0.96, discharge_efficiency=0.93
    )
    cell |= some(
        min_final_kwh=3,
        swing_cost_eur_per_kw=0.004,
        swing_cost_eur_per_kw2=0.002,
        final_cost_eur_per_kwh2=0.01,
        final_kwh=6,
        standing_loss_kw=0.05,
        throughput_cost_eur_per_kwh=0.005,
        taper_minutes=20,
        inverter_curve=[
            {"kw": 0.5, "efficiency": 0.88},
            {"kw": 2, "efficiency": 0.97},
            {"kw": 4, "efficiency": 0.95},
        ],
        ageing={"replacement_cost_eur": 2000, "segments": 4, "calendar_life_years": 10},
    )
    if seed % 5 == 0:
        cell |= {"charge_efficiency": 1, "discharge_efficiency": 1}
    generator = {"type": "generator", "max_kw": 6, "cost_eur_per_kwh": rng.uniform(0.02, 0.2)}
    generator |= some(
        min_kw=1.5, min_up_minutes=150, min_down_minutes=120, ramp_kw_per_hour=rng.uniform(1, 3)
    )
    generator |= some(quadratic_cost_eur_per_kw2_h=0.01, cost_steps=[{"above_kw": 4, "eur_per_kwh": 0.25}])
    generator |= some(running_cost_eur_per_hour=0.05, start_cost_eur=0.2, stop_cost_eur=0.1)
    generator |= [{}, {"must_run": True}, {"initial_kw": 0, "initial_minutes": 60}, {"initial_kw": 3}][
        seed % 4
    ]
    vehicle = {
        "type": "ev_charger",
        "arrival": at(1),
        "departure": at(slots - 1),
        "energy_kwh": 8,
        "max_charge_kw": 4,
    }
    vehicle |= some(
        min_charge_kw=1.4, max_discharge_kw=3, spare_kwh=2, room_kwh=12, discharge_cost_eur_per_kwh=0.02
    )
    others = [
        vehicle,
        {
            "type": "load",
            "forecast_kw": series(0.5, 3),
            **some(max_curtailment=0.3, curtailment_cost_eur_per_kwh=0.2),
        },
        {"type": "solar", "forecast_kw": series(0, 4), **some(curtailable=True)},
        {
            "type": "programmable_load",
            "max_kw": 2,
            "levels": 2,
            "energy_kwh": 5,
            "deviation_cost_eur_per_kwh": 0.01,
        },
        {
            "type": "shiftable_load",
            "run_kw": [2, 1],
            "earliest_start": at(2),
            "shift_cost_eur_per_hour": 0.02,
        },
        {
            "type": "grid_connection",
            "tariff": prices(series(0.1, 0.4), 0.15),
            "max_import_kw": 1,
            "max_export_kw": 1,
        },
    ]
    meter = some(
        max_import_kw=9,
        max_export_kw=7,
        reserves={"up_kw": 0.2, "down_kw": 0.15, **some(usable_in_window=True)},
    )
    tariff = prices(series(-0.1, 0.4), series(-0.1, 0.2) if rng.random() < 0.7 else None)
    devices = [cell, generator, *(device for device in others if rng.random() < 0.5)]
    cell |= some(min_charge_kw=0.6, min_discharge_kw=0.8)
    tariff |= some(fees_eur_per_kwh={"02:00": 0.08, "05:00": 0.01}, peak_eur_per_kw=0.4, peak_so_far_kw=2)
    meter |= some(max_import_kw=series(8, 10), max_export_kw=series(6, 8))
    if "reserves" not in meter:
        cell |= some(grid_charging=False)
        behind = [device["type"] for device in devices if device["type"] in ("battery", "solar")]
        meter |= some(inverters=[{"devices": behind, "max_kw": 3.5}])
    return site_of(*devices, slots=slots, tariff=tariff, **meter)
