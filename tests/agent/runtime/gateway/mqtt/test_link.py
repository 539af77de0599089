"""Agents on a real mosquitto."""

import asyncio
import json
import logging
import os
import ssl
import subprocess
import sys
from contextlib import asynccontextmanager
from datetime import datetime
from pathlib import Path

import httpx
import pytest

from tertia_agent.runtime.gateway.mqtt import inbox, link
from tertia_agent.runtime.host import Host
from tertia_agent.settings import AgentSettings
from tertia_agent.state import clock
from tertia_coordinator.delivery import supervisor
from tertia_shared.transport.bus import Role
from tests.support.broker import until
from tests.support.delivery import Play, genset, load, minute, request_at, small_site
from tests.support.mqtt import Mosquitto, program
from tests.support.rig import Rig, end

BATTERY = {
    "type": "battery",
    "max_kwh": 10,
    "initial_kwh": 5,
    "max_charge_kw": 4,
    "max_discharge_kw": 4,
    "baseline_kw": [0] * 8,
}
METER = {"field": "export_kw", "topic": "meter", "key": "grid.w", "scale": -0.001}
COMMAND = {"device": "generator", "topic": "genset/set", "scale": 1000, "release": "auto"}
STATE = "tertia/a/state"


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(link, "_LONGEST_PAUSE_SECONDS", 0.1)
    monkeypatch.setattr(link, "_FIRST_PAUSE_SECONDS", 0.1)


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@asynccontextmanager
async def linked(folder, url, *sites, at=minute(0), wall=False, **settings):  # noqa: B008
    """Sites with no pool, whose clock the test sets. Gives their gateways."""
    settings = AgentSettings.load(state_dir=folder, mqtt_url=url, **settings)
    host = Host({Path(f"{index}.yaml"): site for index, site in enumerate(sites)}, settings)
    for gateway in host.open_gateways().values():
        set_clock(gateway, at, wall)
    tasks = [asyncio.create_task(each.run()) for each in host._links]
    try:
        yield [*host.open_gateways().values()]
    finally:
        await asyncio.gather(*map(end, tasks))


def set_clock(gateway, now, wall=False):
    gateway.agent.plan_manager.hears(now, wall, may_go_back=False)
    gateway.notify()


async def test_each_site_has_its_own_topics_whatever_its_id(mosquitto, tmp_path):
    levels = {"Süd 1": "Süd 1", "a/b": "a%2Fb", "a%2Fb": "a%252Fb", "#": "%23", "+": "%2B"}
    sites = [small_site(id, genset(), load(3.0)) for id in levels]
    async with mosquitto.peer() as peer:
        async with linked(tmp_path, mosquitto.url, *sites, mqtt_prefix="home/vpp/") as gateways:
            for kw, level in enumerate(levels.values()):
                await peer.last_is(f"home/vpp/{level}/status", "online")
                await peer.send(f"home/vpp/{level}/measurements", {"export_kw": kw})
            await until(lambda: [each.readings for each in gateways] == [{"export_kw": n} for n in range(5)])
            assert await peer.json("home/vpp/%23/setpoints") == {
                "devices_kw": {"generator": 10, "load": None},
                "export_kw": 7,
                "valid_until": "2025-01-06T00:15:00Z",
            }
            await peer.send("home/vpp/%23/forecasts", {"start": str(minute(15)), "power_kw": {"load": [4]}})
            await peer.json("home/vpp/%23/state", lambda state: "load" in state["forecasts"])
        retained = await mosquitto.retained()
    assert {retained[f"home/vpp/{level}/status"] for level in levels.values()} == {"offline"}
    assert json.loads(retained["home/vpp/%23/setpoints"]) == {
        "devices_kw": {"generator": None, "load": None},
        "export_kw": None,
        "valid_until": "2025-01-06T00:00:00Z",
    }


async def test_bad_and_stale_messages_are_counted_and_change_nothing(mosquitto, tmp_path, caplog):
    site = small_site("a", genset(), mqtt={"readings": [METER], "repeat_seconds": 1})
    async with mosquitto.peer() as peer:
        await peer.send("meter", {"grid": {"w": 9000}}, retain=True)
        await peer.send("tertia/a/measurements", {"time": str(minute(0)), "export_kw": 1}, retain=True)
        await peer.send("tertia/a/forecasts", {"start": str(minute(0)), "power_kw": {"x": [1]}}, retain=True)
        async with linked(tmp_path, mosquitto.url, site, at=minute(10)) as (gateway,):
            await peer.last_is("tertia/a/status", "online")
            for payload in (b"\xff", "[", {"export_kw": 7000}, {"exprot_kw": 1}, " " * 300_000):
                await peer.send("tertia/a/measurements", payload)
            for payload in ("unavailable", {"grid": {"w": 6.5e7}}):
                await peer.send("meter", payload)
            state = await peer.json(STATE, lambda state: state["refused"] == 9)
            assert (state["readings"], state["revision"]) == ({}, 0)
            assert state["last_refusal"].startswith("meter: export_kw: -65000 cannot be right")
            await peer.send("meter", {"grid": {"w": 500}})
            set_clock(gateway, minute(11))
            assert (await peer.json(STATE, lambda state: state["readings"]))["readings"] == {
                "export_kw": -0.5
            }
    assert "tertia/a/measurements: is retained and stale: it is 600 s old" in caplog.text
    assert "tertia/a/forecasts: is retained and has no issued_at" in caplog.text


async def test_on_the_wall_clock_values_are_gathered_and_silence_hands_back(mosquitto, tmp_path, monkeypatch):
    class Wall(datetime):
        time = minute(0.5)
        now = classmethod(lambda cls, zone: cls.time)

    def move(to):
        Wall.time = minute(to)
        gateway.notify()

    async def meter(at, watts):
        move(at)
        await peer.send("meter", {"grid": {"w": watts}})
        await until(lambda: heard[-1:] == [minute(at).timestamp()])

    heard, add = [], inbox.Gatherer.add
    monkeypatch.setattr(inbox.Gatherer, "add", lambda *given: (heard.append(given[2]), add(*given)))
    monkeypatch.setattr(clock, "datetime", Wall)
    level = {"field": "energy_kwh", "device": "battery", "topic": "soc"}
    site = small_site("a", genset(), BATTERY, mqtt={"readings": [METER, level], "commands": [COMMAND]})
    async with mosquitto.peer() as peer, linked(tmp_path, mosquitto.url, site, wall=True) as (gateway,):
        await peer.last_is("tertia/a/status", "online")
        assert peer.heard("genset/set") == ["auto"]
        await peer.send("soc", "50")
        await meter(0.5, -8000)
        await meter(0.875, -12000)
        move(1)
        state = await peer.json(STATE, lambda state: not state["handed_back"])
        assert state["readings"] == {"export_kw": 9}, "a percentage taken for kWh does not silence the meter"
        assert "energy_kwh.battery: 50 cannot be" in state["last_refusal"]

        move(7)
        state = await peer.json(STATE, lambda state: state["handed_back"])
        assert state["live"]["devices_kw"] == {"generator": None, "battery": None}
        await meter(7.5, -10000)
        move(8)
        await peer.json(STATE, lambda state: not state["handed_back"])
        assert peer.heard("genset/set") == ["auto", "10000", "auto", "10000"]
        metered = {at % 60: share for at, _, share in gateway._controller._meter.since(0)}
        assert metered == {0: 0.5, 7: 0.5}, "what nobody saw is not metered"
        assert "genset/set" not in await mosquitto.retained()


async def test_nothing_is_commanded_before_the_time_is_known_or_after_the_plan(mosquitto, tmp_path):
    site = small_site("a", genset(), mqtt={"commands": [COMMAND]})
    async with mosquitto.peer() as peer, linked(tmp_path, mosquitto.url, site, at=None) as (gateway,):
        assert "clock is not known" in (await peer.json(STATE))["handed_back"]
        set_clock(gateway, minute(119))
        await peer.last_is("genset/set", "10000")
        set_clock(gateway, minute(120))
        await peer.json(STATE, lambda state: state["handed_back"] == "the plan has run out")
        assert peer.heard("genset/set") == ["auto", "10000", "auto"]


async def test_discovery_names_each_device_and_takes_back_one_that_has_gone(mosquitto, tmp_path):
    async def announced():
        retained = await mosquitto.retained()
        return {json.loads(text)["name"] for topic, text in retained.items() if topic.endswith("/config")}

    async with mosquitto.peer() as peer:
        async with linked(tmp_path, mosquitto.url, small_site("a", genset()), mqtt_discovery_prefix="off"):
            await peer.last_is("tertia/a/status", "online")
        assert await announced() == set()
        async with linked(tmp_path, mosquitto.url, small_site("a", genset(), load(1.0))):
            await peer.last_is("tertia/a/status", "online")
        before = await announced()
        async with linked(tmp_path, mosquitto.url, small_site("a", genset())):
            await until(lambda: any(not each.payload for each in peer.messages))
        assert {"generator setpoint", "State"} < await announced() == before - {"load setpoint"} < before


async def test_a_password_and_tls(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    key, certificate, passwords = (tmp_path / name for name in ("key.pem", "certificate.pem", "passwords"))
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext"
    files = ["subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([program("openssl"), *request.split(), *files], check=True, capture_output=True)
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", passwords, "me", "s3cret/@"], check=True)
    site = small_site("a", genset())
    with Mosquitto(
        tmp_path, f"password_file {passwords}", f"certfile {certificate}", f"keyfile {key}"
    ) as ours:
        address, trust = f"127.0.0.1:{ours.port}", {"mqtt_ca_file": certificate}
        async with linked(tmp_path, f"mqtts://me:s3cret%2F%40@{address}", site):
            await until(lambda: "certificate verify failed" in caplog.text)
        async with linked(tmp_path, f"mqtts://me:s3cret@{address}", site, **trust):
            await until(lambda: "keeps trying: [code:135] Not authorized" in caplog.text)
        tls = ssl.create_default_context(cafile=certificate)
        async with ours.peer(username="me", password="s3cret/@", tls_context=tls) as peer:
            for url, login in [
                (f"mqtts://me:s3cret%2F%40@{address}", {}),
                (f"mqtts://{address}", {"mqtt_user": "me", "mqtt_password": "s3cret/@"}),
            ]:
                async with linked(tmp_path, url, site, **trust, **login):
                    await peer.last_is("tertia/a/status", "online")
                await peer.last_is("tertia/a/status", "offline")
    assert "s3cret" not in caplog.text


async def test_a_request_is_delivered_through_mapped_topics_and_a_killed_broker(
    broker, mosquitto, tmp_path, monkeypatch
):
    async def run(peer, end):
        """The plant knows only its own topics."""
        while play.now < end:
            for watts in peer.heard("genset/set")[-1:]:
                plant.follow({"generator": None if watts == "auto" else int(watts) / 1000}, minute(120))
            play.now += 1
            export_kw = play.export_kw["a"][play.now - 1] = plant.advance(minute(play.now))
            await play.tell_time()
            await peer.send("meter", {"grid": {"w": -1000 * export_kw}})
            await until(lambda: gateway.read_at.get("export_kw") == minute(play.now))
            live = (await gateway.setpoints(1)).live
            await peer.last_is("genset/set", str(round(1000 * round(live.devices_kw["generator"], 3))))

    monkeypatch.setattr(supervisor, "_QUIET_SECONDS", 0.5)
    monkeypatch.setattr(inbox, "_GATHER_SECONDS", 0)
    monkeypatch.setenv("TERTIA_MQTT_URL", mosquitto.url)
    mapping = {"readings": [METER], "commands": [COMMAND]}
    site = small_site("a", genset(), load(5.0, [5.0] * 17 + [8.0] * 103), mqtt=mapping)
    async with Rig(broker, tmp_path, [site]) as rig:
        play = Play(rig, ["a"])
        plant, gateway = play.plants["a"], play.gateway("a")
        await play.join()
        await rig.serve(request_at("up", 10, 15, 45))
        async with mosquitto.peer() as peer:
            await peer.last_is("tertia/a/status", "online")
            await run(peer, 22)
            mosquitto.kill()
        for play.now in range(23, 26):
            play.export_kw["a"][play.now - 1] = plant.advance(minute(play.now))
            await play.tell_time()
        mosquitto.start()
        async with mosquitto.peer() as peer:
            await peer.last_is("tertia/a/status", "online")
            await run(peer, 45)
            delivery = await play.delivery("up")
            await rig.stop_agent("a")
            await peer.last_is("genset/set", "auto")
        assert not any(b"genset/set" in each.data for each in rig.traffic)
    assert play.change_kw(15, 45).reshape(2, 15).mean(axis=1) == pytest.approx(10, abs=0.2)
    assert delivery.coverage == pytest.approx([12 / 15, 1], abs=0.001)


async def test_a_killed_agent_hands_back_by_its_wills_and_http_works_beside_it(broker, mosquitto, tmp_path):
    site = small_site("a", genset())
    file = tmp_path / "a.json"
    file.write_text(json.dumps(site.model_dump(mode="json") | {"mqtt": {"commands": [COMMAND]}}))
    variables = {"TERTIA_MQTT_URL": mosquitto.url, "TERTIA_SITE_API_PORT": "0", "TERTIA_STATE_DIR": "state"}
    variables = os.environ | broker.environment(Role.AGENT) | variables
    async with mosquitto.peer() as peer, Rig(broker, tmp_path, [small_site("b", genset())]):
        agent = subprocess.Popen([sys.executable, "-m", "tertia_agent", file], env=variables, cwd=tmp_path)
        try:
            await peer.last_is("genset/set", "10000")
            api = json.loads((tmp_path / "state/agents/a/api.json").read_text())
            async with httpx.AsyncClient(headers={"Authorization": f"Bearer {api['token']}"}) as http:
                await http.post(f"{api['url']}/measurements", json={"export_kw": 9}, timeout=60)
            await peer.json(STATE, lambda state: state["readings"] == {"export_kw": 9})
        finally:
            agent.kill()
            agent.wait()
        await peer.last_is("genset/set", "auto")
        await peer.last_is("tertia/a/status", "offline")


def test_a_site_without_mqtt_loads_none_of_it():
    code = "import sys, tertia_agent.__main__, tertia_agent.runtime.gateway.site_gateway; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split()
    assert [name for name in loaded if "mqtt" in name] == ["tertia_agent.site.mqtt_mapping"]
