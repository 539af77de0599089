import inspect
from pathlib import Path

import numpy as np
import pytest

from tertia_agent.devices import EvCharger
from tertia_agent.scheduling import rolling_horizon
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.site.plan import Plan, change_violations, plan_violations, reserves_kw
from tertia_coordinator.optimisation import pool as pool_module
from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.optimisation.methods import METHODS
from tertia_lab.central import solve_central
from tertia_lab.local_pool import LocalPool
from tertia_shared.core.errors import InputError
from tertia_shared.protocol import questions
from tests.support.sites import at, planned, prices, replanned, rolled, site_of, window

PRICES = prices([0.0, 0.3, 0.1, 0.5, 0.2, 0.0])


def charger(**fields):
    stay = {"arrival": at(0.5), "departure": at(5.5), "energy_kwh": 5}
    return {"type": "ev_charger", **stay, "max_charge_kw": 4, "efficiency": 1, **fields}


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, [0, 0, 4, 0, 1, 0]),
        ({"efficiency": 0.8}, [0, 0, 4, 0, 2.25, 0]),
        ({"min_charge_kw": 1.4}, [0, 0, 3.6, 0, 1.4, 0]),
        ({"min_charge_kw": 4}, [0, 0, 4, 0, 4, 0]),
        ({"max_discharge_kw": 2}, [0, 0, 4, -2, 3, 0]),
        ({"max_discharge_kw": 2, "discharge_cost_eur_per_kwh": 0.4}, [0, 0, 4, 0, 1, 0]),
        ({"max_discharge_kw": 2, "energy_kwh": 0, "spare_kwh": 1, "room_kwh": 2}, [0, -1, 3, -2, 0, 0]),
    ],
)
def test_it_charges_in_the_cheapest_slots_of_its_stay(fields, expected):
    assert planned(charger(**fields), tariff=PRICES)[1].devices["ev_charger"] == pytest.approx(expected)


def test_energy_out_of_reach_gets_full_power_and_a_note():
    site, plan = planned(charger(energy_kwh=20), tariff=PRICES)
    assert plan.devices["ev_charger"] == pytest.approx([0, 4, 4, 4, 4, 0])
    assert "4 kWh short of energy_kwh (20)" in site.notes()[0]


@pytest.mark.parametrize(
    ("power", "limit"),
    [
        ([2, 3, 0, 0, 0, 0], "slot 0 .* outside arrival and departure"),
        ([0, 4, 1, 0, 0, 0], "slot 2 .* min_charge_kw"),
        ([0, 4, -1, 2, 0, 0], "slot 2 .* max_discharge_kw"),
        ([0, 4, 2, 0, 0, 0], "slot 2 .* more than energy_kwh"),
        ([0, 4, 0, 0, 0, 0], "1 kWh short of energy_kwh"),
    ],
)
def test_a_baseline_that_breaks_a_limit_is_refused(power, limit):
    with pytest.raises(InputError, match=limit):
        site_of(charger(min_charge_kw=1.4, baseline_kw=power))


def test_delivered_energy_carries_over_midnight_and_follows_a_measurement():
    written = site_of(charger(arrival=at(20), departure=at(28), energy_kwh=10), tariff=prices([0.2] * 24))
    site = with_baseline(written)
    assert sum(Plan.baseline(site).devices["ev_charger"]) == pytest.approx(5)
    site = rolled(written, site, at(22.5), at(30))
    site = rolling_horizon.trim(site, Plan.baseline(site), at(24))
    (vehicle,), plan = site.devices, Plan.baseline(site)
    assert vehicle.levels_kwh(plan.grid, plan.power_kw("ev_charger"))[1][3] == pytest.approx(10)
    site = replanned(site, plan, at(25), {"ev_charger": 3}).site
    assert Plan.baseline(site).power_kw("ev_charger")[1:4].sum() == pytest.approx(7)


@pytest.fixture(scope="module")
def fleet():
    """Vehicles that charge in the cheap slot 2, beside generators that owe a reserve."""
    sites = []
    for index, rng in enumerate(map(np.random.default_rng, range(6))):
        vehicle = charger(energy_kwh=rng.uniform(5, 7), min_charge_kw=1.4, max_discharge_kw=index % 2 * 3)
        vehicle |= {"efficiency": 0.95, "room_kwh": 12, "spare_kwh": 2, "discharge_cost_eur_per_kwh": 0.3}
        generator = {"type": "generator", "max_kw": 7, "cost_eur_per_kwh": 0.1, "baseline_kw": [1] * 6}
        generator |= {"quadratic_cost_eur_per_kw2_h": rng.uniform(0.01, 0.05)}
        sites.append(planned(vehicle, generator, id=f"p{index}", tariff=PRICES, reserves={"up_kw": 2})[0])
    return sites


@pytest.mark.parametrize("method", [*METHODS, "central"])
async def test_every_method_dispatches_chargers_and_keeps_contracted_reserves(fleet, method):
    before, span = [Plan.baseline(site) for site in fleet], window(2, 3, free_from=1)
    # The generators alone can give 24 kW.
    band = Coupling.band(np.ones(1), np.array([34.0]), 0.05, np.array([100.0]))
    if method == "central":
        after = solve_central(fleet, before, span, band, 60).plans
    else:
        pool = LocalPool(fleet, before, span)
        after = pool.plans(await METHODS[method](pool, band))
    delivered = 0
    for site, old, new in zip(fleet, before, after, strict=True):
        assert plan_violations(site, new) + change_violations(site, old, new, span) == []
        assert (
            site.devices[0].gains_kwh(site.grid, new.power_kw("ev_charger")).sum()
            > site.devices[0].energy_kwh - 1e-3
        )
        assert reserves_kw(site, new)[0].min() > 2 - 1e-3
        delivered += (new.export_kw(site) - old.export_kw(site))[2]
    assert delivered == pytest.approx(34, abs=1.7 + 1e-3)


def test_the_manuals_constraints_are_the_chargers_own():
    page = (Path(__file__).parents[3] / "docs" / "extending.md").read_text()
    shown = page.split("```python\n")[2].split("```")[0]
    assert " ".join(shown.split()) in " ".join(inspect.getsource(EvCharger).split())


async def test_the_manuals_example_of_a_method_works(fleet):
    page = (Path(__file__).parents[3] / "docs" / "extending.md").read_text()
    scope = {"np": np, "Coupling": Coupling, **vars(pool_module), **vars(questions)}
    exec(page.split("```python\n")[-1].split("```")[0], scope)
    before, span = [Plan.baseline(site) for site in fleet], window(2, 3, free_from=1)
    pool = LocalPool(fleet, before, span)
    after = pool.plans(
        await scope["in_turn"](pool, Coupling.band(np.ones(1), np.array([20.0]), 0, np.zeros(1)))
    )
    changes = [
        new.export_kw(site) - old.export_kw(site) for site, old, new in zip(fleet, before, after, strict=True)
    ]
    assert sum(changes) == pytest.approx([0, 0, 20, 0, 0, 0], abs=1e-3)
