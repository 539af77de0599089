"""What a release has stored opens whole, and what a newer one has stored is refused. Never edit a sample."""

import json
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from tertia.runner.results import Origin, Schedule
from tertia_agent.microgrid.generator_network import GeneratorNetwork
from tertia_agent.scheduling.load_site import load_site
from tertia_agent.site.schema import Site
from tertia_agent.state.store import Store as AgentStore
from tertia_agent.tube.policy import SolarReadings, next_setpoint, stored_policy
from tertia_coordinator.message_log.outputs import read_file
from tertia_coordinator.state.leadership import read_claim
from tertia_coordinator.state.store import Store as CoordinatorStore
from tertia_lab.studies.microgrid.graphs import GraphFile
from tertia_shared import documents
from tertia_shared.broker.authority import Authority
from tertia_shared.broker.local import last_endpoint
from tertia_shared.core.errors import InputError
from tertia_shared.market.orders import read_order
from tertia_shared.market.reserve_bids import PartiesFile
from tertia_shared.protocol import messages, subjects
from tertia_shared.protocol.request import Request, Result
from tertia_tso.request_scripts import Script
from tertia_tso.store import Store as TsoStore

V1 = Path(__file__).parent / "v1"
DOCUMENTS = {
    "every-field.yaml": Site,
    "script.yaml": Script,
    "graph.json": GraphFile,
    "parties.json": PartiesFile,
    "dispatch/up/request.json": Request,
    "dispatch/up/result.json": Result,
    "dispatch/up/dispatch.json": Origin,
    "dispatch/up/schedules/mill.json": Schedule,
}
NEWER = "version: is 2, which needs a newer Tertia; this one reads version 1"


def assert_whole(read, stored):
    """What was read may have gained fields."""
    if hasattr(read, "model_dump"):
        read = read.model_dump(mode="json")
    if isinstance(stored, dict):
        for name, value in stored.items():
            assert_whole(read[name], value)
    elif isinstance(stored, list):
        for pair in zip(read, stored, strict=True):
            assert_whole(*pair)
    else:
        assert read == stored


def restore(path):
    """Makes the database from its dump. Returns a copy to query, which no migration touches."""
    dump = (V1 / "state" / f"{path.stem}.sql").read_text()
    path.parent.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(path)) as sql:
        sql.executescript(dump)

    def query(statement):
        with closing(sqlite3.connect(":memory:")) as sql:
            sql.executescript(dump)
            return sql.execute(statement).fetchall()

    return query


@pytest.mark.parametrize("name", DOCUMENTS)
def test_a_document_opens_whole(name):
    assert_whole(documents.load(DOCUMENTS[name], V1 / name), documents.read(V1 / name))


@pytest.mark.parametrize("name", DOCUMENTS)
def test_a_newer_document_is_refused_for_its_version_alone(name, tmp_path):
    path = tmp_path / "newer.json"
    path.write_text(json.dumps(documents.read(V1 / name) | {"version": 2, "novelty": 1}))
    with pytest.raises(InputError) as refusal:
        documents.load(DOCUMENTS[name], path)
    assert str(refusal.value) == f"{path}: {NEWER}"


def test_a_message_log_opens_whole_and_its_messages_are_understood(tmp_path):
    path = V1 / "dispatch" / "messages.jsonl"
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    for (_, _, subject, data), line in zip(read_file(path), lines, strict=True):
        address = subjects.parse(subject)
        assert address.sender == line["sender"]
        assert_whole(messages.decode(address.kind, data), line["payload"])

    newer = tmp_path / "messages.jsonl"
    newer.write_text(json.dumps(lines[0]) + '\n{"version": 2}\n')
    with pytest.raises(InputError, match=f"messages.jsonl: line 2: {NEWER}"):
        list(read_file(newer))


def test_the_coordinators_store_opens_whole(tmp_path):
    query = restore(tmp_path / "coordinator.sqlite")
    with closing(CoordinatorStore(tmp_path)) as store:
        ledger = store.load()
        for id, result, history, account in query(
            "SELECT id, result, history, account FROM requests WHERE result IS NOT NULL"
        ):
            shares_kw, rounds = json.loads(account)["shares_kw"], json.loads(history)["rounds"]
            assert_whole(store.activation(id), json.loads(result) | {"history": rounds})
            assert ledger.commitments[id].shares_kw["mill"].tolist() == shares_kw["mill"]
        assert [(each.id, each.request.power_kw) for each in store.queue()] == [("waiting", 7)]
        claim = read_claim((V1 / "state" / "claim.json").read_bytes())
        assert (claim.store, claim.epoch, claim.negotiation) == (
            store.identity,
            store.epoch,
            store.negotiation,
        )
    [(plan_kw, grid)] = query("SELECT plan_kw, grid FROM members, pool")
    assert ledger.members["mill"].plan_kw.tolist() == np.frombuffer(plan_kw, "<f8").tolist()
    assert_whole(ledger.grid, json.loads(grid))


def test_the_simulators_store_opens_whole_and_still_knows_a_repeat(tmp_path):
    query = restore(tmp_path / "tso.sqlite")
    with closing(TsoStore(tmp_path / "tso.sqlite")) as store:
        for id, posted, result in query("SELECT id, posted, result FROM requests"):
            record = store.last_posted_as(Request.model_validate_json(posted))
            assert record == store.get(id)
            assert_whole(record.result, json.loads(result))
        assert read_order(store.order("order-1")).request() == store.get("order-1").posted
        assert store.clock() == datetime(2021, 3, 2, 3, 55, tzinfo=UTC)


def test_an_agents_store_opens_whole(tmp_path):
    store = AgentStore(tmp_path, load_site(V1 / "mill.yaml"))
    [(state, policy)] = restore(store.path)("SELECT state.json, policy.json FROM state, policy")
    assert_whole(store.load(), json.loads(state))
    assert_whole(stored_policy(store.path), json.loads(policy))
    two_lags = stored_policy(store.path).model_copy(update={"gains": [0.1, 0.5, 0.2]})
    readings = SolarReadings(start="2021-03-02T11:00:00Z", power_kw=[1])
    assert next_setpoint(store.path, two_lags, readings).missing == []


def test_the_brokers_state_opens_whole(tmp_path):
    [(key,)] = restore(tmp_path / "authority.sqlite")("SELECT public_key FROM agents")
    with closing(Authority(tmp_path)) as authority:
        [enrolment] = authority.enrolments()
        assert (enrolment.id, enrolment.public_key, bool(enrolment.revoked_at)) == ("mill", key, True)
        assert authority.join_token() == "the-join-token-of-the-sample"
    path = Path(shutil.copy(V1 / "state" / "endpoint.json", tmp_path))
    assert list(last_endpoint(tmp_path).urls) == documents.read(path)["urls"]


def test_a_newer_endpoint_or_claim_is_refused(tmp_path):
    (tmp_path / "endpoint.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match=f"endpoint.json: {NEWER}"):
        last_endpoint(tmp_path)
    with pytest.raises(InputError, match=f"TERTIA_LEADER: {NEWER}"):
        read_claim(b'{"version": 2}')


def test_a_trained_generator_opens_whole():
    weights = GeneratorNetwork.load(V1 / "gan.npz").weights
    with np.load(V1 / "gan.npz") as stored:
        for name in set(stored) - {"tertia_gan"}:
            np.testing.assert_array_equal(weights[name], stored[name])
