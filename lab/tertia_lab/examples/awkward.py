"""Variations on the paper's prosumer that are harder for a price to steer."""

import math
from typing import Any

import numpy as np

from tertia_lab.examples import paper


def cheap_loads(rng: np.random.Generator) -> dict[str, Any]:
    """Loads that compete with the generators on cost, which makes the local MILP much harder."""
    return paper.day_of(paper.devices(rng, dearest_load_eur_per_kwh=1.4))


def onoff(rng: np.random.Generator) -> dict[str, Any]:
    size_kw = paper.draw_size_kw(rng)
    genset = {
        "type": "generator",
        "name": "genset",
        "min_kw": size_kw,
        "max_kw": size_kw,
        "min_up_minutes": 60,
        "min_down_minutes": 60,
        "cost_eur_per_kwh": round(rng.uniform(0.1, 0.5), 4),
        "baseline_kw": [size_kw if rng.random() < 0.45 else 0.0] * paper.SLOTS,
    }
    return paper.day_of([genset])


def mixed(rng: np.random.Generator) -> dict[str, Any]:
    generator, battery, load = paper.devices(rng, dearest_load_eur_per_kwh=4.0)
    load["flexible_from"] = paper.slot_start(int(rng.integers(40, 61))).isoformat()
    load["flexible_until"] = paper.slot_start(int(rng.integers(72, paper.SLOTS + 1))).isoformat()
    if rng.random() < 0.5:
        final_kwh = battery["initial_kwh"] - sum(map(paper.drawn_kwh, battery["baseline_kw"]))
        kept_kwh = math.floor(rng.uniform(0.7, 1) * final_kwh * 100) / 100
        battery["min_final_kwh"] = max(battery["min_kwh"], kept_kwh)
    size_kw = generator["max_kw"]
    chances = [
        (generator, 0.85),
        (battery, 0.75),
        (load, 0.65),
        (_batch(rng, size_kw), 0.55),
        (_standby(rng, size_kw), 0.4),
    ]
    return paper.day_of([device for device, chance in chances if rng.random() < chance] or [generator])


def _batch(rng: np.random.Generator, size_kw: float) -> dict[str, Any]:
    first, length = int(rng.integers(56, 72)), int(rng.integers(3, 7))
    baseline_kw = np.zeros(paper.SLOTS)
    baseline_kw[first : first + length] = size_kw * rng.uniform(0.1, 0.3, length)
    return {
        "type": "shiftable_load",
        "name": "batch",
        "earliest_start": paper.slot_start(first - 8).isoformat(),
        "latest_start": paper.slot_start(first + 12).isoformat(),
        "shift_cost_eur_per_hour": round(rng.uniform(0, 5), 3),
        "baseline_kw": baseline_kw.round(2).tolist(),
    }


def _standby(rng: np.random.Generator, size_kw: float) -> dict[str, Any]:
    return {
        "type": "generator",
        "name": "standby",
        "min_kw": size_kw / 2,
        "max_kw": size_kw,
        "min_up_minutes": 60,
        "min_down_minutes": 120,
        "cost_eur_per_kwh": round(rng.uniform(1, 4), 4),
        "baseline_kw": [0.0] * paper.SLOTS,
    }
