"""The terms of orders and requests, through `tertia dispatch`."""

import json

import pytest

import tertia
from tests.support.checker import review
from tests.support.command import read_json, write_json
from tests.support.market import at, order_xml, write_pool


@pytest.mark.parametrize("method", ["central", "pricing"])
def test_options_and_settings_give_the_terms_of_orders_only(run, tmp_path, monkeypatch, method):
    monkeypatch.setenv("TERTIA_ONE_WAY", "true")
    monkeypatch.setenv("TERTIA_ALLOW_REBOUND", "true")
    (order := tmp_path / "order.xml").write_bytes(order_xml(("a", 1, 60, 75)))
    plain = write_json(tmp_path / "plain.json", {"id": "plain", "power_kw": 10})
    options = ["--no-allow-rebound", "--ramp-minutes", "5", "--method", method, "--out", tmp_path / "out"]

    assert (
        run("dispatch", write_pool(tmp_path / "pool"), "--request", order, "--request", plain, *options)[0]
        == 0
    )

    results = [read_json(tmp_path / "out" / name / "result.json") for name in ("order-1", "plain")]
    assert [
        [each["request"][term] for term in ("allow_rebound", "one_way", "aim", "ramp_minutes")]
        for each in results
    ] == [[False, True, "centre", 5], [False, False, "cheapest", 0]]
    assert results[0]["delivered_kw"] == pytest.approx([1000], abs=0.01)


@pytest.mark.parametrize(
    ("fields", "terms", "cause"),
    [
        ({}, {"aim": "center"}, "aim"),
        ({}, {"ramp_minutes": float("nan")}, "ramp_minutes"),
        ({"order_terms": {"one_way": True}}, {}, "only an activation order"),
    ],
)
def test_bad_terms_are_refused_before_anything_starts(tmp_path, fields, terms, cause):
    with pytest.raises(tertia.InputError, match=cause):
        tertia.dispatch(tmp_path, {"power_kw": 1, **fields}, **terms)


def test_the_checker_finds_each_broken_term(tmp_path):
    limits = {"min_kw": 0, "max_kw": 100, "min_up_minutes": 0, "min_down_minutes": 0}
    devices = {
        "cheap": {"type": "generator", "cost_eur_per_kwh": 0.1, "baseline_kw": [0] * 8} | limits,
        "dear": {"type": "generator", "cost_eur_per_kwh": 0.3, "baseline_kw": [50] * 8} | limits,
    }
    (pool := tmp_path / "pool").mkdir()
    for name, device in devices.items():
        fields = {"id": name, "start": at(0).isoformat(), "slot_minutes": 15}
        (pool / f"{name}.json").write_text(json.dumps(fields | {"devices": [device | {"name": "unit"}]}))
    times = {"issued_at": at(0).isoformat(), "start": at(45).isoformat(), "end": at(60).isoformat()}
    free = times | {
        "id": "up",
        "power_kw": 20,
        "tolerance": 0.05,
        "price_eur_per_mwh": 0,
        "allow_rebound": True,
    }
    strict = free | {"one_way": True, "ramp_minutes": 10, "aim": "centre"}
    for name, request in (("free", free), ("strict", strict)):
        tertia.dispatch(pool, request, out=tmp_path / name, method="central")

    assert review(pool, tmp_path / "free", [free])[0].faults == []
    assert review(pool, tmp_path / "strict", [strict])[0].faults == []
    assert review(pool, tmp_path / "free", [strict])[0].faults == [
        "dear: rebound during a ramp in slot 2",
        "dear: against the request in slot 3",
    ]
