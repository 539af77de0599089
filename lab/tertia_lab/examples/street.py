"""A street of synthetic homes: forecasts in quarter hours, and what really happens by the minute."""

import math
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from tertia_shared.core.arrays import Floats
from tertia_shared.series import find_zone

DAY, TIMEZONE, HOMES = date(2021, 6, 15), "Europe/Copenhagen", 40
WINTER_DAY = date(2021, 1, 19)
LATITUDE = math.radians(55.7)
SLOT_MINUTES = 15
BATTERY_SHARE, CAR_SHARE = 0.8, 0.3
HEAT_PUMP_SHARE, TANK_SHARE = 0.6, 0.7
FEES_EUR_PER_KWH = 0.12
CLEAR_MINUTES, CLOUD_MINUTES, CLOUD_DEPTH = 14.0, 7.0, (0.35, 0.8)
"""The mean lengths of a gap and of a cloud, and the range of the share of light that a cloud takes."""
CLOUD_TRAVEL_MINUTES = 2
"""From one end of the street to the other."""


@dataclass(frozen=True)
class _Appliance:
    """Something that is switched on at random, more often at some hours."""

    kw: float
    minutes: int
    uses_per_day: float
    hours: tuple[tuple[float, float], ...]
    """The centre and the width of each time of day at which it is used."""


_APPLIANCES = (
    _Appliance(2.0, 3, 4.0, ((7, 1.0), (15, 3.0), (20, 1.5))),  # kettle
    _Appliance(1.0, 5, 2.0, ((7.5, 1.0), (12.5, 1.0), (18, 1.5))),  # toaster and microwave
    _Appliance(1.6, 25, 1.3, ((12.5, 1.0), (18, 1.0), (18.5, 1.0))),  # hob
    _Appliance(2.2, 35, 0.5, ((17.8, 1.0),)),  # oven
    _Appliance(1.9, 20, 1.4, ((9.5, 2.0), (20.5, 1.5))),  # the heater of a washing machine or dishwasher
    _Appliance(0.25, 90, 4.0, ((8, 2.0), (17, 3.0), (20.5, 1.5))),  # lights and screens
)


@dataclass(frozen=True)
class Street:
    """The day on which the homes' files start. Every later day repeats it."""

    day: date = DAY
    timezone: str = TIMEZONE
    heat: bool = False
    """Whether homes have heat pumps and hot-water tanks."""

    def at(self, hour: float) -> datetime:
        """That many hours after the first midnight, on the local clock."""
        return datetime.combine(self.day, time(), find_zone(self.timezone)) + timedelta(hours=hour)

    @cached_property
    def _clock_hours(self) -> Floats:
        """What the local clock shows in the middle of each minute of the day."""
        zone, start, end = find_zone(self.timezone), self.at(0).astimezone(UTC), self.at(24).astimezone(UTC)
        minute = timedelta(minutes=1)
        times = ((start + index * minute).astimezone(zone) for index in range((end - start) // minute))
        return np.array([each.hour + (each.minute + 0.5) / 60 for each in times])

    def site(self, rng: np.random.Generator, seed: int) -> dict[str, Any]:
        """A site file's content, without its id. Homes with the same `seed` share their clouds."""
        devices = [self._load(rng), self._solar(rng, seed)]
        if rng.random() < BATTERY_SHARE:
            devices.append(_battery(rng))
        if rng.random() < CAR_SHARE:
            devices.append(self._car(rng))
        if self.heat and rng.random() < HEAT_PUMP_SHARE:
            devices.append(self._heat_pump(rng, seed))
        if self.heat and rng.random() < TANK_SHARE:
            devices.append(self._tank(rng))
        return {
            "timezone": self.timezone,
            "start": self.at(0).isoformat(),
            "slot_minutes": SLOT_MINUTES,
            "max_import_kw": 17,
            "max_export_kw": 12,
            "tariff": {"buy_eur_per_kwh": self._spot_eur_per_kwh(), "fees_eur_per_kwh": FEES_EUR_PER_KWH},
            "devices": devices,
        }

    def _bump(self, centre: float, width: float) -> Floats:
        distance = (self._clock_hours - centre + 12) % 24 - 12
        bump: Floats = np.exp(-0.5 * (distance / width) ** 2)
        return bump

    def _spot_eur_per_kwh(self) -> list[float]:
        """Dear in the morning and the evening, and cheap at night and under the sun."""
        peaks = 30 * self._bump(8, 1.5) + 55 * self._bump(19.5, 1.8)
        return _by_slot((80 + peaks - 15 * self._bump(3, 2.0) - 35 * self._bump(13.5, 2.2)) / 1000, 4)

    def _load(self, rng: np.random.Generator) -> dict[str, Any]:
        """A standing load, a fridge and appliances. The forecast is the mean over all possible days."""
        count, activity, habit_hours = len(self._clock_hours), rng.uniform(0.6, 1.6), rng.normal(0, 0.5)
        standing_kw, fridge_kw, cycle = rng.uniform(0.08, 0.22), 0.09, int(rng.integers(40, 70))
        cooling = (np.arange(count) + rng.integers(cycle)) % cycle < 0.4 * cycle
        actual = standing_kw + fridge_kw * cooling
        expected = np.full(count, standing_kw + fridge_kw * cooling.mean())
        for each in _APPLIANCES:
            shape = np.sum([self._bump(at + habit_hours, width) / width for at, width in each.hours], axis=0)
            chance = activity * each.uses_per_day * shape / shape.sum()
            starts = rng.random(count) < chance
            for minute in range(each.minutes):
                actual = actual + each.kw * np.roll(starts, minute)
                expected += each.kw * np.roll(chance, minute)
        return {
            "type": "load",
            "name": "load",
            "forecast_kw": _by_slot(expected),
            "actual_kw": _short(actual),
        }

    def _solar(self, rng: np.random.Generator, seed: int) -> dict[str, Any]:
        """The forecast knows how cloudy such days are on average, but nothing of any one cloud."""
        clear = rng.uniform(2.5, 6.5) * self._clear_sky(facing_hours=rng.uniform(-1.0, 1.0))
        light = np.roll(_light(seed, len(clear)), rng.integers(CLOUD_TRAVEL_MINUTES + 1))
        usual_light = 1 - np.mean(CLOUD_DEPTH) * CLOUD_MINUTES / (CLOUD_MINUTES + CLEAR_MINUTES)
        return {
            "type": "solar",
            "name": "pv",
            "curtailable": True,
            "forecast_kw": _by_slot(clear * usual_light),
            "actual_kw": _short(clear * light),
        }

    def _clear_sky(self, facing_hours: float) -> Floats:
        """Per unit of peak power, on a roof of 35 degrees that faces about south."""
        season = 2 * math.pi * (self.day.timetuple().tm_yday + 10) / 365.25
        declination = -math.radians(23.44) * math.cos(season)
        noon = 12.2 + (self.at(12).dst() or timedelta()) / timedelta(hours=1)

        def sun_cosine(latitude: float, noon: float) -> Floats:
            daily = (
                math.cos(latitude) * math.cos(declination) * np.cos(np.pi * (self._clock_hours - noon) / 12)
            )
            cosine: Floats = (math.sin(latitude) * math.sin(declination) + daily).clip(0)
            return cosine

        height, on_roof = (
            sun_cosine(LATITUDE, noon),
            sun_cosine(LATITUDE - math.radians(35), noon + facing_hours),
        )
        through_air = np.exp(-0.14 / np.maximum(height, 1e-3))
        per_unit: Floats = 0.88 * through_air * on_roof + 0.1 * height
        return per_unit

    def _car(self, rng: np.random.Generator) -> dict[str, Any]:
        """It comes home in the evening, and leaves the next morning."""
        arrival, departure = rng.integers(4 * 16, 4 * 20) / 4, 24 + rng.integers(4 * 6, 4 * 8 + 1) / 4
        return {
            "type": "ev_charger",
            "name": "car",
            "arrival": self.at(float(arrival)).isoformat(),
            "departure": self.at(float(departure)).isoformat(),
            "energy_kwh": int(rng.integers(6, 19)),
            "min_charge_kw": 1.4,
            "max_charge_kw": float(rng.choice([3.7, 7.4])),
        }

    def _heat_pump(self, rng: np.random.Generator, seed: int) -> dict[str, Any]:
        """It covers the heat load at −10 °C with a little to spare. The homes share the weather's error."""
        floor_m2, cop = 10 * int(rng.integers(9, 19)), round(rng.uniform(4.0, 4.8), 1)
        design_kw = round(floor_m2 * rng.uniform(0.03, 0.055), 1)
        max_kw, least_c = round(design_kw * 1.8 / cop, 1), float(rng.choice([19.5, 20.0, 20.5]))
        season = 2 * math.pi * (self.day.timetuple().tm_yday - 25) / 365.25
        outside = 9 - 8.5 * math.cos(season) + 2.5 * np.cos(np.pi * (self._clock_hours - 14.5) / 12)
        shift, swing, phase = np.random.default_rng([seed, 0, 2]).normal(0, [0.7, 0.7, 3])
        error = shift + swing * np.cos(np.pi * self._clock_hours / 12 + phase)
        return {
            "type": "heat_pump",
            "name": "heating",
            "floor_m2": floor_m2,
            "construction": str(rng.choice(["light", "medium", "heavy"])),
            "design_heat_kw": design_kw,
            "gains_kw": 0.4,
            "min_c": {"06:00": least_c, "22:00": least_c - 2},
            "max_c": least_c + 2.5,
            "initial_c": least_c,
            "max_kw": max_kw,
            "min_kw": round(0.3 * max_kw, 2),
            "min_up_minutes": 30,
            "cop": cop,
            "outside_c": _by_slot(outside, 1),
            "actual_outside_c": _by_slot(outside + error, 1),
        }

    def _tank(self, rng: np.random.Generator) -> dict[str, Any]:
        """A heating element. The forecast knows the hours of the showers, but not their minutes or size."""
        people, actual = int(rng.integers(2, 5)), np.zeros(len(self._clock_hours))
        morning, evening = int(rng.integers(6, 8)), int(rng.integers(18, 21))
        table: dict[str, float] = {}
        for hour, litres in ((morning, 25 * people), (evening, 15 * people)):
            table |= {f"{hour:02}:00": litres / 2, f"{hour + 2:02}:00": 0}
            for start in hour + rng.integers(24, size=people) / 12:
                is_drawing = (start < self._clock_hours) & (self._clock_hours < start + 1 / 12)
                actual += is_drawing * 12 * litres / people * rng.uniform(0.6, 1.4)
        return {
            "type": "hot_water_tank",
            "name": "water",
            "litres": 100 + 50 * people,
            "min_c": 48,
            "max_c": 68,
            "max_kw": float(rng.choice([2.0, 3.0])),
            "draw_litres_per_hour": table,
            "actual_draw_litres_per_hour": _short(actual.reshape(-1, 5).mean(axis=1), 0),
        }


def _battery(rng: np.random.Generator) -> dict[str, Any]:
    kwh = float(rng.choice([5.0, 7.5, 10.0, 13.5]))
    return {
        "type": "battery",
        "name": "battery",
        "max_kwh": kwh,
        "min_kwh": round(0.1 * kwh, 2),
        "initial_kwh": round(0.4 * kwh, 2),
        "min_final_kwh": round(0.4 * kwh, 2),
        "max_charge_kw": min(kwh / 2, 5.0),
        "max_discharge_kw": min(kwh / 2, 5.0),
        "ageing": {"replacement_cost_eur": round(kwh * rng.uniform(300, 420))},
    }


@lru_cache(maxsize=8)
def _light(seed: int, minutes: int) -> Floats:
    """The share of the sun's light that passes the clouds, in each minute."""
    rng, light, minute = np.random.default_rng([seed, 0, 1]), np.ones(minutes), 0.0
    while (minute := minute + rng.gamma(2, CLEAR_MINUTES / 2)) < minutes:
        end = minute + rng.gamma(2, CLOUD_MINUTES / 2)
        light[round(minute) : round(end)] -= rng.uniform(*CLOUD_DEPTH)
        minute = end
    return np.convolve(np.pad(light, 1, mode="edge"), [0.25, 0.5, 0.25], mode="valid")


def _by_slot(by_minute: Floats, digits: int = 3) -> list[float]:
    return _short(by_minute.reshape(-1, SLOT_MINUTES).mean(axis=1), digits)


def _short(values: Floats, digits: int = 2) -> list[float]:
    """Rounded, and with 0 for 0.0, to keep the files small."""
    return [value or 0 for value in values.round(digits).tolist()]
