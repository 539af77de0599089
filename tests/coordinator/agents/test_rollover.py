"""Plans that roll over, and a site's own API."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import httpx
import numpy as np
import pytest

from tertia_agent.scheduling.load_site import load_site
from tertia_shared.protocol.request import Request
from tests.support.broker import until
from tests.support.rig import Rig

BERLIN = ZoneInfo("Europe/Berlin")
DEAR_EVENING = [0.2] * 17 + [0.4] * 4 + [0.2] * 3


def write_sites(folder, load_kw=2.0):
    """Hourly slots from the Thursday before the clocks go forward."""
    (folder / "pool").mkdir()
    sites = []
    for number in (1, 2):
        battery = {"max_kwh": 20, "min_kwh": 3, "initial_kwh": 10, "min_final_kwh": 10}
        document = {
            "timezone": "Europe/Berlin",
            "start": "2021-03-25",
            "slot_minutes": 60,
            "tariff": {"buy_eur_per_kwh": DEAR_EVENING, "sell_eur_per_kwh": 0.05},
            "devices": [
                {"type": "battery", "max_charge_kw": 5, "max_discharge_kw": 5, **battery},
                {"type": "generator", "max_kw": 4 * number, "cost_eur_per_kwh": 0.5 + 0.1 * number},
                {"type": "load", "forecast_kw": load_kw},
            ],
        }
        (file := folder / "pool" / f"home-{number}.json").write_text(json.dumps(document))
        sites.append(load_site(file))
    return sites


def local(day, hour):
    return datetime(2021, 3, 25, hour, tzinfo=BERLIN) + timedelta(days=day)


async def test_a_week_with_a_clock_change_and_restarts_stays_valid_and_bounded(broker, tmp_path):
    async with Rig(broker, tmp_path, write_sites(tmp_path), roll_over=True, keep_days=2) as rig:
        slots, sizes = [], []
        for day in range(7):
            night = Request(
                id=f"night-{day}",
                power_kw=3,
                issued_at=local(day, 12),
                start=local(day, 23),
                end=local(day + 1, 4),
            )
            result = await rig.serve(night)
            assert result.status == "fulfilled", result.reason
            slots.append(len(result.delivered_kw))
            if day == 3:
                await rig.crash_coordinator()
                await rig.stop_agent("home-1")
                rig.start_agent("home-1")
                await rig.start_coordinator()
                await rig.all_present()
            rig.assert_books_balance()
            assert {rig.stored(site_id).plan.grid.end for site_id in rig.sites} == {local(day + 2, 0)}
            sizes.append((rig.coordinator.views.pool().grid.slots, rig.stored("home-1").plan.grid.slots))

        assert slots == [5, 5, 4, 5, 5, 5, 5]
        assert np.max(sizes) <= 3 * 24 + 1
        await until(lambda: rig.coordinator.views.result_count() <= 3)
        assert rig.published[-1].revision == 0

        for late in (
            Request(id="next-month", power_kw=1, issued_at=local(40, 0)),
            Request(id="next-week", power_kw=1, start=local(12, 0)),
        ):
            assert (await rig.serve(late)).status == "rejected"
        assert rig.coordinator.views.pool().now == local(6, 12)


async def test_a_site_whose_files_end_stays_behind_and_the_others_serve(broker, tmp_path, caplog):
    async with Rig(broker, tmp_path, write_sites(tmp_path), roll_over=True) as rig:
        (tmp_path / "pool" / "home-1.json").unlink()
        result = await rig.serve(
            Request(id="tomorrow", power_kw=3, start=local(1, 6), issued_at=local(0, 20))
        )

        assert (result.status, result.incidents) == ("fulfilled", [])
        assert list(rig.coordinator.views.activation("tomorrow").shares_kw) == ["home-2"]
        assert [view.planned_until for view in rig.coordinator.views.agents()] == [local(1, 0), local(2, 0)]
        assert [view.stalled for view in rig.coordinator.views.agents()] == [True, False]
        assert "site home-1 cannot plan beyond" in caplog.text
        [note] = rig.agent("home-1").plan_manager.site.notes()
        assert "cannot plan beyond 2021-03-25T23:00" in note
        assert "home-1.json" in note


@pytest.mark.parametrize(
    ("day", "fields", "has_files", "cause"),
    [
        (0, {"zone": "nroth"}, True, "no site is in zone"),
        (4, {"zone": "nroth"}, True, "no site is in zone"),
        (0, {"power_kw": -3}, True, "has a higher priority"),
        (1, {}, False, "outside the plan"),
        (4, {}, False, "outside the plan"),
    ],
)
async def test_a_rejected_request_moves_no_clock(broker, tmp_path, day, fields, has_files, cause):
    async with Rig(broker, tmp_path, write_sites(tmp_path), roll_over=True) as rig:
        first = Request(id="first", power_kw=3, start=local(0, 22), priority=1)
        assert (await rig.serve(first)).status == "fulfilled"
        for file in [] if has_files else list((tmp_path / "pool").iterdir()):
            file.unlink()

        terms = {"power_kw": 3, "issued_at": local(day, 20), "start": local(day, 22)} | fields
        result = await rig.serve(Request(id="wrong", **terms))

        assert (result.status, cause in result.reason) == ("rejected", True), result.reason
        assert rig.coordinator.views.pool().now == local(0, 0)
        assert {rig.agent(site_id).plan_manager.now for site_id in rig.sites} == {local(0, 0)}
        assert (await rig.serve(Request(id="morning", power_kw=3, start=local(0, 6)))).status == "fulfilled"


async def test_a_request_days_ahead_takes_the_clock_and_the_plans_along(broker, tmp_path):
    async with Rig(broker, tmp_path, write_sites(tmp_path), roll_over=True) as rig:
        result = await rig.serve(Request(id="later", power_kw=3, issued_at=local(5, 9), start=local(5, 10)))

        assert result.status == "fulfilled", result.reason
        assert rig.coordinator.views.pool().now == local(5, 9)
        rig.assert_books_balance()


async def test_on_the_wall_clock_old_files_start_today_and_nobody_moves_the_time(broker, tmp_path):
    async with Rig(broker, tmp_path, write_sites(tmp_path), clock="wall") as rig:
        before = datetime.now(UTC)
        start = before.replace(minute=0, second=0, microsecond=0) + timedelta(hours=3)
        result = await rig.serve(
            Request(id="soon", power_kw=3, start=start, issued_at=start + timedelta(days=1))
        )

        assert result.status == "fulfilled", result.reason
        assert before - timedelta(minutes=1) < rig.coordinator.views.pool().now <= datetime.now(UTC)
        rig.assert_books_balance()


@pytest.fixture
async def home(broker, tmp_path):
    """A running pool, and a client of the first home's API."""
    async with Rig(broker, tmp_path, write_sites(tmp_path)) as rig:
        await rig.stop_agent("home-1")
        rig.start_agent("home-1", site_api_port=0)
        file = tmp_path / "agent" / "agents" / "home-1" / "api.json"
        await until(lambda: file.exists() and rig.agent("home-1").joined)
        address = json.loads(file.read_text())
        headers = {"Authorization": f"Bearer {address['token']}"}
        async with httpx.AsyncClient(
            base_url=address["url"], headers=headers, trust_env=False, timeout=60
        ) as api:
            yield rig, api


async def test_telemetry_is_planned_in_and_commitments_are_kept_or_redispatched(home):
    rig, api = home
    assert (await rig.serve(rig.request("up", 6, hour=10, issued_at=rig.time(8)))).status == "fulfilled"
    await until(lambda: rig.agent("home-1").plan_manager.now == rig.time(8))
    share = rig.coordinator.views.activation("up").shares_kw["home-1"]
    slots = (await api.get("setpoints", params={"slots": 3})).json()["slots"]
    assert [slot["committed_kw"] for slot in slots] == pytest.approx([0, 0, *share], abs=1e-4)

    below_its_minimum = (await api.post("measurements", json={"energy_kwh": {"battery": 2.8}})).json()
    assert below_its_minimum["commitments_kept"]
    assert rig.stored("home-1").plan.devices["battery"][9] <= 0

    surge = {"start": rig.time(10).isoformat(), "power_kw": {"load": [11.0, None]}}
    [shortfall] = (await api.post("forecasts", json=surge)).json()["shortfalls"]
    assert shortfall["power_kw"] > 1
    result = await rig.result("up", lambda result: result.revision)
    assert [each.kind for each in result.incidents] == ["replanned", "dispatched_again"]
    assert result.status == "fulfilled"
    rig.assert_books_balance()

    await rig.stop_agent("home-1")
    rig.start_agent("home-1")
    await until(lambda: rig.agent("home-1").joined)
    await rig.set_clock(11)
    await until(lambda: rig.agent("home-1").plan_manager.now == rig.time(11))
    setpoints = await rig.hosts["home-1"][0].open_gateways()["home-1"].setpoints(1)
    assert (setpoints.measurements["battery"].age_seconds, setpoints.measurements["battery"].stale) == (
        10800,
        True,
    )
    assert not setpoints.forecasts["load"].stale


async def test_bad_telemetry_is_refused_with_its_cause_and_changes_nothing(home):
    rig, api = home
    await rig.set_clock(8)
    await until(lambda: rig.agent("home-1").plan_manager.now == rig.time(8))
    start = rig.time(10).isoformat()
    refusals = [
        ("measurements", {"energy_kwh": {"batery": 5}}, "did you mean 'battery'"),
        ("measurements", {"energy_kwh": {"battery": 5000}}, "is it in kWh?"),
        ("measurements", {"energy_kwh": {"battery": 5}, "time": rig.time(2).isoformat()}, "is stale"),
        ("measurements", {"energy_kwh": {"battery": 5}, "time": start}, "in the future"),
        ("forecasts", {"start": rig.time(10.5).isoformat(), "power_kw": {"load": [1]}}, "off the grid"),
        ("forecasts", {"start": rig.time(-2).isoformat(), "power_kw": {"load": [1]}}, "before the plan"),
        ("forecasts", {"start": rig.time(900).isoformat(), "power_kw": {"load": [1]}}, "31 days after"),
        ("forecasts", {"start": start, "prices": {"buy_eur_per_kwh": [80]}}, "too much for EUR per kWh"),
        ("forecasts", {"start": start}, "needs power_kw, prices"),
    ]
    for route, body, cause in refusals:
        answer = await api.post(route, json=body)
        assert (answer.status_code, cause in answer.json()["detail"]) == (422, True), answer.text
    assert (await api.get("setpoints", headers={"Authorization": ""})).status_code == 401
    assert (await api.get("../home-2/setpoints")).status_code == 404
    assert rig.stored("home-1") is None


async def test_a_site_looks_past_its_first_day_as_soon_as_it_joins_and_the_clock_may_jump(broker, tmp_path):
    async with Rig(broker, tmp_path, write_sites(tmp_path), roll_over=True) as rig:
        await until(lambda: all(rig.agent(site_id).plan_manager.site.rolls for site_id in rig.sites))
        assert rig.coordinator.views.pool().grid.end == local(1, 0)
        status = await until(lambda: [each for each in rig.traffic if each.kind == "status"])
        assert json.loads(status[-1].data)["clock_until"] == "2021-04-01T23:00:00Z"

        await rig.set_clock(5 * 24)
        await until(lambda: {view.planned_until for view in rig.coordinator.views.agents()} == {local(6, 0)})
        result = await rig.serve(Request(id="after", power_kw=3, start=local(5, 10)))
        assert result.status == "fulfilled", result.reason
        rig.assert_books_balance()


async def test_the_pool_covers_what_a_site_with_an_edited_file_can_no_longer_deliver(broker, tmp_path):
    async with Rig(broker, tmp_path, write_sites(tmp_path), roll_over=True) as rig:
        assert (await rig.serve(rig.request("up", 6, hour=10, issued_at=rig.time(8)))).status == "fulfilled"
        assert rig.coordinator.views.activation("up").shares_kw["home-1"][0] > 1
        file = tmp_path / "pool" / "home-1.json"
        document = json.loads(file.read_text())
        document["devices"][0]["max_discharge_kw"], document["devices"][1]["max_kw"] = 0.5, 0.1
        file.write_text(json.dumps(document))
        rig.sites["home-1"] = load_site(file)
        await rig.stop_agent("home-1")
        rig.start_agent("home-1")

        result = await rig.result("up", lambda result: result.revision)
        await rig.all_present()
        assert result.status == "fulfilled", result.reason
        assert max(rig.stored("home-1").plan.devices["battery"][8:]) <= 0.5 + 1e-6
