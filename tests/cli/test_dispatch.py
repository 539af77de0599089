import asyncio
import json
from types import SimpleNamespace

import pytest

import tertia as api
from tertia.runner.results import previous_folder
from tertia_shared.broker.server import Server
from tests.support.command import at, read_json, tertia, write_gensets, write_json

CHEAP, DEAR = "Süd [bold]$x$.*", "../dear"
REQUESTS = {
    "up": {"id": "up", "start": at("00:30"), "end": at("01:00"), "power_kw": 40},
    "request-1": {"issued_at": at("00:20"), "power_kw": [20, 60], "tolerance": 0},
    "late": {"id": "late", "start": at("00:00"), "end": at("00:15"), "power_kw": 5},
    "huge": {"id": "huge", "start": at("01:30"), "end": at("01:45"), "power_kw": 1000},
}


@pytest.fixture(scope="module", params=["pricing", "central"])
def day(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    write_gensets(folder / "pool", CHEAP, DEAR)
    dear = read_json(folder / "pool" / "b.json")
    dear["devices"][0]["min_up_minutes"] = 10
    write_json(folder / "pool" / "b.json", dear)
    (folder / "pool" / "notes.txt").write_text("not a site")
    (folder / "json.py").write_text("raise SystemExit('a module in the working folder was imported')")
    files = [f"--request={write_json(folder / f'{name}.json', fields)}" for name, fields in REQUESTS.items()]
    options = ["--method", request.param, "--out", "out", "--json"]
    run = tertia("dispatch", "pool", *files, *options, cwd=folder, PYTHONSAFEPATH="1")
    assert run.returncode == 3, run.stderr
    return SimpleNamespace(method=request.param, out=folder / "out", pool=folder / "pool", run=run)


def gensets_kw(day, request_id):
    schedules = [read_json(path) for path in (day.out / request_id / "schedules").iterdir()]
    return {schedule["id"]: schedule["devices"]["genset"] for schedule in schedules}


def test_every_request_has_its_status_on_disk_and_on_standard_output(day):
    printed = json.loads(day.run.stdout)
    assert printed == [read_json(day.out / name / "result.json") for name in REQUESTS]
    assert [result["status"] for result in printed] == ["fulfilled", "fulfilled", "rejected", "partial"]
    assert {result["method"] for result in printed} == {day.method}
    assert "past" in printed[2]["reason"]
    assert printed[3]["delivered_kw"] == pytest.approx([160], rel=0.02)


def test_the_cheap_site_delivers_and_takes_over_from_the_dear_one(day):
    assert gensets_kw(day, "up") == {
        CHEAP: pytest.approx([20, 20, 78, 78, 20, 20, 20, 20], abs=0.5),
        DEAR: pytest.approx([20, 20, 0, 0, 20, 20, 20, 20], abs=0.5),
    }


def test_a_later_request_adds_to_the_plan_and_a_rejected_one_changes_nothing(day):
    total_kw = [sum(slot) for slot in zip(*gensets_kw(day, "request-1").values(), strict=True)]
    first_kw = read_json(day.out / "up" / "result.json")["delivered_kw"]
    assert total_kw == pytest.approx([40, 40, 60 + first_kw[0], 100 + first_kw[1], 40, 40, 40, 40], abs=1e-2)
    assert gensets_kw(day, "late") == gensets_kw(day, "request-1")


def test_the_request_is_written_with_its_defaults(day):
    filled = {"id": "request-1", "start": at("00:30"), "end": at("01:00"), "price_eur_per_mwh": 0}
    written = read_json(day.out / "request-1" / "request.json")
    assert written.items() >= (REQUESTS["request-1"] | filled | {"method": day.method}).items()


def test_what_an_agent_remarks_on_its_file_reaches_the_user(day):
    assert "note: pool/b.json: device 'genset': min_up_minutes" in day.run.stderr


def test_ids_name_their_files_but_stay_in_their_folder(day):
    names = {path.name for path in (day.out / "up" / "schedules").iterdir()}
    assert names == {f"{CHEAP}.json", "..%2Fdear.json"}


def test_the_messages_hold_the_negotiation_and_no_device(day):
    text = (day.out / "messages.jsonl").read_text()
    messages = [json.loads(line) for line in text.splitlines()]
    assert "genset" not in text
    assert all(message.keys() >= {"time", "subject", "sender", "payload"} for message in messages)
    senders = {message["sender"] for message in messages}
    assert senders == ({"tso", "coordinator", CHEAP, DEAR} if day.method == "pricing" else set())
    results = {message["payload"]["id"] for message in messages if message["subject"].endswith(".result")}
    assert results == (set(REQUESTS) if senders else set())


def test_a_site_is_charted_against_the_plan_that_the_request_found(day, run, tmp_path):
    assert previous_folder(day.out / "up") is None
    status, _, errors = run("chart", day.pool / "a.json", day.out / "request-1", "--out", tmp_path / "a.svg")
    assert status == 0, errors
    drawn = (tmp_path / "a.svg").read_text()
    assert all(text in drawn for text in (CHEAP, "genset", "plan after up", "plan after request-1"))
    status, _, errors = run("chart", day.pool / "a.json", day.out)
    assert (status, "did you mean" in errors) == (2, True)


def test_the_api_works_in_a_running_loop_and_twice_on_an_existing_broker(pool, tmp_path, monkeypatch):
    async def notebook_cell():
        return api.dispatch(str(pool), {"power_kw": -20, "tolerance": 0})

    server = Server(tmp_path / "nats")
    server.start({"jetstream": {"store_dir": str(tmp_path / "nats")}})
    monkeypatch.setenv("TERTIA_NATS_URL", f"nats://127.0.0.1:{server.port}")
    try:
        outcomes = asyncio.run(notebook_cell()) + api.dispatch(pool, [api.Request(power_kw=-10, tolerance=0)])
    finally:
        server.stop()
    assert [outcome.result.delivered_kw for outcome in outcomes] == [
        pytest.approx([-20]),
        pytest.approx([-10]),
    ]
    assert outcomes[0].schedules["dear"]["genset"] == pytest.approx([20, 0, 20, 20, 20, 20, 20, 20], abs=0.5)
    assert outcomes[0].slot_starts[1].isoformat() == "2021-03-01T23:15:00+00:00"
    with pytest.raises(api.RunError, match="TERTIA_NATS_URL: no broker answers"):
        api.dispatch(pool, {"power_kw": 1})


def test_central_serves_offers_and_rebound_but_rejects_what_it_would_otherwise_ignore(pool):
    requests = [
        {"id": "offer", "power_kw": 10, "offer_only": True, "allow_rebound": True},
        {"id": "taken", "power_kw": 5, "accepts": "offer"},
        {"id": "twice", "power_kw": 5, "accepts": "offer"},
        {"id": "first", "power_kw": 5, "priority": 1},
        {"id": "north", "power_kw": 5, "zone": "north"},
    ]
    offer, taken, *others = api.dispatch(pool, requests, method="central")
    assert (offer.result.status, offer.result.offered_kw) == ("offered", [10])
    assert offer.schedules["cheap"]["genset"] == [20] * 8
    assert (taken.result.status, len(taken.result.rebound.power_kw)) == ("fulfilled", 7)
    for outcome, cause in zip(others, ("already accepted", "no priority", "no site is in zone"), strict=True):
        assert (outcome.result.status, cause in outcome.result.reason) == ("rejected", True)


def test_a_second_dispatch_keeps_the_first_ones_files(pool, tmp_path, run, caplog):
    out = tmp_path / "out"
    for power_kw in (10, 30):
        request = write_json(tmp_path / "request.json", {"id": "[red]up", "power_kw": power_kw})
        status, table, _ = run("dispatch", pool, "--request", request, "--out", out, "--method", "central")
        assert status == 0
    assert table.split()[-9:-4] == ["[red]up", "fulfilled", "23:15–23:30", "UTC", "30.0"]
    assert read_json(out / "[red]up" / "result.json")["requested_kw"] == [30]
    assert read_json(out / "earlier-1" / "[red]up" / "result.json")["requested_kw"] == [10]
    assert "earlier-1" in caplog.text
