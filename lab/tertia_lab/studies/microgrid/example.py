"""The paper's microgrid. It gives the counts but no data, so sizes, costs and weather are made up here."""

import json
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator

from tertia_shared.core.arrays import Floats

Device: TypeAlias = dict[str, Any]

COUNTS = {"generator": 20, "storage": 20, "curtailable": 60, "critical": 20, "solar": 40, "wind": 15}
START = datetime.fromisoformat("2021-07-15T00:00:00+02:00")
WEATHER_FILE = "weather.csv"
WEATHER_DAYS = 90
GRID_KW_PER_UNIT = 7.0

_HOURS = np.arange(24) + 0.5


def files(seed: int = 0, counts: Mapping[str, int] = COUNTS) -> dict[str, str]:
    """A site file per unit and their weather, by name. The seed draws only the initial states."""
    devices = {"grid": _grid(GRID_KW_PER_UNIT * sum(counts.values()))}
    for number, (kind, draw) in enumerate(_DRAWS.items()):
        for index in range(counts[kind]):
            sizes, states = (
                np.random.default_rng([number, index]),
                np.random.default_rng([number, index, seed, 1]),
            )
            devices[f"{kind}-{index + 1:02}"] = draw(sizes, states)
    site = {"start": START.isoformat(), "slot_minutes": 60, "slots": 24}
    return {WEATHER_FILE: _weather()} | {
        f"{name}.json": json.dumps({"id": name, **site, "devices": [device]}, indent=2) + "\n"
        for name, device in devices.items()
    }


def _between(random: Generator, low: float, high: float, decimals: int = 1) -> float:
    return round(random.uniform(low, high), decimals)


def _bump(hour: float, width: float) -> Floats:
    return np.exp(-(((_HOURS - hour) / width) ** 2))


def _generator(sizes: Generator, states: Generator) -> Device:
    most, rate = _between(sizes, 30, 70), _between(sizes, 0.11, 0.19, 3)
    return {
        "type": "generator",
        "min_kw": round(0.3 * most, 1),
        "max_kw": most,
        "min_up_minutes": 60 * int(sizes.integers(2, 5)),
        "min_down_minutes": 60 * int(sizes.integers(2, 5)),
        "ramp_kw_per_hour": round(most * sizes.uniform(0.4, 0.7), 1),
        "initial_kw": round(most * states.uniform(0.3, 1), 1) if states.random() < 0.3 else 0,
        "cost_eur_per_kwh": rate,
        "cost_steps": [
            {"above_kw": round(share * most, 1), "eur_per_kwh": round(factor * rate, 4)}
            for share, factor in ((0.55, 1.1), (0.8, 1.25))
        ],
        "running_cost_eur_per_hour": _between(sizes, 0.3, 0.9, 2),
        "start_cost_eur": _between(sizes, 1, 3, 2),
        "stop_cost_eur": _between(sizes, 0.2, 1, 2),
    }


def _storage(sizes: Generator, states: Generator) -> Device:
    kwh = _between(sizes, 40, 120)
    kw, initial = round(kwh * sizes.uniform(0.25, 0.5), 1), round(kwh * states.uniform(0.2, 0.7), 1)
    return {
        "type": "battery",
        "min_kwh": round(0.1 * kwh, 1),
        "max_kwh": kwh,
        "initial_kwh": initial,
        "min_final_kwh": initial,
        "max_charge_kw": kw,
        "max_discharge_kw": kw,
        "charge_efficiency": _between(sizes, 0.92, 0.97, 3),
        "discharge_efficiency": _between(sizes, 0.92, 0.97, 3),
        "standing_loss_kw": round(0.001 * kwh, 3),
        "throughput_cost_eur_per_kwh": _between(sizes, 0.005, 0.015, 4),
    }


def _load(sizes: Generator, peak_kw: float) -> Device:
    homes = sizes.random()
    shape = 0.4 + (1 - homes) * 0.6 * _bump(13, 5) + homes * (0.3 * _bump(8, 2) + 0.7 * _bump(20.5, 2.5))
    shape *= sizes.uniform(0.92, 1.08, 24)
    return {"type": "load", "forecast_kw": (peak_kw * shape / shape.max()).round(2).tolist()}


def _curtailable(sizes: Generator, _: Generator) -> Device:
    return _load(sizes, sizes.uniform(8, 30)) | {
        "max_curtailment": _between(sizes, 0.1, 0.4, 2),
        "curtailment_cost_eur_per_kwh": _between(sizes, 0.14, 0.35, 3),
    }


def _renewable(kind: str, peak_kw: float) -> Device:
    return {
        "type": kind,
        "history_kw": {"file": WEATHER_FILE, "column": kind, "unit": "kW", "scale": peak_kw},
    }


def _grid(limit_kw: float) -> Device:
    spot = 0.07 + 0.05 * _bump(8, 2) - 0.04 * _bump(14, 3) + 0.11 * _bump(20.5, 2.5)
    return {
        "type": "grid_connection",
        "tariff": {"buy_eur_per_kwh": spot.round(4).tolist(), "fees_eur_per_kwh": 0.04},
        "max_import_kw": limit_kw,
        "max_export_kw": limit_kw,
    }


def _weather() -> str:
    """Power per kW installed, for the days before the start: sun under drifting cloud, and gusty wind."""
    random, hours = np.random.default_rng(0), 24 * WEATHER_DAYS

    def drifting(memory: float) -> Floats:
        shocks = random.normal(scale=np.sqrt(1 - memory**2), size=hours + 199)
        return np.convolve(shocks, memory ** np.arange(200), "valid")

    clear_sky = 0.85 * np.sin(np.pi * (_HOURS - 6) / 15).clip(0) ** 1.5
    solar = np.tile(clear_sky, WEATHER_DAYS) / (1 + np.exp(-1.8 - 1.2 * drifting(0.93)))
    wind = 1 / (1 + np.exp(1.3 - 0.8 * drifting(0.95) - 0.5 * np.tile(_bump(17, 4), WEATHER_DAYS)))
    times = (START - timedelta(hours=hours - hour) for hour in range(hours))
    rows = (f"{time.isoformat()},{a:.4f},{b:.4f}\n" for time, a, b in zip(times, solar, wind, strict=True))
    return "time,solar,wind\n" + "".join(rows)


_DRAWS: dict[str, Callable[[Generator, Generator], Device]] = {
    "generator": _generator,
    "storage": _storage,
    "curtailable": _curtailable,
    "critical": lambda sizes, _: _load(sizes, sizes.uniform(15, 50)),
    "solar": lambda sizes, _: _renewable("solar", _between(sizes, 20, 70)),
    "wind": lambda sizes, _: _renewable("wind", _between(sizes, 20, 60)),
}
