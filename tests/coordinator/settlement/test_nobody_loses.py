"""With perfect plants, no site's pay is below its true extra cost."""

import asyncio
from datetime import timedelta

import numpy as np
import pytest

from tertia_agent.scheduling.load_site import load_site
from tertia_agent.site.plan import Plan
from tertia_agent.state.telemetry import Measurements
from tertia_lab.examples import generate
from tertia_lab.plant import Plant
from tertia_shared import documents
from tertia_shared.protocol import messages, subjects
from tertia_shared.protocol.questions import Window
from tertia_shared.protocol.request import Request
from tests.support.broker import until
from tests.support.reference import SHARED, reference
from tests.support.rig import Rig
from tests.support.settlement import assert_adds_up, extra_cost_eur

ROUNDING_EUR = 1e-4


async def commit(rig, request):
    """Each site's true extra cost, by the plans on its disk."""

    def plans():
        return {
            id: state.plan if (state := rig.stored(id)) else Plan.baseline(site)
            for id, site in rig.sites.items()
        }

    before = plans()
    assert (await rig.serve(request)).status == "fulfilled"
    window, after = Window(free_from=rig.grid.start, start=request.start, end=request.end), plans()
    return {id: extra_cost_eur(site, before[id], after[id], window) for id, site in rig.sites.items()}


async def deliver(rig, request):
    """Each plant runs its plan, slot by slot, and its meter is posted."""
    gateways = {id: rig.hosts[id][0].open_gateways()[id] for id in rig.sites}
    await until(
        lambda: all((target := each._controller.target) and target.spans for each in gateways.values())
    )
    plants = {id: Plant(site) for id, site in rig.sites.items()}
    plans = {id: rig.agent(id).plan_manager.state.plan for id in plants}
    for slot, end in enumerate(rig.grid.edges[1 : rig.grid.slot_from(request.end) + 1]):
        exports_kw = {}
        for id, plant in plants.items():
            plant.follow_plan({name: kw[slot] for name, kw in plans[id].devices.items()}, end)
            exports_kw[id] = plant.advance(end)
        if end >= request.start:
            await rig.tso.publish(subjects.CLOCK, messages.Clock(now=end))
            await until(lambda now=end: all(each.now == now for each in gateways.values()))
            await asyncio.gather(
                *(gateways[id].measure(Measurements(time=end, export_kw=kw)) for id, kw in exports_kw.items())
            )
    await until(lambda: min(rig.coordinator.views.delivery(request.id).coverage) == 1)


async def assert_nobody_loses(broker, folder, sites, *requests):
    """The requests have the same window, and nothing that is left over is shared."""
    patient = {"agent_timeout_seconds": 120, "heartbeat_seconds": 10}
    async with Rig(broker, folder, sites, settlement=True, site_share=0, **patient) as rig:
        costs_eur = [await commit(rig, request) for request in requests]
        await deliver(rig, requests[0])
        statements = [rig.coordinator.settler.revisions(request.id)[-1] for request in requests]
    for statement, cost_eur in zip(statements, costs_eur, strict=True):
        assert_adds_up(statement, statement.sites)
        assert {line.site: line.proof for line in statement.sites} == dict.fromkeys(cost_eur, "proven")
        gains_eur = np.array([line.pay_eur - cost_eur[line.site] for line in statement.sites])
        print(f"cost {sum(cost_eur.values()):.2f}, pay {statement.pay_eur:.2f}, least {gains_eur.min():.4f}")
        assert gains_eur.min() >= -ROUNDING_EUR


@pytest.mark.parametrize(
    ("kind", "count", "power_kw", "hours"),
    [("mixed", 3, 15, 0.5), pytest.param("onoff", 12, 45, 2, marks=pytest.mark.slow)],
)
async def test_on_small_generated_pools(broker, tmp_path, kind, count, power_kw, hours):
    """The first request takes the savings that the baselines leave, so the second one costs something."""
    sites = generate(kind, count, 1)
    start = sites[0].grid.start + timedelta(hours=15)
    times = {
        "issued_at": start - timedelta(minutes=15),
        "start": start,
        "end": start + timedelta(hours=hours),
    }
    requests = (Request(id=id, power_kw=power_kw, tolerance=0.2, **times) for id in ("first", "second"))
    await assert_nobody_loses(broker, tmp_path, sites, *requests)


@reference
@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "paper-5/up-1500",
        "onoff-40/up-1500",
        "mixed-30/quarter",
        "identical-40/down-1500",
        "paper-50/down-1500",
        "cheap-loads-50/up-1500",
    ],
)
async def test_on_the_reference_pools(broker, tmp_path, case):
    folder, name = (SHARED / "cases" / case).parent, case.partition("/")[2]
    sites = [load_site(file) for file in sorted((folder / "pool").iterdir())]
    await assert_nobody_loses(
        broker, tmp_path, sites, documents.load(Request, folder / "requests" / f"{name}.json")
    )
