"""Orders through `tertia dispatch`, offered bids called in full, and the paper's day."""

import json
from datetime import timedelta

import pytest

from tertia.commands.sites.generate import write_pool as write_example
from tertia.launcher import System
from tertia_lab.examples.paper import slot_start
from tertia_lab.studies import flexibility
from tertia_shared.market.orders import write_activation
from tertia_shared.market.reserve_bids import read_bids
from tertia_tso.market.orders import merit_order, order_for
from tests.support.market import at, order_xml, statuses, texts, write_pool


def dispatch(run, folder, *orders, method="pricing"):
    options = []
    for number, order in enumerate(orders):
        (file := folder / f"order-{number}.xml").write_bytes(order)
        options += ["--request", file]
    return run("dispatch", write_pool(folder / "pool"), *options, "--method", method, "--out", folder / "out")


@pytest.mark.parametrize("method", ["pricing", "central"])
def test_a_direct_order_is_delivered_from_its_minute_and_only_once(run, tmp_path, method):
    series = ("a", 3.3, 69, 90), ("b", 40, 69, 90)
    orders = (order_xml(*series, id="d/1", type="A40", revision=revision) for revision in (1, 2))
    assert dispatch(run, tmp_path, *orders, method=method)[0] == 3
    folder = tmp_path / "out" / "d%2F1"
    response = (folder / "response.xml").read_bytes()
    assert statuses(response) == {"a": "A07", "b": "A11"}
    assert texts(response, "order_MarketDocument.revisionNumber") == ["2"]
    assert texts((folder / "acknowledgement.xml").read_bytes(), "Reason/code") == ["A01"]
    schedules = [json.loads(file.read_text()) for file in (folder / "schedules").iterdir()]
    assert {each["slot_starts"][5] for each in schedules} == {f"{at(69):%Y-%m-%dT%H:%M:%SZ}"}
    powers = [power_kw for each in schedules for power_kw in each["devices"].values()]
    extra_kw = [sum(slot) - 1000 for slot in zip(*powers, strict=True)]
    assert extra_kw == pytest.approx([0] * 5 + [3300] * 2 + [0] * 10, abs=0.5)
    battery_kw = next(each["devices"]["battery"] for each in schedules if each["id"] == "battery")
    assert battery_kw[5] * 6 / 60 + battery_kw[6] * 15 / 60 == pytest.approx(150, abs=0.5)


def test_an_invalid_order_is_bad_input_and_is_acknowledged_as_such(run, tmp_path):
    status, _, error = dispatch(run, tmp_path, order_xml(("a", 1, 60, 75), type="A37"))
    assert (status, "order-0.xml: type: is 'A37'" in error) == (2, True)
    refusal = (tmp_path / "out" / "order-1" / "acknowledgement.xml").read_bytes()
    assert texts(refusal, "Reason/code") == ["A02"]


def test_offered_bids_are_fulfilled_at_their_full_size(run, tmp_path):
    write_example("microgrids", 3, 7, pool := tmp_path / "pool")
    with System(pool, environment={"TERTIA_RATE_PER_SECOND": "0"}) as system:

        def offered(first_slot, slots, **options):
            window = {
                "start": slot_start(first_slot).isoformat(),
                "end": slot_start(first_slot + slots).isoformat(),
            }
            asked = window | {"document": "7.4", "points": 4, **options}
            return system.coordinator_api.get("/v1/offers", params=asked, timeout=None).content

        def call_in_full(document, direction, minute=None):
            received, quarters = read_bids(document), 0
            for start in sorted({each.bid.start for each in received.bids}):
                called = merit_order([each for each in received.bids if each.bid.start == start], direction)
                order = write_activation(order_for(received, called, minute))
                result = system.tso_api.post("/v1/requests?wait=true", content=order, timeout=None).json()
                assert result["status"] == "fulfilled", result["reason"]
                assert abs(result["requested_kw"][0]) == 1000 * sum(each.bid.quantity_mw for each in called)
                quarters += 1
            return quarters

        assert call_in_full(offered(76, 3), "up") == 3
        assert call_in_full(offered(80, 2), "down") == 2
        assert call_in_full(offered(84, 1, direct=True), "up", minute=9) == 1
        (bids := tmp_path / "bids.xml").write_bytes(offered(90, 2))
        status, out, _ = run("play", "--bids", bids, "--url", system.tso_url, "--json")
        assert (status, len(json.loads(out))) == (0, 2)
        clock = system.tso_api.get("/v1/clock").json()["now"]
        assert clock == f"{slot_start(91) - timedelta(hours=1, minutes=7.5):%Y-%m-%dT%H:%M:%SZ}"


def test_the_papers_day_is_as_cheap_as_central_and_keeps_its_reserve(run, tmp_path, monkeypatch):
    monkeypatch.setattr(flexibility, "SAMPLES", 3)
    monkeypatch.setattr(flexibility, "CHARTED_SITES", 1)
    monkeypatch.setenv("TERTIA_FLEXIBILITY_POINTS", "3")  # so that the command's own setting is undone
    status, out, _ = run("flexibility", "--out", tmp_path, "--points", 3, "--json")
    rows = json.loads(out)
    assert (status, [row["id"] for row in rows]) == (0, ["up-0400", "down-1600"])
    for row in rows:
        assert abs(row["gap_percent"]) < 0.1
        assert min(row["least_up_reserve_kw"], row["least_down_reserve_kw"]) > 999.99
    assert all(
        (tmp_path / chart).read_bytes().startswith(b"\x89PNG") for chart in ("functions.png", "day.png")
    )
