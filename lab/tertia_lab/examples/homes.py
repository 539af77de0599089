"""The homes of Olivella-Rosell 2020, section VI: a load, solar panels and an ageing battery each."""

import math
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import numpy as np

from tertia_shared.core.arrays import Floats, Ints
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.series import find_zone

DAY, TIMEZONE, HOMES = date(2018, 6, 28), "Europe/Madrid", 100
REQUEST_HOUR, ASKED_KW_PER_HOME, ACCEPTED_KW_PER_HOME = 20, 4.0, 0.5
PEAK_HOURS = range(13, 23)

# The paper gives no values for these.
PEAK_FEE_EUR_PER_KWH, VALLEY_FEE_EUR_PER_KWH = 0.062, 0.002
CONNECTION_KW = 10
RESTING_KWH = 1.0
PEAK_KW = (3.0, 8.0)
INVERTER_CURVE = [{"kw": 0.4, "efficiency": 0.92}, {"kw": 3.8, "efficiency": 0.965}]

_HOURS = np.arange(24) + 0.5


@dataclass(frozen=True)
class Case:
    """What the homes are made from. A profile has a value for each hour on the clock, from 0 to 23."""

    day: date = DAY
    timezone: str = TIMEZONE
    spot_eur_per_mwh: Floats | None = None
    """For each slot of the day."""
    loads_kw: list[Floats] = field(default_factory=list)
    solar: list[tuple[Floats, bool]] = field(default_factory=list)
    """Each with whether it is per unit of peak power, and not in kW."""

    def at(self, hour: int) -> datetime:
        return datetime.combine(self.day, time(), find_zone(self.timezone)) + timedelta(hours=hour)

    @property
    def grid(self) -> TimeGrid:
        length = self.at(24).astimezone(UTC) - self.at(0).astimezone(UTC)
        return TimeGrid(start=self.at(0), slot_minutes=60, whole_slots=length // timedelta(hours=1))

    @property
    def clock_hours(self) -> Ints:
        return np.array([edge.astimezone(self.at(0).tzinfo).hour for edge in self.grid.edges[:-1]])

    def site(self, rng: np.random.Generator, index: int) -> dict[str, Any]:
        """A site file's content, without its id. It has no baseline, so the home plans its own day."""
        load, shape, peak_kw = _draw_load_kw(rng), _draw_solar(rng), rng.uniform(*PEAK_KW)
        if self.loads_kw:
            load = self.loads_kw[index % len(self.loads_kw)]
        shape, per_unit = self.solar[index % len(self.solar)] if self.solar else (shape, True)
        hours, solar = self.clock_hours, shape * (peak_kw if per_unit else 1.0)
        spot = (_spot_eur_per_mwh()[hours] if self.spot_eur_per_mwh is None else self.spot_eur_per_mwh) / 1000
        fees = np.where(np.isin(hours, PEAK_HOURS), PEAK_FEE_EUR_PER_KWH, VALLEY_FEE_EUR_PER_KWH)
        return {
            "timezone": self.timezone,
            "start": self.at(0).isoformat(),
            "slot_minutes": 60,
            "max_import_kw": max(CONNECTION_KW, math.ceil(load.max())),
            "max_export_kw": max(CONNECTION_KW, math.ceil(solar.max())),
            "tariff": {
                "buy_eur_per_kwh": (spot + fees).round(5).tolist(),
                "sell_eur_per_kwh": spot.round(5).tolist(),
            },
            "devices": [
                {"type": "load", "name": "load", "forecast_kw": load[hours].round(3).tolist()},
                {
                    "type": "solar",
                    "name": "pv",
                    "curtailable": True,
                    "forecast_kw": solar[hours].round(3).tolist(),
                },
                _battery(index % HOMES),
            ],
        }

    def requests(self, homes: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """The paper's request for an offer and its acceptance in part, in proportion to the pool."""
        offer = {
            "id": "offer",
            "start": self.at(REQUEST_HOUR).isoformat(),
            "power_kw": ASKED_KW_PER_HOME * homes,
            "tolerance": 0.0,
            "allow_rebound": True,
            "offer_only": True,
        }
        return offer, {"id": "accepted", "accepts": "offer", "power_kw": ACCEPTED_KW_PER_HOME * homes}


def _battery(step: int) -> dict[str, Any]:
    """From one home to the next, the price rises by 1% and the efficiency falls by 0.1%."""
    efficiency = round(0.98 - 0.001 * step, 3)
    return {
        "type": "battery",
        "name": "battery",
        "max_kwh": 10.0,
        "initial_kwh": RESTING_KWH,
        "min_final_kwh": RESTING_KWH,
        "max_charge_kw": 3.8,
        "max_discharge_kw": 3.8,
        "charge_efficiency": efficiency,
        "discharge_efficiency": efficiency,
        "inverter_curve": INVERTER_CURVE,
        "taper_minutes": 12.0,
        "ageing": {"replacement_cost_eur": 3000.0 + 30 * step, "segments": 10, "calendar_life_years": 10.0},
    }


def _bump(centre: float, width: float) -> Floats:
    distance = (_HOURS - centre + 12) % 24 - 12
    bump: Floats = np.exp(-0.5 * (distance / width) ** 2)
    return bump


def _draw_load_kw(rng: np.random.Generator) -> Floats:
    """A hot day: a base, a morning, cooling in the afternoon, and a late evening."""
    shape = (
        rng.uniform(0.5, 1.1)
        + rng.uniform(0.2, 0.8) * _bump(rng.normal(8, 0.7), 1.2)
        + rng.uniform(0.5, 3.0) * _bump(rng.normal(17, 1), 3.0)
        + rng.uniform(0.8, 2.2) * _bump(rng.normal(22, 0.8), 1.8)
    )
    load: Floats = shape * rng.lognormal(0, 0.2, 24)
    return load


def _draw_solar(rng: np.random.Generator) -> Floats:
    """Per unit of peak power: a clear June day, on a roof that faces a little east or west."""
    height = np.cos(np.clip((_HOURS - rng.normal(14.2, 0.4)) / 14.5, -0.5, 0.5) * np.pi).clip(0)
    shape: Floats = 0.82 * height**1.5 * rng.uniform(0.85, 1.0, 24)
    return shape


def _spot_eur_per_mwh() -> Floats:
    return 58 - 5 * _bump(4.5, 2.0) + 6 * _bump(11.5, 2.5) + 7 * _bump(22, 1.8)
