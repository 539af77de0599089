"""`admm` against the central solve, on small pools."""

from datetime import timedelta

import numpy as np
import pytest

import tertia
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.site.plan import Plan, plan_cost_eur
from tertia_agent.site.schema import Site
from tertia_coordinator.optimisation.admm import VARIANTS, admm
from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.optimisation.methods import METHODS
from tertia_coordinator.optimisation.pool import MethodError
from tertia_lab import examples
from tertia_lab.central import solve_central
from tertia_lab.local_pool import LocalPool
from tertia_lab.studies.homes import HomesStudy
from tertia_shared.protocol.questions import Window
from tests.support.command import at, write_gensets, write_json

HOURS = np.ones(2)


def plant(number, cost, least=0.0, most=10.0):
    generator = {"type": "generator", "min_kw": least, "max_kw": most, "cost_eur_per_kwh": cost}
    fields = {
        "start": "2024-01-01T00:00Z",
        "slot_minutes": 60,
        "devices": [generator | {"baseline_kw": [0] * 4}],
    }
    return Site.model_validate({"id": f"g{number}", **fields})


PLANTS = [plant(number, 0.1 + 0.05 * number, least=2.0) for number in range(6)]
EDGES = PLANTS[0].grid.edges
WINDOW = Window(free_from=EDGES[1], start=EDGES[1], end=EDGES[1] + timedelta(hours=2))


def band(power_kw, tolerance=0.0, price=0.0):
    return Coupling.band(HOURS, np.array(power_kw, dtype=float), tolerance, np.full(2, price))


def pool_of(sites, seconds=300):
    return LocalPool(sites, [Plan.baseline(site) for site in sites], WINDOW, seconds)


def cost_eur(sites, pool, dispatch, coupling):
    """Of the schedules that the agents make and check."""
    plans = zip(sites, pool.plans(dispatch), strict=True)
    own = sum(plan_cost_eur(site, Plan.baseline(site), plan, WINDOW) for site, plan in plans)
    return own + coupling.cost_eur(dispatch.power_kw.sum(axis=0))


COUPLINGS = {
    "exact profile": band([25, 14]),
    "band, unpaid": band([25, 34], 0.1),
    "band, well paid": band([25, 34], 0.1, 500),
    "one open slot": Coupling(
        HOURS, np.array([[15, np.inf], [-np.inf, np.inf]]), np.array([[0.0], [-170.0]])
    ),
    "imbalance cost": Coupling(
        HOURS, np.tile([-np.inf, 24, np.inf], (2, 1)), np.tile([-330.0, 20.0], (2, 1))
    ),
}


@pytest.mark.parametrize("name", COUPLINGS)
async def test_any_coupling_is_met_at_about_the_central_cost(name):
    coupling, pool = COUPLINGS[name], pool_of(PLANTS)
    dispatch = await admm(pool, coupling)
    best = solve_central(PLANTS, [Plan.baseline(site) for site in PLANTS], WINDOW, coupling, 60).cost_eur
    assert coupling.allows(dispatch.power_kw.sum(axis=0))
    assert cost_eur(PLANTS, pool, dispatch, coupling) <= best + 0.01 * abs(best)
    assert dispatch.gap_bound_eur is None


@pytest.mark.parametrize("variant", VARIANTS)
async def test_every_variant_ends_inside_the_band(variant):
    coupling, iterates = band([25, 14], 0.01), []
    dispatch = await admm(pool_of(PLANTS), coupling, variant, iterates.append)
    assert coupling.allows(dispatch.power_kw.sum(axis=0))
    assert iterates[-1].converged or not VARIANTS[variant].proximal or not VARIANTS[variant].fast


async def test_identical_on_off_plants_do_not_all_switch_together():
    sites = [plant(number, 0.2, least=10.0) for number in range(8)]
    dispatch = await admm(pool_of(sites), band([30, 50], 0.05))
    assert dispatch.power_kw.sum(axis=0) == pytest.approx([30, 50])


async def test_a_stall_is_never_reported_as_convergence():
    sites, iterates = [plant(number, 0.2, least=10.0) for number in range(3)], []
    with pytest.raises(MethodError, match=r"stalled 4\.\d+ kW outside the band"):
        await admm(pool_of(sites), band([15, 15], 0.05), observe=iterates.append)
    assert not iterates[-1].converged


async def test_a_request_out_of_reach_gets_nearly_the_largest_share_in_every_slot():
    coupling = band([120, 40], 0.05)
    dispatch = await admm(pool_of(PLANTS), coupling)
    share = (dispatch.power_kw.sum(axis=0) / coupling.least_kw).min()
    assert share == pytest.approx(60 / 114, rel=0.01)
    assert "out of reach" in dispatch.reason


async def test_a_limit_on_energy_is_found_although_each_slot_alone_is_in_reach():
    battery = {
        "type": "battery",
        "max_kwh": 10,
        "max_charge_kw": 9,
        "max_discharge_kw": 9,
        "discharge_efficiency": 1,
    }
    devices = [
        battery | {"initial_kwh": 4 + n, "throughput_cost_eur_per_kwh": n / 50, "baseline_kw": [0] * 4}
        for n in range(3)
    ]
    sites = [
        Site.model_validate({"id": "b", "start": EDGES[0], "slot_minutes": 60, "devices": [each]})
        for each in devices
    ]
    dispatch = await admm(pool_of(sites), band([20, 5]))
    assert dispatch.power_kw.sum(axis=0) == pytest.approx([12, 3], rel=0.01)


@pytest.mark.parametrize("at", [3, 25])
async def test_the_others_cover_for_a_lost_agent(at):
    pool, coupling, seen = pool_of(PLANTS), band([25, 14]), []

    def lose_the_cheapest(iterate):
        seen.append(iterate)
        pool.present[0] = len(seen) < at

    dispatch = await admm(pool, coupling, observe=lose_the_cheapest)
    assert not pool.present[0]
    assert not dispatch.power_kw[0].any()
    assert coupling.allows(dispatch.power_kw.sum(axis=0))
    assert cost_eur(PLANTS, pool, dispatch, coupling) == pytest.approx(4.75 + 2.3, rel=0.01)


async def test_past_its_deadline_it_asks_no_more_than_twice():
    pool = pool_of(PLANTS, seconds=0)
    with pytest.raises(MethodError, match="ran out of time"):
        await admm(pool, band([25, 14]))
    assert pool.rounds.total() <= 2


async def test_with_little_time_it_still_closes_the_gap():
    pool, coupling = pool_of(PLANTS), band([25, 14], 0.05)
    pool.seconds_left = lambda: 20.0 - pool.rounds.total()
    assert coupling.allows((await admm(pool, coupling)).power_kw.sum(axis=0))
    assert pool.rounds.total() <= 20


async def test_homes_offer_and_deliver_as_the_central_solve_does():
    """With the inverter's efficiency held constant, since its curve makes every solve a search."""
    case = examples.KINDS["homes"].draw
    documents = [examples.site_document("homes", 0, f"h{index}", index) for index in (0, 30, 60, 90)]
    for document in documents:
        document["devices"][2]["inverter_curve"] = []
    study = HomesStudy([with_baseline(Site.model_validate(each)) for each in documents], case)
    most, best = (study.central(job, 60) for job in (study.offer, study.accepted))
    for method in ("admm", "pricing"):
        assert (await study.run(study.offer, METHODS[method])).power_kw == pytest.approx(
            most.power_kw, rel=0.02
        )
        delivery = await study.run(study.accepted, METHODS[method])
        assert delivery.power_kw == pytest.approx(2.0, abs=1e-3)
        assert delivery.cost_eur == pytest.approx(best.cost_eur, rel=0.005)


def test_it_serves_a_small_pool_over_the_bus(tmp_path):
    request = write_json(tmp_path / "up.json", {"start": at("00:30"), "end": at("01:00"), "power_kw": 40})
    (outcome,) = tertia.dispatch(write_gensets(tmp_path / "pool"), request, method="admm")
    assert (outcome.result.status, outcome.result.method) == ("fulfilled", "admm")
    assert outcome.schedules["cheap"]["genset"][2:4] == pytest.approx([78, 78], abs=2)
