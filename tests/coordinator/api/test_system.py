"""Both APIs and the commands that use them, on one real system with tokens. The tests follow its day."""

import json
import os
import subprocess
import sys
import time
from collections import Counter

import httpx
import numpy as np
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from prometheus_client.parser import text_string_to_metric_families
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from tertia.commands.requests.play import play
from tertia.commands.system.agents import remove
from tertia.commands.system.logs import logs
from tertia.exits import RunError
from tertia.launcher import System
from tertia_shared.core.errors import InputError
from tests.support.rest import READ_TOKEN, SUBMIT_TOKEN, bearer, faulty_fields, result_of, write_pool

TOKENS = {"TERTIA_SUBMIT_TOKEN": SUBMIT_TOKEN, "TERTIA_READ_TOKEN": READ_TOKEN}
AGENTS = ["barn", "mill/2", "[red]shop"]
REQUEST = {
    "id": "up/1",
    "issued_at": "2021-03-02T19:45:00+01:00",
    "end": "2021-03-02T20:30:00+01:00",
    "power_kw": 20,
}


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    folder = tmp_path_factory.mktemp("system")
    environment = TOKENS | {"TERTIA_PRINT_MESSAGES": "1", "TERTIA_RATE_PER_SECOND": "0"}
    pool = write_pool(folder / "pool", AGENTS)
    with System(pool, agents_per_host=3, environment=environment) as running:
        running.result = result_of(running.tso_api, **REQUEST)
        yield running


@pytest.fixture
def tokens(monkeypatch):
    for name, token in TOKENS.items():
        monkeypatch.setenv(name, token)


def messages(system, **query):
    return system.coordinator_api.get("/v1/messages", params=query).json()["messages"]


def test_the_coordinators_views_agree_with_the_result(system):
    api, result = system.coordinator_api, system.result
    assert result["status"] == "fulfilled"
    assert result["request"]["start"] == "2021-03-02T20:00:00+01:00"
    agents = api.get("/v1/agents").json()
    assert (agents["present"], {agent["id"] for agent in agents["agents"]}) == (3, set(AGENTS))
    assert api.get("/v1/agents?state=lost&state=away").json()["agents"] == []
    [second] = api.get("/v1/agents?offset=1&limit=1").json()["agents"]
    assert second["id"] == agents["agents"][1]["id"]

    assert result in api.get("/v1/activations").json()["activations"]
    activation = api.get("/v1/activations/up%2F1").json()
    assert {name: activation[name] for name in result} == result
    assert np.sum(list(activation["shares_kw"].values()), axis=0) == pytest.approx(result["delivered_kw"])
    assert len(activation["history"]) == sum(result["rounds"].values())
    assert api.get("/v1/activations/up%2F1?after_round=2").json()["history"] == activation["history"][2:]
    assert faulty_fields(api.get("/v1/activations/up"), 404) == ["id"]

    assert faulty_fields(api.get("/v1/pool?zone=nowhere"), 404) == ["zone"]
    pool = api.get("/v1/pool").json()
    change = np.subtract(pool["plan_kw"], pool["baseline_kw"])
    assert change[:82] == pytest.approx([0] * 80 + result["delivered_kw"], abs=1e-4)


def test_only_a_lost_agent_is_removed_and_only_with_the_submit_token(system, tokens):
    url = f"{system.coordinator_url}/v1/agents"
    with httpx.Client(headers=bearer(SUBMIT_TOKEN), trust_env=False, verify=False) as api:
        assert api.delete(f"{url}/barn", headers=bearer(READ_TOKEN)).status_code == 403
        assert faulty_fields(api.delete(f"{url}/nobody"), 404) == ["id"]
        assert faulty_fields(api.delete(url), 422) == ["state"]
        assert faulty_fields(api.delete(f"{url}?state=present"), 422) == ["state"]
        assert api.delete(f"{url}?state=lost").json() == {"removed": []}
    with pytest.raises(InputError, match="is present, and only a lost one"):
        remove(["mill/2"], url=system.coordinator_url)
    with pytest.raises(InputError, match="either"):
        remove(url=system.coordinator_url)
    assert system.coordinator_api.get("/v1/agents").json()["present"] == 3


def test_metrics_add_up_to_the_results(system):
    results = system.coordinator_api.get("/v1/activations").json()["activations"]
    families = text_string_to_metric_families(system.coordinator_api.get("/metrics").text)
    values = {
        (each.name, *each.labels.values()): each.value for family in families for each in family.samples
    }
    assert (values["tertia_agents", "present"], values["tertia_agents", "lost"]) == (3, 0)
    for status, count in Counter(result["status"] for result in results).items():
        assert values["tertia_results_total", status] == count
    assert values["tertia_rounds_total", "exact"] == sum(result["rounds"]["exact"] for result in results)
    seconds = sum(result["seconds"] for result in results)
    assert values["tertia_request_seconds_total",] == pytest.approx(seconds, abs=0.01)


def test_a_request_that_the_clock_or_grid_rules_out_is_rejected_and_moves_nothing(system):
    before = system.coordinator_api.get("/v1/pool").json()
    for times, reason in [
        ({"start": "2021-03-02T07:00:00+01:00"}, "past"),
        ({"start": "2021-03-02T23:07:00+01:00"}, "off the grid"),
        ({"issued_at": "2030-03-02T06:45:00+01:00"}, "outside the plan"),
    ]:
        result = result_of(system.tso_api, power_kw=5, **times)
        assert (result["status"], reason in result["reason"]) == ("rejected", True)
    assert result_of(system.tso_api, **REQUEST) == system.result
    assert system.coordinator_api.get("/v1/pool").json() == before
    assert system.tso_api.get("/v1/clock").json()["now"] == before["now"]


def test_the_log_tells_the_negotiation_by_page_by_stream_and_on_standard_output(system):
    whole = messages(system, request="up/1", after=0, limit=1000)
    kinds = [message["kind"] for message in whole]
    assert (kinds[0], kinds[1], kinds[-1]) == ("request", "ask", "result")
    assert kinds.count("prepared") == kinds.count("committed") > 0
    assert messages(system, request="up/1", before=whole[5]["number"], limit=2) == whole[3:5]
    own = [message for message in whole if "mill/2" in (message["sender"], message["recipient"])]
    assert messages(system, request="up/1", agent="mill/2", limit=1000) == own != []
    assert faulty_fields(system.coordinator_api.get("/v1/messages?after=1&before=9"), 422) == ["before"]

    resumed = {"Last-Event-ID": str(whole[-2]["number"])}
    with system.coordinator_api.stream("GET", "/v1/messages?follow=true", headers=resumed) as stream:
        events = (json.loads(line[6:]) for line in stream.iter_lines() if line.startswith("data: "))
        assert next(events) == whole[-1]
        system.tso_api.post("/v1/requests", json={"id": "live", "power_kw": 1, "start": "2001-01-01T00:00Z"})
        assert next(event for event in events if event["request"] == "live")["kind"] == "request"

    printed = system.coordinator.stdout.read_text()
    assert "request    [up/1] 20 kW within 5% from the next slot to 19:30Z at 0 EUR/MWh" in printed
    assert "roll_call" not in printed
    everything = json.dumps(messages(system, routine=True, after=0, limit=1000))
    assert "roll_call" in everything
    assert READ_TOKEN not in everything
    assert SUBMIT_TOKEN not in everything


def test_the_dashboards_form_needs_the_submit_token(system):
    url = f"{system.coordinator_url}/dashboard/requests"
    assert httpx.post(url, json=REQUEST, headers=bearer(READ_TOKEN), trust_env=False).status_code == 403
    assert system.coordinator_api.post(url, json=REQUEST).json()["status"] == "fulfilled"
    assert faulty_fields(system.coordinator_api.post(url, json={}), 422) == ["power_kw"]


def test_logs_prints_a_line_per_message(system, tokens, capsys, monkeypatch):
    monkeypatch.setattr("tertia.commands.system.logs.MAX_PAGE", 7)
    logs(agent="[red]shop", request="up/1", url=system.coordinator_url)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == len(messages(system, agent="[red]shop", request="up/1", limit=1000))
    assert all("[red]shop" in line and "[up/1]" in line for line in lines)

    monkeypatch.delenv("TERTIA_READ_TOKEN")
    with pytest.raises(InputError, match="TERTIA_READ_TOKEN"):
        logs(url=system.coordinator_url)
    with pytest.raises(RunError, match="no answer from the coordinator"):
        logs(url=system.broker.url.replace("nats", "http"))


def test_logs_follows_until_it_is_stopped(system):
    arguments = ["logs", "--follow", "--kind", "result", "--json", "--url", system.coordinator_url]
    command = [sys.executable, "-m", "tertia", *arguments]
    with subprocess.Popen(command, env=os.environ | TOKENS, stdout=subprocess.PIPE, text=True) as follower:
        try:
            seen = (json.loads(line)["request"] for line in follower.stdout)
            assert next(seen) == "up/1"
            result_of(system.tso_api, id="followed", power_kw=1, start="2001-01-01T00:00:00Z")
            assert "followed" in seen
        finally:
            follower.terminate()


def test_play_sends_a_scripted_and_a_random_day(system, tokens, capsys, tmp_path):
    script = tmp_path / "day.json"
    script.write_text(
        json.dumps([REQUEST, {"id": "later", "issued_at": "2021-03-02T21:00+01:00", "power_kw": 5}])
    )
    play(script, speed=1e6, url=system.tso_url)
    assert [line.split(",")[0] for line in capsys.readouterr().out.splitlines()] == [
        "up/1: fulfilled",
        "later: fulfilled",
    ]
    play(seed=3, count=2, max_kw=8, url=system.tso_url, as_json=True)
    results = json.loads(capsys.readouterr().out)
    assert [result["status"] for result in results] == ["fulfilled"] * 2
    assert system.tso_api.get("/v1/clock").json()["now"] == results[-1]["request"]["issued_at"]


@pytest.mark.parametrize("service", ["coordinator", "tso"])
def test_fuzzing_finds_no_server_error_and_nothing_undocumented(system, service):
    api = getattr(system, f"{service}_api")
    checks = [
        not_a_server_error,
        status_code_conformance,
        content_type_conformance,
        response_schema_conformance,
    ]
    statuses = Counter()
    document = api.get("/openapi.json").json()
    for path in document["paths"].values():
        for described in path.values():
            described.pop("security", None)  # Or half of the cases would stop at the guard.
    schema = schemathesis.openapi.from_dict(document)
    for operation in (found.ok() for found in schema.get_all_operations()):
        # Any text is a valid id or XML body, so only a JSON body or a query can be made invalid.
        takes_input = bool(operation.query or any("json" in body.media_type for body in operation.body))
        for mode in GenerationMode if takes_input else [GenerationMode.POSITIVE]:

            @settings(
                max_examples=12 if takes_input else 4,
                derandomize=True,
                deadline=None,
                database=None,
                phases=[Phase.generate],
                suppress_health_check=list(HealthCheck),
            )
            @given(operation.as_strategy(generation_mode=mode))
            def check(case):
                for endless in ("follow", "wait"):
                    if isinstance(case.query, dict):
                        case.query.pop(endless, None)
                token = READ_TOKEN if case.method.upper() == "GET" else SUBMIT_TOKEN
                response = case.call(base_url=str(api.base_url), headers=bearer(token), timeout=60)
                statuses[response.status_code] += 1
                case.validate_response(response, checks=checks)

            check()
    assert statuses[200] > 0
    assert statuses[422] > 0
    assert not statuses.keys() & {401, 403}


def test_readiness_follows_the_broker(system):
    assert system.coordinator_api.get("/readyz").json()["detail"] == "Agents present: 3 of 3."
    system.broker.kill()
    for api in (system.coordinator_api, system.tso_api):
        while (answer := api.get("/readyz")).is_success:
            time.sleep(0.05)
        assert (answer.status_code, "broker is away" in answer.json()["detail"]) == (503, True)
        assert "tertia_broker_connected 0.0" in api.get("/metrics").text
        assert api.get("/healthz").is_success
