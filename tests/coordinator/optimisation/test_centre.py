"""Aiming at a band's centre, under each method that can."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from tertia_coordinator.optimisation.methods import METHODS
from tertia_coordinator.optimisation.pricing import pricing
from tertia_coordinator.optimisation.pricing.options import PricingOptions
from tertia_lab.central import solve_central
from tertia_lab.local_pool import LocalPool
from tests.support.pools import case_of, genset


def centred(sites, power_kw, tolerance=0.05):
    case = case_of(sites, power_kw, tolerance)
    return replace(case, coupling=case.coupling.centred(np.array(power_kw, dtype=float)))


@pytest.mark.parametrize("method", ["pricing", "admm", "flexibility", "central"])
@pytest.mark.parametrize(
    ("sites", "asked_kw", "expected_kw"),
    [
        ([genset("dear", 200, 0.2, min_kw=0)], [100, 50], [100, 50]),
        ([genset("cheap", 200, 0.01, min_kw=0)], [100], [100]),
        ([genset("running", 200, 0.2, running=True, min_kw=0)], [-100], [-100]),
        ([genset("small", 97, 0.2, min_kw=0)], [100, 50], [97, 50]),
        ([genset("lumpy", 103, 0.2)], [100], [103]),
    ],
    ids=["dear", "paid for more", "down", "edge of reach", "lumpy"],
)
async def test_the_band_is_used_only_as_far_as_it_must_be(method, sites, asked_kw, expected_kw):
    case = centred(sites, asked_kw)
    if method == "central":
        delivered_kw = solve_central(case.sites, case.plans, case.window, case.coupling, 60).delivered_kw
    else:
        dispatch = await METHODS[method](LocalPool(case.sites, case.plans, case.window), case.coupling)
        delivered_kw = dispatch.power_kw.sum(axis=0)
    assert delivered_kw == pytest.approx(expected_kw, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
async def test_lumpy_sites_come_nearest_to_the_centre_and_the_gap_bound_holds(seed):
    rng = np.random.default_rng(seed)
    sizes_kw, rates = rng.integers(2, 9, size=5) * 5.0, rng.uniform(0.1, 0.6, size=5)
    outputs = np.array(list(product(*[(0, kw) for kw in sizes_kw])))
    asked_kw = sizes_kw[:3].sum() + rng.choice([0.0, 1.0, -2.0])
    case = centred([genset(f"g{n}", sizes_kw[n], rates[n]) for n in range(5)], [asked_kw], tolerance=0.2)

    dispatch = await pricing(
        LocalPool(case.sites, case.plans, case.window), case.coupling, PricingOptions(most_stalled_attempts=2)
    )

    off_kw = np.abs(outputs.sum(axis=1) - asked_kw)
    assert abs(dispatch.power_kw.sum() - asked_kw) == pytest.approx(off_kw.min(), abs=1e-3)
    best_eur = (outputs[off_kw == off_kw.min()] @ (rates - 0.06)).min() / 4
    assert dispatch.power_kw[:, 0] @ (rates - 0.06) / 4 <= best_eur + dispatch.gap_bound_eur + 1e-6
    assert dispatch.gap_bound_eur < sizes_kw @ rates / 4  # The penalty is no part of it.
