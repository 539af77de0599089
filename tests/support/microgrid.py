"""Small microgrids whose best plans can be worked out by hand."""

from datetime import datetime, timedelta

from tertia.studies.microgrid.setup import Choices
from tertia_agent.microgrid.unit import Draw, make_unit
from tertia_agent.site.schema import Site
from tests.support.command import write_json

START = "2021-07-15T00:00:00+02:00"
SLOTS = 4

VILLAGE = {
    "homes": {"type": "load", "forecast_kw": [40, 40, 60, 80]},
    "pump": {
        "type": "load",
        "forecast_kw": 20,
        "max_curtailment": 0.5,
        "curtailment_cost_eur_per_kwh": 0.2,
    },
    "roof": {"type": "solar", "scenarios_kw": [[0, 30, 20, 0], [0, 50, 30, 0], [0, 70, 40, 0]]},
    "Diesel 1.a": {
        "type": "generator",
        "min_kw": 10,
        "max_kw": 30,
        "ramp_kw_per_hour": 15,
        "initial_kw": 0,
        "cost_eur_per_kwh": 0.12,
        "start_cost_eur": 0.5,
    },
    "store": {
        "type": "battery",
        "max_kwh": 20,
        "max_charge_kw": 10,
        "max_discharge_kw": 10,
        "throughput_cost_eur_per_kwh": 0.01,
    },
    "grid": {
        "type": "grid_connection",
        "tariff": {"buy_eur_per_kwh": [0.05, 0.05, 0.25, 0.3], "sell_eur_per_kwh": 0.02},
        "max_import_kw": 100,
        "max_export_kw": 100,
    },
}


def document(name, *devices, **fields):
    return {"id": name, "start": START, "slot_minutes": 60, "slots": SLOTS, "devices": list(devices)} | fields


def unit(*devices, scenarios=3, **fields):
    return make_unit(Site.model_validate(document("unit", *devices, **fields)), Draw(scenarios=scenarios))


def write_units(folder, devices=VILLAGE):
    for number, (name, device) in enumerate(devices.items()):
        write_json(folder / f"{number}.json", document(name, device))
    return folder


def choices(**changes):
    usual = dict.fromkeys(["scenarios", "solar_gan", "wind_gan", "step", "halve_every"])
    return Choices(
        **usual | {"shortage_cost": 0.4, "surplus_cost": 0.1, "graph": "ring", "rounds": 200} | changes
    )


def write_history(path, days, value, first="2021-06-01T00:00:00+02:00"):
    """Hourly, with `value(day, hour)` in each cell."""
    times = (datetime.fromisoformat(first) + timedelta(hours=hour) for hour in range(24 * days))
    rows = (f"{time.isoformat()},{value(*divmod(hour, 24))}\n" for hour, time in enumerate(times))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("time,power (kW)\n" + "".join(rows))
    return path
