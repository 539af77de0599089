"""`python -m tertia_agent`, and the agent's store."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from tertia_agent.scheduling.fallback import withdraw
from tertia_agent.scheduling.subproblem import Subproblem
from tertia_agent.site.plan import Plan, plan_violations
from tertia_agent.site.schema import Site
from tertia_agent.state.store import State, Store, stored_plan
from tertia_shared.protocol.questions import Corridor, Question, Window


def document(**battery):
    limits = {"max_kwh": 10, "initial_kwh": 5, "max_charge_kw": 4, "max_discharge_kw": 4} | battery
    device = {"type": "battery", "baseline_kw": [0] * 8, **limits}
    return {"id": "a/../b", "start": "2021-03-02T00:00:00Z", "slot_minutes": 60, "devices": [device]}


def run(*arguments):
    environment = os.environ | {"TERTIA_NATS_URL": ""}
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=environment)


def test_two_files_with_one_id_are_bad_input(tmp_path):
    for name in ("one", "two"):
        (tmp_path / f"{name}.json").write_text(json.dumps(document()))
    ended = run("-m", "tertia_agent", tmp_path)
    assert ended.returncode == 2
    assert (
        ended.stderr == f"{tmp_path / 'two.json'}: id: 'a/../b' is also the id of {tmp_path / 'one.json'}\n"
    )


def test_the_process_loads_no_heavy_library():
    code = "import sys, tertia_agent.__main__; print(*{'fastapi', 'matplotlib', 'lxml'} & set(sys.modules))"
    assert run("-c", code).stdout == "\n"


def test_a_stored_plan_survives_only_while_the_sites_file_has_its_slots(tmp_path):
    site = Site.model_validate(document())
    plan = Plan(grid=site.grid, devices={"battery": [0, 3, 0, 0, 0, 0, 0, 0]})
    Store(tmp_path, site).save(State(plan=plan, revision=1))
    assert stored_plan(tmp_path, site.id) == plan
    assert [path.parent.parent.name for path in tmp_path.rglob("plan.sqlite")] == ["agents"]

    tomorrow = Site.model_validate(document() | {"start": "2021-03-03T00:00:00Z"})
    state = Store(tmp_path, tomorrow).load()
    assert (state.plan, state.revision) == (Plan.baseline(tomorrow), 2)


def test_a_withdrawal_keeps_the_past_and_goes_as_far_as_the_devices_allow():
    site = Site.model_validate(document(min_final_kwh=5, charge_efficiency=1, discharge_efficiency=1))
    edges, wanted = site.grid.edges, [2.0, 1.0, 0.0, -3.0]
    subproblem = Subproblem(
        site, Plan.baseline(site), Window(free_from=edges[1], start=edges[1], end=edges[5])
    )
    corridor = Corridor(lower_kw=wanted, upper_kw=wanted)
    subproblem.answer(1, Question(mode="exact", price_eur_per_mwh=[0] * 4, corridor=corridor))
    plan = subproblem.schedule(wanted, hold=1)

    assert withdraw(site, plan, edges[1]) == Plan.baseline(site)
    assert withdraw(site, plan, edges[5]) == plan
    rest = withdraw(site, plan, edges[2])
    power_kw = rest.power_kw("battery")
    assert not plan_violations(site, rest)
    np.testing.assert_allclose(power_kw[[0, 1, 3, 5, 6, 7]], [0, 2, 0, 0, 0, 0], atol=1e-6)
    assert power_kw[2] + power_kw[4] == pytest.approx(-2)  # What it gave must be charged again.
