"""Posting readings to the site API: what is taken, what is refused, and what it costs."""

import json
from datetime import UTC, datetime, timedelta

import httpx

from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.state import store
from tests.support.broker import until
from tests.support.delivery import genset, load, minute, request_at, small_site
from tests.support.rig import Rig
from tests.support.sites import battery, site_of


async def site_api(rig, id):
    await rig.stop_agent(id)
    rig.start_agent(id, site_api_port=0)
    file = rig.folder / "agent" / "agents" / id / "api.json"
    await until(lambda: file.exists() and rig.agent(id).joined)
    address = json.loads(file.read_text())
    headers = {"Authorization": f"Bearer {address['token']}"}
    return httpx.AsyncClient(base_url=address["url"], headers=headers, trust_env=False, timeout=60)


async def test_bad_readings_move_nothing_and_good_ones_touch_no_solver_or_disk(broker, tmp_path, monkeypatch):
    async with (
        Rig(broker, tmp_path, [small_site("a", battery(), load(2.0))]) as rig,
        await site_api(rig, "a") as api,
    ):
        await rig.serve(request_at("up", 1, 15, 45))
        await rig.set_clock(1 / 3)
        await until(lambda: rig.agent("a").plan_manager.state.now == minute(20))

        async def post(at, **body):
            return await api.post(
                "measurements", content=json.dumps({"time": minute(at).isoformat(), **body})
            )

        async def live():
            return (await api.get("setpoints")).json()["live"]

        with monkeypatch.context() as patched:
            patched.setattr(store.Store, "save", None)
            patched.setattr(rig.agent("a").plan_manager, "replan", None)
            good = await post(
                20, export_kw=-2, power_kw={"load": 3, "battery": 1}, energy_kwh={"battery": 4.9}
            )
            assert good.json()["revision"] == 1
        before = await live()
        assert before["devices_kw"]["battery"] > 2

        for at, body, cause in [
            (20.5, {"export_kw": float("nan")}, "export_kw"),
            (20.5, {"export_kw": 2300}, "is it in kW?"),
            (20.5, {"export_kw": 0, "power_kw": {"battery": 40}}, "power_kw.battery"),
            (20.5, {"power_kw": {"batery": 1}}, "did you mean"),
            (20.5, {"export_kw": 0, "energy_kwh": {"battery": 55}}, "energy_kwh.battery"),
            (19, {"export_kw": 0}, "older than the last"),
            (20.5, {}, "needs export_kw"),
        ]:
            refused = await post(at, **body)
            assert (refused.status_code, cause in refused.text) == (422, True), refused.text
        repeated = await post(20, export_kw=3, energy_kwh={"battery": 4.9})
        assert "repeats" in repeated.json()["notes"][0]
        assert await live() == before
        assert (await post(20, export_kw=3, energy_kwh={"battery": 3})).json()["revision"] == 2


async def test_on_the_wall_clock_targets_come_by_themselves_and_readings_are_metered(broker, tmp_path):
    now = datetime.now(UTC).replace(second=0, microsecond=0)
    generator = genset() | {"baseline_kw": [10.0] * 1440}
    site = with_baseline(site_of(generator, id="a", start=now - timedelta(minutes=10), slot_minutes=1))
    async with (
        Rig(broker, tmp_path, [site], clock="wall", roll_over=False) as rig,
        await site_api(rig, "a") as api,
    ):
        times = {"start": now + timedelta(minutes=3), "end": now + timedelta(minutes=33)}
        await rig.serve(request_at("up", 20, 0, 1, ramp_minutes=20).model_copy(update=times))
        await until(lambda: rig.hosts["a"][0].open_gateways()["a"]._controller.is_watched)
        live = (await api.get("setpoints")).json()["live"]
        assert 10 + 7.5 <= live["devices_kw"]["generator"] <= 10 + 9.5
        await api.post("measurements", json={"export_kw": 14})
        read = await until(lambda: [kw for kw in rig.coordinator.views.delivery("up").metered_kw if kw])
        assert 0 < max(read) <= 4
        assert sum(each.kind == "reading" for each in rig.traffic) <= 3
