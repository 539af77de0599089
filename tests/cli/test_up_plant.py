"""`tertia up` with simulated plants, and the street's delivery at their meters."""

import json
from contextlib import suppress
from datetime import datetime

import httpx
import psutil
import pytest

from benchmarks import delivery
from tertia_lab.plant import parse_fault
from tests.support.command import at, read_json, survivors, tertia, wait_for, write_json

FREE_PORTS = ("--coordinator-port", 0, "--tso-port", 0)
BATTERY = {"type": "battery", "max_kwh": 10, "initial_kwh": 9, "max_charge_kw": 4, "max_discharge_kw": 4}
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1}


def test_a_plant_follows_a_jump_and_a_running_clock_and_finds_its_agent_again(spawn, tmp_path):
    """The plan draws 1 kW from the battery, until the battery trips at 03:00."""
    load = {"type": "load", "forecast_kw": 2}
    battery = BATTERY | LOSSLESS | {"baseline_kw": [1] * 32 + [0] * 64}
    write_json(tmp_path / "pool" / "home.json", {"start": at("00:00"), "devices": [load, battery]})
    state, fault = tmp_path / "state", "tripped,device=battery,from=03:00"
    command = spawn(
        "up", tmp_path / "pool", *FREE_PORTS, "--state", state, "--json", "--speed", 120, "--fault", fault
    )
    tso = json.loads(command.stdout.readline())["tso_url"]

    with httpx.Client(trust_env=False, timeout=60) as client:

        def has_measured_after(time):
            api = read_json(state / "agents" / "agents" / "home" / "api.json")
            with suppress(httpx.TransportError, KeyError):
                answer = client.get(
                    f"{api['url']}/setpoints", headers={"Authorization": f"Bearer {api['token']}"}
                )
                return datetime.fromisoformat(answer.json()["measurements"]["battery"]["time"]) > time

        client.put(f"{tso}/v1/clock", json={"now": at("04:00")}).raise_for_status()
        wait_for(lambda: has_measured_after(datetime.fromisoformat(at("04:00"))))
        children = psutil.Process(command.pid).children()
        next(child for child in children if "tertia_agent" in child.cmdline()).kill()
        killed_at = datetime.fromisoformat(client.get(f"{tso}/v1/clock").json()["now"])
        wait_for(lambda: has_measured_after(killed_at))

    command.terminate()
    assert command.wait() == 0
    assert survivors(children) == []
    assert read_json(state / "plant.json")["plants"]["home"]["battery"]["kwh"] == pytest.approx(6, abs=0.01)
    assert "was refused" not in (state / "logs" / "plant" / "stderr.log").read_text()


def test_a_fast_wall_clock_is_refused(pool):
    run = tertia("up", pool, "--speed", 60, "--wall-clock")
    assert run.returncode == 2
    assert "cannot go with --wall-clock" in run.stderr


@pytest.mark.slow
def test_a_street_with_deaf_batteries_delivers_at_its_meters():
    with delivery.street(homes=20, seed=1) as stage:
        outcome = delivery.play_case(stage, "evening-up", [parse_fault(delivery.DEAF)])
    assert outcome.status == "fulfilled"
    assert outcome.worst_percent < 5
    assert outcome.worst_route_percent < 1
