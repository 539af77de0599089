"""Reading orders, and writing acknowledgements, responses and bids."""

import re
from datetime import UTC, datetime
from itertools import pairwise

import pytest

from tertia_shared.market.cim import XmlError, is_xml
from tertia_shared.market.offers import Bid
from tertia_shared.market.orders import read_order, write_activation
from tertia_shared.market.replies import acknowledgement, response
from tertia_shared.market.reserve_bids import Parties, read_bids, with_ids, write_bids
from tertia_shared.protocol.ordered_bids import BidOutcome
from tertia_shared.protocol.request import Result
from tertia_tso.market.orders import random_orders
from tests.support.market import MFRR, START, assert_valid, at, order_xml, statuses, texts
from tests.support.reference import reference

ORDER = order_xml(("a", 1.5, 60, 75), ("b", -0.25, 60, 75))
BIDS = [
    Bid(start=at(minute), direction=way, quantity_mw=mw, minimum_mw=1, price_eur_per_mwh=price, direct=True)
    for minute in range(60, 240, 15)
    for way, mw, price in [("up", 2, 50.5), ("up", 1, 80), ("down", 3, -4.25)]
]
ENTITY = b'<!DOCTYPE x [<!ENTITY e "expanded">]><Activation'
BROKEN = {
    "not well-formed": ORDER[:-30],
    "holds a Other": b"<Other/>",
    "xmlns": ORDER.replace(b":6:2", b":9:0"),
    "DOCTYPE": ORDER.replace(b"<Activation", ENTITY, 1).replace(b"document-1", b"&e;"),
    "type: is 'A41'": ORDER.replace(b"A39", b"A41"),
    "TimeSeries: is missing": order_xml(),
    "ordered twice": order_xml(("a", 1, 60, 75), ("a", 1, 60, 75)),
    "quantity: is -1.5": ORDER.replace(b">1.5<", b">-1.5<"),
    "quantity: is '1,5'": ORDER.replace(b">1.5<", b">1,5<"),
    "quantity: is 'NaN'": ORDER.replace(b">1.5<", b">NaN<"),
    "are they in kW": ORDER.replace(b">1.5<", b">150000<"),
    "measurement_Unit.name": ORDER.replace(b"MAW", b"KWT"),
    "flowDirection.direction": ORDER.replace(b">A02<", b">A03<"),
    "marketObjectStatus.status": ORDER.replace(b">A10<", b">A07<"),
    "positions 1 to 3": ORDER.replace(b"PT15M", b"PT5M"),
    "resolution": ORDER.replace(b"PT15M", b"PT0M"),
    "later than start": order_xml(("a", 1, 75, 60)),
    "createdDateTime": ORDER.replace(b"00:50:00Z", b"00:50:00"),
    "codingScheme": ORDER.replace(b'"A01">THE-TSO', b'"XYZ">THE-TSO'),
    "order_MarketDocument.mRID: is missing": ORDER.replace(b"order_MarketDocument.mRID", b"other"),
    "the limit is 60": ORDER.replace(b"order-1", b"x" * 61),
    "the limit is 100": order_xml(*((f"bid-{number}", 1, 60, 75) for number in range(101))),
}


def result_of(order, *outcomes, status="partial"):
    bids = [BidOutcome(id=id, status=status, reason=reason) for id, status, reason in outcomes]
    fields = {"requested_kw": [], "delivered_kw": [], "seconds": 3.2, "reason": "the window is in the past"}
    return Result(id=read_order(order).order, method="pricing", status=status, bids=bids or None, **fields)


def test_an_order_is_a_request_for_the_sum_of_its_series():
    request = read_order(ORDER).request()
    assert (request.id, request.issued_at, request.start, request.end) == ("order-1", at(50), at(60), at(75))
    assert request.power_kw == 1250
    assert [bid.periods[0].power_kw for bid in request.bids] == [1500, -250]


def test_points_follow_their_positions():
    first = b"<Point><position>1</position><quantity>2</quantity></Point>"
    order = order_xml(("a", 2, 60, 90)).replace(b"PT30M", b"PT15M")
    order = order.replace(first, first.replace(b">2<", b">3<").replace(b">1<", b">2<") + first)
    [bid] = read_order(order).request().bids
    assert [(each.start, each.power_kw) for each in bid.periods] == [(at(60), 2000), (at(75), 3000)]


@pytest.mark.parametrize(
    "saved",
    [
        b"\xef\xbb\xbf" + ORDER.replace(b"\n", b"\r\n"),
        b"\n  " + ORDER,
        ORDER.decode().encode("utf-16"),
        ORDER.replace(b"UTF-8", b"ISO-8859-1").replace(b"<type>", b"<!-- \xe5 --><type>"),
        ORDER.replace(b">1.5<", b">\n 1.<!-- MW -->500 <"),
        ORDER.replace(b"</", b"@")
        .replace(b"\n<", b"\n<c:")
        .replace(b" <", b" <c:")
        .replace(b"><", b"><c:")
        .replace(b"@", b"</c:")
        .replace(b"xmlns=", b"xmlns:c="),
    ],
    ids=["windows", "indented", "utf-16", "latin-1", "comment", "prefixed"],
)
def test_an_order_reads_the_same_however_it_was_saved(saved):
    assert is_xml(saved)
    assert read_order(saved) == read_order(ORDER)


@pytest.mark.parametrize("cause", BROKEN)
def test_an_invalid_order_is_refused_with_its_cause(cause):
    with pytest.raises(XmlError, match=cause) as error:
        read_order(BROKEN[cause])
    refusal = acknowledgement(BROKEN[cause], str(error.value))
    assert texts(refusal, "Reason/code") == ["A02"]
    assert cause in texts(refusal, "Reason/text")[0]
    assert b">expanded<" not in refusal


def test_an_external_entity_is_not_read(tmp_path):
    (secret := tmp_path / "secret").write_text("top-secret")
    doctype = f'<!DOCTYPE x [<!ENTITY e SYSTEM "{secret.as_uri()}">]><Activation'.encode()
    order = ORDER.replace(b"<Activation", doctype, 1).replace(b"document-1", b"&e;")
    with pytest.raises(XmlError, match="DOCTYPE") as error:
        read_order(order)
    assert b"top-secret" not in acknowledgement(order, str(error.value))


def test_the_replies_swap_the_parties_and_keep_their_schemes():
    answer = response(ORDER, result_of(ORDER, ("a", "activated", None), ("b", "unavailable", "too <much>")))
    for reply in (answer, acknowledgement(ORDER)):
        assert b'<sender_MarketParticipant.mRID codingScheme="A10">123456<' in reply
        assert b'<receiver_MarketParticipant.mRID codingScheme="A01">THE-TSO<' in reply
        assert texts(reply, "mRID") != ["document-1"]
    assert texts(acknowledgement(ORDER), "received_MarketDocument.mRID") == ["document-1"]
    assert (texts(answer, "type"), texts(answer, "order_MarketDocument.mRID")) == (["A41"], ["order-1"])
    assert statuses(answer) == {"a": "A07", "b": "A11"}
    assert texts(answer, "TimeSeries/Reason/code") == ["B59"]
    assert texts(answer, "TimeSeries/Reason/text") == ["too <much>"]
    assert texts(answer, "TimeSeries/Period/Point/quantity") == ["1.5", "0.25"]


def test_a_rejected_order_has_every_bid_unavailable():
    answer = response(ORDER, result_of(ORDER, status="rejected"))
    assert statuses(answer) == {"a": "A11", "b": "A11"}
    assert texts(answer, "TimeSeries/Reason/text") == ["the window is in the past"] * 2


@pytest.mark.parametrize("version", ["7.2", "7.4"])
def test_bids_survive_the_document(version):
    parties = Parties(provider="A10:7000000000001")
    document = write_bids(BIDS, parties, START, version)
    received = read_bids(document)
    assert [each.bid for each in received.bids] == with_ids(BIDS, parties)
    assert (received.provider.id.scheme, len({each.id for each in received.bids})) == ("A10", len(BIDS))
    multipart = texts(document, "Bid_TimeSeries/multipartBidIdentification")
    assert (len(multipart), len(set(multipart))) == (24, 12)


def simulated_orders():
    return random_orders(read_bids(write_bids(BIDS, Parties(), START, "7.4")), at(70), seed=1, count=9)


def test_the_simulator_calls_bids_in_merit_order_and_in_time():
    orders = simulated_orders()
    assert {order.type for order in orders} == {"A39", "A40"}
    last_end = {True: at(75), False: at(75)}
    for order in orders:
        request = read_order(write_activation(order)).request()
        assert request.power_kw in (2000, 3000, -3000)
        assert request.issued_at < request.start
        assert last_end[request.power_kw > 0] <= request.start
        assert (request.start.minute % 15 != 0) == (order.type == "A40")
        last_end[request.power_kw > 0] = request.end


def test_without_a_technical_link_the_simulator_calls_the_same_power_twice():
    up = [bid for bid in BIDS if bid.direction == "up"]
    unlinked = re.sub(
        rb"<linkedBids.*</linkedBidsIdentification>", b"", write_bids(up, Parties(), START, "7.4")
    )
    requests = [order.request() for order in random_orders(read_bids(unlinked), at(0), seed=1, count=12)]
    assert any(one.end > other.start for one, other in pairwise(requests))


@reference
@pytest.mark.parametrize(
    ("name", "id", "power_kw", "times"),
    [
        ("Direct", "vRPUllMkQFemNLJ6LDQs1A", [10_000], "2022-02-04 13:14:13 13:24 13:45"),
        ("Scheduled", "CvhxHJDmSiOGXH0m4OISfA", [15_000, 57_000], "2021-11-22 22:37:38 22:45 23:00"),
    ],
)
def test_statnetts_orders_are_read_and_answered(name, id, power_kw, times):
    order = (MFRR / "statnett" / f"SN_Activation_MarketDocument_{name}_Request.xml").read_bytes()
    request = read_order(order).request()
    day, *clock = times.split()
    expected = [datetime.fromisoformat(f"{day} {time}").replace(tzinfo=UTC) for time in clock]
    assert (request.id, request.power_kw) == (id, sum(power_kw))
    assert [request.issued_at, request.start, request.end] == expected
    assert [bid.periods[0].power_kw for bid in request.bids] == power_kw
    answer = response(order, result_of(order, *((bid.id, "activated", None) for bid in request.bids)))
    assert list(statuses(answer).values()) == ["A07"] * len(power_kw)
    for document in (answer, acknowledgement(order), response(order, result_of(order, status="rejected"))):
        assert_valid(document)


@reference
def test_statnetts_bids_are_read():
    files = list((MFRR / "statnett").glob("*ReserveBid*"))
    assert len(files) > 5
    assert all(read_bids(file.read_bytes()).bids for file in files)


@reference
def test_all_that_is_written_is_valid():
    for version in ("7.2", "7.4"):
        assert_valid(write_bids(BIDS, Parties(resource="NNO:POOL"), START, version))
    for order in simulated_orders():
        assert_valid(write_activation(order))
    for version in ("6:1", "6:2", "6:3"):
        order = order_xml(("a", 1, 60, 75), version=version)
        assert_valid(response(order, result_of(order, ("a", "failed", "\x00" + "long " * 200))))
    for broken in (*BROKEN.values(), b"", b"\xff\x00"):
        assert_valid(acknowledgement(broken, "a cause"))
