"""Microgrids and a day like those of La Bella 2020. The paper gives no data, so every figure is assumed."""

from typing import Any

import numpy as np

from tertia_lab.examples.paper import SLOT_HOURS, SLOTS, day_of, slot_start
from tertia_shared.core.arrays import Floats
from tertia_shared.protocol.request import Request

MICROGRIDS = 4
RESERVE_KW = 250.0
"""Up and down, for each microgrid: 1 MW for the paper's four."""
LOAD_LEVELS = 4

_HOURS = (np.arange(SLOTS) + 0.5) * SLOT_HOURS


def _hill(hour: float, width_hours: float) -> Floats:
    return np.exp(-(((_HOURS - hour) / width_hours) ** 2))


PRICE_EUR_PER_KWH = np.repeat((0.045 + 0.025 * _hill(9, 3) + 0.035 * _hill(19, 3))[2::4], 4).round(4)


def site(rng: np.random.Generator) -> dict[str, Any]:
    """Two generators, a battery, a controllable load, a fixed load and solar panels."""
    load_kw = rng.uniform(900, 1400) * (0.55 + 0.3 * _hill(10, 4) + 0.4 * _hill(19, 3))
    solar_kw = rng.uniform(300, 900) * np.sin(np.pi * (_HOURS - 6.5).clip(0, 11.5) / 11.5) ** 2
    devices = [
        _generator(rng, "turbine"),
        _generator(rng, "engine"),
        _battery(rng),
        _controllable_load(rng),
        {"type": "load", "name": "load", "baseline_kw": load_kw.round(1).tolist()},
        {"type": "solar", "name": "solar", "curtailable": False, "baseline_kw": solar_kw.round(1).tolist()},
    ]
    for device in devices[-2:]:
        device["forecast_kw"] = device["baseline_kw"]
    return {
        "tariff": {"buy_eur_per_kwh": PRICE_EUR_PER_KWH.tolist()},
        "reserves": {"up_kw": RESERVE_KW, "down_kw": RESERVE_KW},
        **day_of(devices),
    }


def _generator(rng: np.random.Generator, name: str) -> dict[str, Any]:
    """Its baseline is where its marginal cost meets the price, as far as its half of the reserves allows."""
    max_kw = round(rng.uniform(800, 1050), -1)
    min_kw, linear = 0.1 * max_kw, round(rng.uniform(0.02, 0.035), 4)
    quadratic = round(rng.uniform(0.07, 0.09) / (2 * max_kw), 8)
    cheapest_kw = (PRICE_EUR_PER_KWH - linear) / (2 * quadratic)
    return {
        "type": "generator",
        "name": name,
        "must_run": True,
        "min_kw": round(min_kw),
        "max_kw": max_kw,
        "running_cost_eur_per_hour": round(rng.uniform(4, 8), 2),
        "cost_eur_per_kwh": linear,
        "quadratic_cost_eur_per_kw2_h": quadratic,
        "baseline_kw": cheapest_kw.clip(min_kw + RESERVE_KW / 2, max_kw - RESERVE_KW / 2).round(1).tolist(),
    }


def _battery(rng: np.random.Generator) -> dict[str, Any]:
    """Ideal, as in the paper. It charges at night and gives that back in the evening."""
    max_kwh = round(rng.uniform(800, 1400), -1)
    stored_kwh = (max_kwh * (0.35 + 0.4 * np.sin(np.pi * np.arange(SLOTS + 1) / SLOTS) ** 2)).round(1)
    return {
        "type": "battery",
        "name": "battery",
        "min_kwh": round(0.1 * max_kwh),
        "max_kwh": max_kwh,
        "initial_kwh": stored_kwh[0].item(),
        "max_charge_kw": round(0.3 * max_kwh),
        "max_discharge_kw": round(0.3 * max_kwh),
        "charge_efficiency": 1.0,
        "discharge_efficiency": 1.0,
        "swing_cost_eur_per_kw2": round(rng.uniform(2e-5, 6e-5), 7),
        "final_cost_eur_per_kwh2": round(rng.uniform(5e-4, 1e-3), 6),
        "baseline_kw": ((-np.diff(stored_kwh) / SLOT_HOURS).round(1) + 0.0).tolist(),
    }


def _controllable_load(rng: np.random.Generator) -> dict[str, Any]:
    """The paper's five levels, counting zero."""
    max_kw = round(rng.uniform(250, 450), -1)
    return {
        "type": "programmable_load",
        "name": "process",
        "max_kw": max_kw,
        "levels": LOAD_LEVELS,
        "deviation_cost_eur_per_kwh": round(rng.uniform(0.01, 0.03), 4),
        "flexible_from": slot_start(8).isoformat(),
        "flexible_until": slot_start(80).isoformat(),
        "baseline_kw": (
            np.repeat(rng.integers(1, LOAD_LEVELS, SLOTS // 8), 8) * max_kw / LOAD_LEVELS
        ).tolist(),
    }


def requests(microgrids: int = MICROGRIDS) -> list[Request]:
    """The paper's two, scaled to the size of the pool. It tracks them exactly, so they have no tolerance."""
    return [
        Request(
            id=name,
            issued_at=slot_start(first - 1),
            start=slot_start(first),
            end=slot_start(first + 4),
            power_kw=power_kw * microgrids / MICROGRIDS,
            tolerance=0.0,
        )
        for name, first, power_kw in [("up-0400", 16, 3800), ("down-1600", 64, -1500)]
    ]
