"""The prosumers and the day of La Bella 2021 (appendix A and table 2).

The paper's costs are per kW and slot, so they are divided by the slot's length.
"""

import math
from datetime import datetime, timedelta, timezone
from typing import Any

import numpy as np

from tertia_shared.core.arrays import Floats
from tertia_shared.protocol.request import Request

START = datetime(2021, 3, 2, tzinfo=timezone(timedelta(hours=1)))
SLOTS = 96
SLOT_MINUTES = 15
SLOT_HOURS = SLOT_MINUTES / 60
PROSUMERS = 50
LEVELS = 4
EFFICIENCY = 0.95
PRICE_EUR_PER_MWH = 60.0
"""Assumed: the paper does not print the prices that it used."""


def slot_start(slot: int) -> datetime:
    return START + timedelta(minutes=SLOT_MINUTES * slot)


def day_of(devices: list[dict[str, Any]]) -> dict[str, Any]:
    return {"start": START.isoformat(), "slot_minutes": SLOT_MINUTES, "devices": devices}


def draw_size_kw(rng: np.random.Generator) -> float:
    return round(rng.uniform(10, 100), 1)


def site(rng: np.random.Generator) -> dict[str, Any]:
    return day_of(devices(rng))


def devices(
    rng: np.random.Generator, dearest_load_eur_per_kwh: float = 35 / SLOT_HOURS
) -> list[dict[str, Any]]:
    """A generator, a battery and a programmable load, in this order."""
    max_kw = draw_size_kw(rng)
    load_kw = np.repeat(rng.integers(1, LEVELS + 1, SLOTS // 8), 8) * max_kw / LEVELS
    load = {
        "type": "programmable_load",
        "name": "load",
        "max_kw": max_kw,
        "levels": LEVELS,
        "deviation_cost_eur_per_kwh": round(rng.uniform(0, dearest_load_eur_per_kwh), 4),
        "baseline_kw": load_kw.round(3).tolist(),
    }
    generator = _generator(rng, max_kw, float(load_kw.mean()))
    return [generator, _battery(rng, load_kw, np.array(generator["baseline_kw"])), load]


def _generator(rng: np.random.Generator, max_kw: float, mean_load_kw: float) -> dict[str, Any]:
    min_kw = round(0.2 * max_kw, 2)
    hinges = np.arange(0, SLOTS + 1, 16)
    hinge_kw = mean_load_kw * rng.choice([0.5, 0.75, 1.0, 1.25, 1.5], len(hinges))
    # The paper's recipe can leave the generator's range.
    baseline_kw = np.interp(np.arange(SLOTS), hinges, hinge_kw).round(3).clip(min_kw, max_kw)
    return {
        "type": "generator",
        "name": "generator",
        "min_kw": min_kw,
        "max_kw": max_kw,
        "min_up_minutes": 120,
        "min_down_minutes": 120,
        "cost_eur_per_kwh": round(rng.uniform(0, 1 / SLOT_HOURS), 4),
        "baseline_kw": baseline_kw.tolist(),
    }


def _battery(rng: np.random.Generator, load_kw: Floats, generation_kw: Floats) -> dict[str, Any]:
    max_kwh = round(float(load_kw.sum()) * SLOT_HOURS / 4, 1)
    min_kwh = round(0.1 * max_kwh, 2)
    max_kw = round(max_kwh / 6, 2)
    initial_kwh = stored_kwh = round(rng.uniform(min_kwh, max_kwh), 2)
    baseline_kw = []
    for wanted_kw in (load_kw - generation_kw).round(3).clip(-max_kw, max_kw).tolist():
        if wanted_kw > 0:
            power_kw = min(wanted_kw, _whole_watts((stored_kwh - min_kwh) * EFFICIENCY / SLOT_HOURS))
        else:
            power_kw = max(wanted_kw, -_whole_watts((max_kwh - stored_kwh) / EFFICIENCY / SLOT_HOURS))
        stored_kwh -= drawn_kwh(power_kw)
        baseline_kw.append(power_kw or 0.0)
    return {
        "type": "battery",
        "name": "battery",
        "min_kwh": min_kwh,
        "max_kwh": max_kwh,
        "initial_kwh": initial_kwh,
        "max_charge_kw": max_kw,
        "max_discharge_kw": max_kw,
        "charge_efficiency": EFFICIENCY,
        "discharge_efficiency": EFFICIENCY,
        "swing_cost_eur_per_kw": round(rng.uniform(0, 1), 4),
        "baseline_kw": baseline_kw,
    }


def drawn_kwh(discharge_kw: float) -> float:
    """What a slot at this power takes out of a battery."""
    return SLOT_HOURS * (discharge_kw / EFFICIENCY if discharge_kw > 0 else discharge_kw * EFFICIENCY)


def _whole_watts(power_kw: float) -> float:
    """Rounded down, so that the written figure keeps the limit that it came from."""
    return max(math.floor(power_kw * 1000), 0) / 1000


def requests(prosumers: int = PROSUMERS) -> list[Request]:
    """The paper's two requests, scaled to the size of the pool."""
    return [
        Request(
            id=name,
            issued_at=slot_start(first - 1),
            start=slot_start(first),
            end=slot_start(first + 8),
            power_kw=power_kw * prosumers / PROSUMERS,
            price_eur_per_mwh=PRICE_EUR_PER_MWH,
        )
        for name, first, power_kw in [("up-0700", 28, 800), ("down-1500", 60, -700)]
    ]
