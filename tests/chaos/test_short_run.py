"""A short chaos run, and proof that its audit can fail."""

from dataclasses import replace

import numpy as np

from tertia_agent.site.plan import Plan
from tertia_lab.examples import generate
from tertia_shared.protocol.request import Request, Result
from tests.chaos.audit import CHECKS, Snapshot, audit
from tests.chaos.faults import BRIEF_SECONDS, LONG_SECONDS, Fault
from tests.chaos.run import run_chaos


async def test_real_processes_survive_being_killed_and_paused(tmp_path):
    script = iter(
        [
            [Fault("coordinator", "kill", "prepared", 0, BRIEF_SECONDS)],
            [Fault("p0002", "kill", "prepared", 0, LONG_SECONDS), Fault("tso", "kill", "answer", 1, 0)],
            [Fault("broker", "kill", "answer", 2, BRIEF_SECONDS), Fault("p0001", "pause", "after", 0, 1)],
        ]
    )
    report = await run_chaos(tmp_path, requests=3, agents=3, seed=2, faults=lambda *_: next(script))

    assert report.is_clean, report.problems
    assert (report.statuses.total(), report.faults.total(), report.audits) == (3, 5, 1)
    assert report.statuses["fulfilled"]


def test_each_check_of_the_audit_can_fail():
    [site] = generate("paper", 1, seed=1)
    plan = Plan.baseline(site)
    window = {"start": site.grid.edges[4], "end": site.grid.edges[5]}
    result = Result(
        id="r", method="pricing", status="failed", requested_kw=[5], delivered_kw=[0], seconds=1, **window
    )
    sound = Snapshot(
        accepted={"r": Request(power_kw=5)},
        at_tso={"r": result},
        at_coordinator={"r": result},
        published=[result, result],
        pool_plan_kw=plan.export_kw(site),
        sites={site.id: site},
        plans={site.id: plan},
    )
    boast = {"r": result.model_copy(update={"status": "fulfilled", "delivered_kw": [9.0]})}
    broken = plan.model_copy(update={"devices": {name: [1e6] * site.grid.slots for name in plan.devices}})
    spoilt = {
        "lost": replace(sound, at_tso={}),
        "applied twice": replace(sound, published=[result, boast["r"]]),
        "plan mismatches": replace(sound, pool_plan_kw=np.add(sound.pool_plan_kw, 1)),
        "invalid schedules": replace(sound, plans={site.id: broken}),
        "wrong statuses": replace(sound, at_tso=boast, at_coordinator=boast),
    }

    assert not list(audit(sound))
    for check in CHECKS:
        assert check in dict(audit(spoilt[check]))
