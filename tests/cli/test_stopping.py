"""However the command ends, no process and no temporary file is left."""

import json
import os
import signal

import httpx
import psutil
import pytest

from tertia.commands.sites.generate import write_pool
from tertia_lab.examples import paper
from tests.support.command import survivors, wait_for, write_json

FREE_PORTS = ("--coordinator-port", 0, "--tso-port", 0)


def named(processes, word):
    return [process for process in processes if any(word in part for part in process.cmdline()[:4])]


def slow_dispatch(spawn, tmp_path, prosumers, method):
    write_pool("cheap-loads", prosumers, 0, tmp_path / "pool")
    request = write_json(tmp_path / "up.json", paper.requests(prosumers)[0].model_dump(mode="json"))
    command = spawn(
        "dispatch", tmp_path / "pool", "--request", request, "--method", method, "--out", tmp_path / "out"
    )
    assert any(line.startswith("up-0700") for line in command.stderr)
    return command


def test_up_revives_a_process_stops_on_sigterm_and_resumes_from_its_state(spawn, pool, tmp_path, scratch):
    command = spawn("up", pool, *FREE_PORTS, "--state", tmp_path / "state", "--json")
    system = json.loads(command.stdout.readline())
    assert system["agents"] == 2
    first = psutil.Process(command.pid).children()
    assert named(first, "nats-server")
    named(first, "tertia_tso")[0].kill()
    with httpx.Client(trust_env=False, timeout=120) as client:
        result = client.post(
            f"{system['tso_url']}/v1/requests?wait=true", json={"id": "up", "power_kw": 30}
        ).json()
        assert result["status"] == "fulfilled"
        children = first + psutil.Process(command.pid).children()
        command.terminate()
        assert command.wait() == 0
        assert survivors(children) == []
        assert list(scratch.iterdir()) == []

        command = spawn("up", pool, *FREE_PORTS, "--state", tmp_path / "state", "--json")
        url = json.loads(command.stdout.readline())["coordinator_url"]
        plan_kw = client.get(f"{url}/v1/pool").json()["plan_kw"]
    assert plan_kw[:3] == pytest.approx([40, 40 + result["delivered_kw"][0], 40])

    children = psutil.Process(command.pid).children()
    command.kill()
    wait_for(lambda: not survivors(children) and not list(scratch.iterdir()))


def test_ctrl_c_in_a_negotiation(spawn, tmp_path, scratch):
    command = slow_dispatch(spawn, tmp_path, 8, "tightening")
    children = psutil.Process(command.pid).children()
    assert named(children, "tertia_agent")
    os.killpg(command.pid, signal.SIGINT)
    assert command.wait() == 130
    assert "Traceback" not in command.stderr.read()
    assert survivors(children) == []
    assert list(scratch.iterdir()) == []
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["messages.jsonl"]


def test_ctrl_c_does_not_wait_for_a_central_solve(spawn, tmp_path):
    command = slow_dispatch(spawn, tmp_path, 20, "central")
    process = psutil.Process(command.pid)
    spent = process.cpu_times().user
    wait_for(lambda: process.cpu_times().user > spent + 2)
    os.killpg(command.pid, signal.SIGINT)
    assert command.wait(60) == 130
    assert not (tmp_path / "out" / "up-0700").exists()


def test_a_dispatch_whose_coordinator_dies_says_so(spawn, tmp_path):
    command = slow_dispatch(spawn, tmp_path, 8, "tightening")
    children = psutil.Process(command.pid).children()
    named(children, "tertia_coordinator")[0].kill()
    assert command.wait() == 1
    assert "the process 'coordinator' was ended by signal 9" in command.stderr.read()
    assert survivors(children) == []
