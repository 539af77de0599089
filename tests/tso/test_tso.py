"""The TSO simulator against a real broker. The test plays a coordinator that can be late or absent."""

import asyncio
import os
import socket
import subprocess
import sys
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta

import pytest

from tertia_coordinator.requests.admission import complete
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.protocol import messages, subjects
from tertia_shared.protocol.messages import Clock, PoolStatus
from tertia_shared.protocol.request import Request, Result
from tertia_shared.protocol.subjects import Role
from tertia_shared.transport import jetstream
from tertia_tso.__main__ import run
from tertia_tso.settings import TsoSettings
from tests.support.broker import until
from tests.support.rest import client_for, eventually, faulty_fields, running

START = datetime(2021, 3, 2, tzinfo=UTC)
GRID = TimeGrid(start=START, slot_minutes=15, whole_slots=400)


def at(hours):
    return START + timedelta(hours=hours)


class PlayedCoordinator:
    def __init__(self, bus):
        self.bus = bus
        self.requests = []
        self.clocks = []

    async def listen(self):
        async def take(message):
            self.requests.append(Request.model_validate_json(message.data))

        await self.bus.subscribe(
            subjects.CLOCK, lambda m: self.clocks.append(Clock.model_validate_json(m.data))
        )
        await jetstream.consume(self.bus, jetstream.REQUESTS, take)

    async def report(self, tso, now=START, agents=3):
        async def heard():
            await self.bus.publish(messages.STATUS, PoolStatus(grid=GRID, now=now, agents=agents))
            return (await tso.get("/v1/clock")).json().get("agents") == agents

        await eventually(heard)

    async def answer(self, request_id, status="fulfilled", **fields):
        [request, *_] = await until(lambda: [each for each in self.requests if each.id == request_id])
        request = complete(request, GRID, START)
        result = Result(
            id=request.id,
            method="pricing",
            status=status,
            start=request.start,
            requested_kw=[1],
            delivered_kw=[1],
            request=request,
            **{"seconds": 1} | fields,
        )
        await jetstream.send(self.bus, jetstream.RESULTS, result)


@pytest.fixture
async def coordinator(bus_for):
    played = PlayedCoordinator(await bus_for(Role.COORDINATOR))
    task = asyncio.create_task(played.listen())
    yield played
    task.cancel()


@pytest.fixture
async def start_tso(broker, tmp_path):
    async with AsyncExitStack() as stack:
        yield lambda **settings: stack.enter_async_context(
            running(run, TsoSettings, broker.environment(Role.TSO), state_dir=tmp_path / "tso", **settings)
        )


@pytest.fixture
async def tso(start_tso):
    return await start_tso(rate_per_second=0)


async def post(tso, **request):
    return await tso.post("/v1/requests", json=request)


async def result_of(tso, request_id):
    return (await tso.get(f"/v1/requests/{request_id}?wait=true")).json()


async def clock_of(tso):
    return datetime.fromisoformat((await tso.get("/v1/clock")).json()["now"])


async def test_a_request_is_pending_until_its_result_comes(tso, coordinator):
    accepted = await post(tso, id="up", power_kw=5)
    assert (accepted.status_code, accepted.headers["location"]) == (202, "/v1/requests/up")
    assert (await tso.get("/v1/requests/up")).json()["status"] == "pending"
    waiting = asyncio.create_task(tso.post("/v1/requests?wait=true", json={"id": "up", "power_kw": 5}))
    await coordinator.answer("up")
    answer = await waiting
    assert (answer.status_code, answer.json()["status"]) == (200, "fulfilled")
    assert (await tso.get("/v1/requests/up")).json() == answer.json()
    assert faulty_fields(await tso.get("/v1/requests/down"), 404) == ["id"]
    assert 'tertia_tso_requests{status="fulfilled"} 1.0' in (await tso.get("/metrics")).text

    for awkward in ("a/b", "a%2Fb", "..", "<b>ü ?#", "'; DROP TABLE requests; --"):
        location = (await post(tso, id=awkward, power_kw=1)).headers["location"]
        assert (await tso.get(location)).json()["id"] == awkward


async def test_posting_again_changes_nothing_and_other_content_conflicts(tso, coordinator):
    await post(tso, id="up", power_kw=5, start="2021-03-02T08:00:00+01:00")
    await coordinator.answer("up")
    completed = (await result_of(tso, "up"))["request"]
    assert completed["end"]
    for same in (
        completed,
        {"id": "up", "power_kw": 5.0, "start": "2021-03-02T07:00:00Z", "tolerance": 0.05},
        {"version": 1, "id": "up", "power_kw": 5, "start": "2021-03-02T08:00:00+01:00"},
    ):
        assert (await post(tso, **same)).json()["status"] == "fulfilled"
    conflict = await post(tso, id="up", power_kw=6, start="2021-03-02T08:00:00+01:00")
    assert faulty_fields(conflict, 409) == ["id"]
    assert conflict.json()["detail"].endswith("another power_kw")
    await post(tso, id="last", power_kw=1)
    await until(lambda: len(coordinator.requests) > 1)
    assert [request.id for request in coordinator.requests] == ["up", "last"]


async def test_a_request_without_an_id_is_the_same_one_until_its_slot_begins(tso, coordinator):
    async def made_up_id():
        return (await post(tso, power_kw=5)).json()["id"]

    await coordinator.report(tso)
    failed = await made_up_id()
    assert await made_up_id() == failed
    assert (await post(tso, version=1, power_kw=5)).json()["id"] == failed
    await coordinator.answer(failed, "failed")
    await result_of(tso, failed)
    first = await made_up_id()
    assert first != failed
    await coordinator.answer(first)
    await result_of(tso, first)
    assert await made_up_id() == first
    await tso.put("/v1/clock", json={"now": at(0.25).isoformat()})
    assert await made_up_id() not in (first, failed)


async def test_a_malformed_request_names_its_field_and_is_not_stored(tso, coordinator):
    await coordinator.report(tso)
    window = f'"start": "{at(1).isoformat()}", "end": '
    for body, field in [
        ("", "body"),
        ("[1]", "body"),
        ('{"power_kw": 1,}', "body"),
        ('{"power_kw": 1, "power_kw": 2}', "body"),
        ("[" * 100_000, "body"),
        ("{}", "power_kw"),
        ('{"version": 2, "power_mw": 1}', "version"),
        ('{"power_kw": NaN}', "power_kw"),
        ('{"power_kw": true}', "power_kw"),
        ('{"power_kw": [1, "x"]}', "power_kw[1]"),
        (f'{{"power_kw": {[1] * 289}}}', "power_kw"),
        ('{"power_kw": 1, "tolerance": 5}', "tolerance"),
        ('{"power_kw": 1, "tolerence": 0.1}', "tolerence"),
        ('{"power_kw": 1, "id": "\\ud800"}', "id"),
        ('{"power_kw": 1, "method": "guess"}', "method"),
        ('{"power_kw": 1, "start": "2021-03-02T07:00:00"}', "start"),
        (f'{{"power_kw": 1, {window}"{at(0.5).isoformat()}"}}', "end"),
        (f'{{"power_kw": 1, {window}"{at(73.25).isoformat()}"}}', "end"),
    ]:
        assert faulty_fields(await tso.post("/v1/requests", content=body), 422) == [field], body[:80]
    assert faulty_fields(await tso.post("/v1/requests?wait=soon", json={"power_kw": 1}), 422) == ["wait"]
    assert 'tertia_tso_requests{status="pending"} 0.0' in (await tso.get("/metrics")).text
    saved_by_windows = '\ufeff{"power_kw": 1}\r\n'.encode("utf-16-le")
    assert (await tso.post("/v1/requests", content=saved_by_windows)).status_code == 202


async def test_only_an_admitted_request_moves_the_clock(tso, coordinator):
    assert (await tso.get("/readyz")).status_code == 503
    await coordinator.report(tso, agents=0)
    assert "No agent" in (await tso.get("/readyz")).json()["detail"]
    await coordinator.report(tso)
    assert (await tso.get("/readyz")).status_code == 200

    await post(tso, id="typo", power_kw=1, issued_at="2030-03-02T06:45:00Z")
    assert faulty_fields(await tso.put("/v1/clock", json={"now": at(1).isoformat()}), 409) == ["now"]
    await coordinator.answer("typo", "rejected")
    await result_of(tso, "typo")
    assert await clock_of(tso) == START

    await post(tso, id="up", power_kw=1, issued_at=at(6).isoformat())
    await coordinator.answer("up")
    await result_of(tso, "up")
    assert await clock_of(tso) == at(6)

    for impossible in (at(5), at(101)):
        assert faulty_fields(await tso.put("/v1/clock", json={"now": impossible.isoformat()}), 409) == ["now"]
    assert (await tso.put("/v1/clock", json={"now": at(8).isoformat()})).status_code == 200
    await until(lambda: Clock(now=at(8)) in coordinator.clocks)
    await post(tso, id="then", power_kw=1)
    await until(lambda: coordinator.requests[-1].id == "then")
    assert coordinator.requests[-1].issued_at == at(8)


async def test_the_highest_revision_is_the_result(tso, coordinator):
    for name in ("up", "marker"):
        await post(tso, id=name, power_kw=1)
    await coordinator.answer("up")
    await coordinator.answer("up", "partial", revision=1)
    await coordinator.answer("up", "failed", revision=1)
    await coordinator.answer("up")
    await jetstream.send(coordinator.bus, jetstream.RESULTS, b"nonsense")
    await coordinator.answer("marker")
    await result_of(tso, "marker")
    assert (await result_of(tso, "up"))["status"] == "partial"


async def test_a_full_queue_refuses_new_requests_but_not_repeats(start_tso):
    tso = await start_tso(max_queue=2, max_wait_seconds=0.01)
    answers = [await post(tso, id=name, power_kw=1) for name in "abca"]
    assert [answer.status_code for answer in answers] == [202, 202, 429, 202]
    assert answers[2].headers["retry-after"]
    assert (await tso.get("/v1/requests/a?wait=true")).status_code == 202


async def test_each_request_gets_one_result_although_the_simulator_is_killed(broker, coordinator, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        variables = {"TERTIA_HTTP_FD": str(listener.fileno()), "TERTIA_STATE_DIR": str(tmp_path / "tso")}

        def start():
            return subprocess.Popen(
                [sys.executable, "-m", "tertia_tso"],
                env=os.environ | broker.environment(Role.TSO) | variables,
                pass_fds=[listener.fileno()],
            )

        process = start()
        try:
            async with client_for(listener) as tso:
                await post(tso, id="sent", power_kw=1)
                await until(lambda: coordinator.requests)
                broker.kill()
                assert (await post(tso, id="unsent", power_kw=2)).status_code == 202
                assert (await tso.get("/readyz")).status_code == 503
            process.kill()
            process.wait()
            broker.start()
            await coordinator.answer("sent", seconds=7)
            process = start()
            await coordinator.answer("unsent")
            async with client_for(listener) as tso:
                assert (await result_of(tso, "sent"))["seconds"] == 7
                assert (await result_of(tso, "unsent"))["status"] == "fulfilled"
                assert (await post(tso, id="sent", power_kw=9)).status_code == 409
                assert 'status="fulfilled"} 2.0' in (await tso.get("/metrics")).text
            process.terminate()
            assert await asyncio.to_thread(process.wait) == 0
        finally:
            process.kill()
