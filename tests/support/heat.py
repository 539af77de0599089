"""Heat devices with round numbers, and sites that hold them all."""

import numpy as np

from tests.support.sites import battery, prices, site_of


def house(**fields):
    """It loses 0.2 kW/K and holds 4 kWh/K. At 0 °C its COP is 3.2, so 1.25 kW hold 20 °C."""
    building = {"design_heat_kw": 6, "time_constant_hours": 20, "outside_c": 0}
    band = {"min_c": 20, "max_c": 23, "initial_c": 20}
    return {"type": "heat_pump", "max_kw": 3, "cop": 4, **building, **band, **fields}


def tank(**fields):
    return {"type": "hot_water_tank", "litres": 200, "max_kw": 2, "min_c": 45, "max_c": 65, **fields}


def freezer(**fields):
    """It gains 0.1 kW/K and holds 10 kWh/K."""
    room = {"design_cooling_kw": 5, "design_inside_c": -18, "warming_k_per_hour": 0.5, "outside_c": 32}
    machine = {"max_kw": 6, "cop": 2, "supply_c": -28}
    return {"type": "cold_store", "min_c": -22, "max_c": -18, **room, **machine, **fields}


def chp(**fields):
    buffer = {"litres": 1000, "standing_loss_w": 1, "min_c": 60, "max_c": 80, "initial_c": 60, "draw_kw": 6}
    return {"type": "chp", "max_kw": 5, "heat_kw": 10, "cost_eur_per_kwh": 0.2, **buffer, **fields}


def random_heat_site(seed, slots=8):
    """A building and one other store, with each optional part about half of the time."""
    rng = np.random.default_rng(seed)

    def some(**fields):
        return {field: value for field, value in fields.items() if rng.random() < 0.5}

    def series(least, most):
        return rng.uniform(least, most, slots).round(2).tolist()

    def switched():
        return {"min_kw": 1, **some(min_up_minutes=120, min_down_minutes=90)} if rng.random() < 0.6 else {}

    rooms = house(outside_c=series(-8, 6), initial_c=[21, 17, 24, 20.5][seed % 4], **switched())
    rooms |= some(min_c={"03:00": 20, "06:00": 18}, source_c=6, gains_kw=series(0, 1))
    others = [
        tank(draw_litres_per_hour=series(0, 40), **some(initial_c=30)),
        freezer(outside_c=series(15, 30), **switched(), **some(initial_c=-15, gains_kw=1)),
        chp(draw_kw=series(4, 9), initial_c=70, **some(min_kw=2, start_cost_eur=0.1)),
        chp(draw_kw=series(4, 14), boiler_eur_per_kwh=0.07, **some(min_kw=2, initial_c=75)),
        tank(cop=3, outside_c=series(-5, 5), max_kw=1.5, draw_litres_per_hour=series(0, 60)),
    ]
    return site_of(rooms, others[seed % 5], battery(), tariff=prices(series(-0.05, 0.4), 0.05))
