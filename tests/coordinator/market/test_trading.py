"""The bid book and the TSO simulator's market in one real system. The tests follow each other in time."""

import json
import re

import pytest

from benchmarks import market as benchmark
from tertia.launcher import System
from tertia_shared.market.reserve_bids import Parties, write_bids
from tests.support.market import at, bid, generator, order_xml, site_document, statuses, texts, write_market

XML = {"Accept": "application/xml"}


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trading")
    (pool := folder / "pool").mkdir()
    for document in (
        site_document("cheap", generator(3000, 1000, 0.15), tariff={"buy_eur_per_kwh": 0.1}),
        site_document("dear", generator(1000, 0, 20.0), tariff={"buy_eur_per_kwh": 0.1}),
    ):
        (pool / f"{document['id']}.json").write_text(json.dumps(document))
    prices = write_market(folder, day_ahead=[100] * 16, up=[100] * 5 + [160] + [100] * 10, down=[100] * 16)
    settings = {"BID_BOOK": "true", "MARKET_FILE": prices, "BID_MARGIN_EUR_PER_MWH": 5, "RATE_PER_SECOND": 0}
    environment = {f"TERTIA_{name}": str(value) for name, value in settings.items()}
    with System(pool, agents_per_host=2, environment=environment) as running:
        yield running


def move(system, minute):
    system.tso_api.put("/v1/clock", json={"now": at(minute).isoformat()}, timeout=None).raise_for_status()


def booked(system, minute, direction="up"):
    window = {"start": at(minute).isoformat(), "end": at(minute + 15).isoformat()}
    bids = system.coordinator_api.get("/v1/bids", params=window).json()["bids"]
    return [each for each in bids if each["direction"] == direction]


def extra_kw(system, minute):
    plan = system.plan("cheap")
    return plan.devices["generator"][plan.grid.slot_at(at(minute))] - 1000


def post(system, order, **options):
    return system.tso_api.post("/v1/requests", content=order, params={"wait": True}, timeout=None, **options)


def test_the_book_bids_the_cost_and_the_margin_within_the_cap(system):
    move(system, 1)
    [up], [down] = booked(system, 60), booked(system, 60, "down")
    assert [(each["quantity_mw"], each["price_eur_per_mwh"]) for each in (up, down)] == [(2, 155), (1, 145)]
    offer = system.coordinator_api.get("/v1/offers", params={"bids": True}, timeout=None).json()
    assert offer["start"] == up["start"]
    assert offer["bids"][0] == {field: up[field] for field in offer["bids"][0]}
    assert len(offer["bids"]) == 8


def test_the_operator_withdraws_and_pauses(system):
    api, [wanted] = system.coordinator_api, booked(system, 90)
    assert api.delete(f"/v1/bids/{wanted['id']}").status_code == 200
    assert api.patch("/v1/bids", json={"paused": True}).json()["paused"]
    move(system, 16)
    assert ([each["state"] for each in booked(system, 90)], booked(system, 120)) == (["withdrawn"], [])
    assert api.delete(f"/v1/bids/{booked(system, 60)[0]['id']}").status_code == 409
    assert api.delete("/v1/bids/unknown").status_code == 404
    assert api.patch("/v1/bids", json={"paused": "perhaps"}).status_code == 422
    api.patch("/v1/bids", json={"paused": False})
    move(system, 26)
    assert [each["quantity_mw"] for each in booked(system, 120)] == [2]


def test_the_simulator_calls_by_the_prices_as_the_clock_passes(system):
    move(system, 100)
    [called], seen = booked(system, 75), system.tso_api.get("/v1/bids").json()
    result = system.tso_api.get(f"/v1/requests/{called['request']}").json()
    assert (called["state"], result["status"], result["incidents"]) == ("ordered", "fulfilled", [])
    assert [extra_kw(system, minute) for minute in (60, 75, 90)] == pytest.approx([0, 2000, 0], abs=0.01)
    assert (seen["documents_rejected"], seen["bids_called"], seen["bids_activated"]) == (0, 1, 1)
    assert (seen["heartbeats"], seen["heartbeats_missed"]) == (20, 0)


@pytest.mark.parametrize("period", [rb"\g<0>", b""], ids=["any quantity", "no period"])
def test_a_heartbeat_is_answered_and_dispatches_nothing(system, period):
    order = order_xml(("ACTIVATION_HEARTBEAT", 0, 120, 135), id=f"beat-{len(period)}", created=200)
    before = system.coordinator_api.get("/v1/activations").json()["count"]
    answer = post(system, re.sub(rb"(?s)<Period>.*</Period>", period, order), headers=XML)
    assert statuses(answer.content) == {"ACTIVATION_HEARTBEAT": "A07"}
    assert system.coordinator_api.get("/v1/activations").json()["count"] == before
    assert system.tso_api.get("/v1/clock").json()["now"] == "2021-03-02T01:40:00Z"


def test_a_deactivation_ends_one_bid_of_an_order_that_was_never_bid(system):
    def order(end, revision):
        series = ("a", 1, 107, end), ("b", 0.5, 107, 135)
        return order_xml(*series, id="direct", type="A40", created=100 + 2 * revision, revision=revision)

    first = post(system, order(135, 1)).json()
    assert [(each["cause"], "not in the book" in each["detail"]) for each in first["incidents"]] == [
        ("not_as_bid", True)
    ] * 2
    answer = post(system, order(113, 2), headers=XML).content
    assert statuses(answer) == {"a": "A07", "b": "A07"}
    assert texts(answer, "order_MarketDocument.revisionNumber") == ["2"]
    assert system.tso_api.get("/v1/requests/direct/response").content == answer
    amended = post(system, order(113, 2)).json()
    assert (amended["id"], amended["status"], amended["revision"]) == ("direct", "fulfilled", 1)
    assert amended["requested_kw"] == [1500, 500, 500]
    assert amended["delivered_kw"] == pytest.approx([1500, 500, 500], abs=0.01)
    assert [each["cause"] for each in amended["incidents"][2:]] == ["deactivated"]
    assert [extra_kw(system, minute) for minute in (110, 114, 125)] == pytest.approx(
        [1500, 500, 500], abs=0.01
    )
    assert post(system, order(150, 3)).status_code == 409


def test_a_users_document_is_judged_by_the_same_rules(system):
    other = Parties(resource="OTHER")
    late = system.tso_api.post("/v1/bids", content=write_bids([bid(120)], other, at(100), "7.4"))
    assert (late.status_code, "the gate closed" in late.json()["detail"]) == (422, True)
    timely = system.tso_api.post("/v1/bids", content=write_bids([bid(210)], other, at(100), "7.2"))
    assert texts(timely.content, "Reason/code") == ["A01"]


def test_the_terms_of_an_order_come_from_the_query(system):
    order = order_xml(("a", 0.1, 150, 165), id="terms", created=104)
    terms = {"allow_rebound": True, "one_way": True, "aim": "cheapest", "ramp_minutes": 0}
    answer = system.tso_api.post("/v1/requests", content=order, params={"wait": True, **terms}, timeout=None)
    assert {name: answer.json()["request"][name] for name in terms} == terms
    assert system.tso_api.post("/v1/requests?one_way=true", json={"power_kw": 1}).status_code == 422


def test_bids_across_midnight_are_two_documents(run, tmp_path):
    (pool := tmp_path / "pool").mkdir()
    document = site_document("a", generator(2000, 0, 0.15), tariff={"buy_eur_per_kwh": 0.1})
    (pool / "a.json").write_text(json.dumps(document | {"start": at(21 * 60).isoformat()}))
    window = "--start", at(22 * 60 + 45).isoformat(), "--end", at(23 * 60 + 15).isoformat()
    assert run("offers", pool, *window, "--bids", tmp_path / "bids.xml")[0] == 0
    first, second = ((tmp_path / name).read_bytes() for name in ("bids.xml", "bids-2021-03-03.xml"))
    assert texts(first, "reserveBid_Period.timeInterval/end") == ["2021-03-02T23:00Z"]
    assert texts(second, "reserveBid_Period.timeInterval/start") == ["2021-03-02T23:00Z"]
    assert texts(first, "Bid_TimeSeries/Period/Point/energy_Price.amount") == ["150.00"]


def test_a_dispatch_takes_heartbeats_and_deactivations_with_their_rebound(run, tmp_path):
    (pool := tmp_path / "pool").mkdir()
    battery = {"type": "battery", "max_kwh": 900, "initial_kwh": 900, "min_final_kwh": 900}
    battery |= {"max_charge_kw": 1000, "max_discharge_kw": 1000, "baseline_kw": [0] * 16}
    (pool / "a.json").write_text(json.dumps(site_document("a", battery, tariff={"buy_eur_per_kwh": 0.1})))
    orders = {
        "beat": order_xml(("ACTIVATION_HEARTBEAT", 1, 60, 75), id="beat", created=200),
        "order": order_xml(("a", 1, 60, 90)),
        "end": order_xml(("a", 1, 60, 69), created=62, revision=2),
    }
    for name, order in orders.items():
        (tmp_path / f"{name}.xml").write_bytes(order)
    files = [word for name in orders for word in ("--request", tmp_path / f"{name}.xml")]
    assert run("dispatch", pool, *files, "--allow-rebound", "--out", tmp_path / "out")[0] == 0
    assert statuses((tmp_path / "out/beat/response.xml").read_bytes()) == {"ACTIVATION_HEARTBEAT": "A07"}
    [ended] = (tmp_path / "out").glob("order-1*[0-9a-f][0-9a-f][0-9a-f]")
    assert statuses((ended / "response.xml").read_bytes()) == {"a": "A07"}
    power_kw = json.loads((ended / "schedules/a.json").read_text())["devices"]["battery"]
    assert power_kw[4:7] == pytest.approx([1000, 0, 0], abs=0.01)
    assert sum(power_kw[7:]) / 4 == pytest.approx(-150 / 0.95**2, abs=0.1)


@pytest.mark.parametrize(
    ("kind", "sites", "hours"),
    [
        ("street", 4, 3),
        pytest.param("street", 10, 8, marks=pytest.mark.slow),
        pytest.param("microgrids", 4, 4, marks=pytest.mark.slow),
    ],
)
def test_no_document_is_rejected_and_the_called_bids_are_activated(kind, sites, hours):
    small = (
        {"TERTIA_MIN_BID_MW": "0.001", "TERTIA_CALL_SHARE": "0.8"} if (kind, sites) == ("street", 4) else {}
    )
    with benchmark.bidding(kind, sites, 1, small, plants=False) as stage:
        report = benchmark.play(*stage, hours)
    assert (report["documents_rejected"], report["orders_not_as_bid"]) == (0, 0)
    assert report["bids_called"] >= hours
    assert report["activated_percent"] >= 99
