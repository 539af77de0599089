"""Small pools for trying a method in this process, and their exhaustive optimum."""

from itertools import product

import numpy as np

from benchmarks.sweep import Case
from tertia_agent.site.schema import Site
from tertia_coordinator.optimisation.coupling import Coupling
from tertia_shared.protocol.questions import Window

SLOTS = 6


def genset(name, kw, cost_eur_per_kwh, running=False, **fields):
    """On at full power or off, unless `fields` say otherwise."""
    generator = {"type": "generator", "min_kw": kw, "max_kw": kw, "cost_eur_per_kwh": cost_eur_per_kwh}
    baseline = {"baseline_kw": [kw * running] * SLOTS}
    return Site(id=name, start="2021-03-02T00:00:00Z", devices=[generator | baseline | fields])


def gensets(count, seed, **fields):
    rng = np.random.default_rng(seed)
    return [
        genset(f"g{n}", round(rng.uniform(10, 60), 1), rng.uniform(0.1, 0.6), n % 3 == 2, **fields)
        for n in range(count)
    ]


def case_of(sites, power_kw, tolerance=0.05, first=2):
    grid, power = sites[0].grid, np.array(power_kw, dtype=float)
    window = Window(free_from=grid.edges[first], start=grid.edges[first], end=grid.edges[first + len(power)])
    band = Coupling.band(grid.hours[first:][: len(power)], power, tolerance, np.full(len(power), 60.0))
    return Case("test", sites, window, band)


def exhaustive_cost_eur(case):
    """For gensets with no minimum times, whose slots are independent. Infinite if out of reach."""
    units = [site.devices[0] for site in case.sites]
    rates, planned = np.array([[unit.cost_eur_per_kwh, unit.baseline_kw[0]] for unit in units]).T
    outputs = np.array(list(product(*[(0, unit.max_kw) for unit in units])))
    change = (outputs - planned).sum(axis=1)
    cost = 0.25 * (outputs @ rates - 0.06 * change)
    in_window = sum(
        cost[(change >= lower - 1e-9) & (change <= upper + 1e-9)].min(initial=np.inf)
        for lower, upper in case.coupling.knots_kw
    )
    later = SLOTS - case.sites[0].grid.slot_from(case.window.end)
    return in_window + later * 0.25 * (planned @ rates)
