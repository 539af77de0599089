import socket

import psutil
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tertia.launcher.pool_files import site_files
from tertia.runner.requests import read_requests
from tertia.runner.results import MESSAGES, path_name
from tests.support.command import at, genset_site, write_json

SHORT = [{"type": "generator", "max_kw": 100, "baseline_kw": [1, 2]}]
TOO_HIGH = [{"type": "generator", "name": "diesel", "max_kw": 10, "baseline_kw": [20] * 8}]


@pytest.fixture
def refused(run, pool, tmp_path):
    """The error of a dispatch that must end with status 2, having written and left nothing."""

    def dispatch(*options, pool=pool, requests=({"power_kw": 10},), out=tmp_path / "out"):
        files = [f"--request={write_json(tmp_path / f'r{n}.json', each)}" for n, each in enumerate(requests)]
        files_before, children_before = set(tmp_path.rglob("*")), psutil.Process().children()
        status, printed, errors = run("dispatch", pool, *files, "--out", out, *options)
        assert (status, printed) == (2, ""), errors
        assert set(tmp_path.rglob("*")) == files_before
        assert set(psutil.Process().children()) <= set(children_before)
        return errors.replace(f"{tmp_path}/", "")

    return dispatch


@pytest.mark.parametrize(
    ("method", "changes", "expected"),
    [
        ("pricing", {"devices": TOO_HIGH}, "error: pool/c.json: device 'diesel': baseline_kw breaks a limit"),
        ("pricing", {"id": "dear"}, "pool/c.json: id: 'dear' is also the id of pool/b.json"),
        ("pricing", {"slot_minutes": 30}, "pool/c.json: slot_minutes: is 30, but 15 in pool/a.json"),
        ("central", {"id": "cheap"}, "pool/c.json: id: 'cheap' is also the id of pool/a.json"),
        ("central", {"start": at("01:00")}, "pool/c.json: start: is 2021-03-02T00:00:00+00:00, but"),
        ("central", {"devices": SHORT}, "pool/c.json: baseline_kw: is 2 slots long, but 8"),
    ],
)
def test_a_site_that_does_not_fit_is_named(refused, pool, method, changes, expected):
    write_json(pool / "c.json", genset_site("third", 0.2) | changes)
    assert expected in refused("--method", method)


def test_what_is_no_pool(refused, pool, tmp_path):
    (tmp_path / "empty").mkdir()
    assert "empty: the pool is empty" in refused(pool=tmp_path / "empty")
    assert "nowhere: no such folder" in refused(pool=tmp_path / "nowhere")
    assert "pool/a.json: is a file" in refused(pool=pool / "a.json")


def test_stray_files_are_left_out_and_a_likely_site_is_mentioned(pool, caplog):
    for name in ("._a.json", "prices.csv", "c.json.txt", "D.YAML"):
        (pool / name).touch()
    assert [path.name for path in site_files(pool)] == ["D.YAML", "a.json", "b.json"]
    assert ["c.json.txt" in message for message in caplog.messages] == [True]


def test_a_bad_later_request_stops_the_first_too(refused):
    good = {"id": "a", "power_kw": 1}
    assert "r1.json: power_kw: should be a finite" in refused(requests=[good, {"power_kw": float("nan")}])
    assert "r1.json: id: 'a' is also the id of r0.json" in refused(requests=[good, good | {"power_kw": 2}])
    assert "r1.json: method: central" in refused(requests=[good, {"power_kw": 1, "method": "central"}])


def test_bad_options(refused, tmp_path, monkeypatch):
    assert "did you mean 'pricing'?" in refused("--method", "prizing")
    assert "deadline: should be above 0" in refused("--deadline", "nan")
    assert "cannot write results there" in refused(out=tmp_path / "pool" / "a.json")
    assert "pool: exists and is not a result" in refused(
        requests=[{"id": "pool", "power_kw": 1}], out=tmp_path
    )
    monkeypatch.setenv("TERTIA_DEADLINE_SECONDS", "soon")
    assert "TERTIA_DEADLINE_SECONDS" in refused()


def test_a_taken_port_is_named(run, pool):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        status, _, errors = run("up", pool, "--coordinator-port", 0, "--tso-port", port)
    assert status == 2
    assert f"--tso-port: cannot use port {port}" in errors


def test_requests_get_ids_and_methods_and_a_repeat_is_served_once():
    named = {"id": "request-1", "power_kw": 1, "method": "tightening"}
    given = [{"power_kw": 1}, named, named, {"power_kw": 1}]
    assert [(each.request.id, each.request.method) for each in read_requests(given, None, "pricing")] == [
        ("request-2", "pricing"),
        ("request-1", "tightening"),
        ("request-3", "pricing"),
    ]
    assert {each.request.method for each in read_requests(given, "central", "pricing")} == {"central"}


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.sets(st.text("./\\%2FE😀", min_size=1, max_size=80), max_size=20))
@example({".", "..", "%2E", "a/b", "a%2Fb", MESSAGES, "😀" * 80, "😀" * 79})
def test_ids_become_distinct_harmless_file_names(ids):
    names = {path_name(each) for each in ids}
    assert len(names) == len(ids)
    assert not names & {".", "..", MESSAGES}
    assert all("/" not in name and len(name.encode()) <= 250 for name in names)
