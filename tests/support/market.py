"""Small pools and activation orders for the market's tests."""

import json
from datetime import UTC, datetime, timedelta
from functools import cache

from lxml import etree

from tertia_agent.site.schema import Site
from tertia_shared.market.offers import Bid
from tests.support.reference import SHARED

START = datetime(2021, 3, 2, tzinfo=UTC)
SLOTS = 16
MFRR = SHARED / "data" / "mfrr"


def at(minutes):
    return START + timedelta(minutes=minutes)


def site_document(id, *devices, **fields):
    return {"id": id, "start": START.isoformat(), "devices": list(devices), **fields}


def site(id, *devices, **fields):
    return Site.model_validate(site_document(id, *devices, **fields))


def generator(max_kw, baseline_kw, cost_eur_per_kwh, **fields):
    limits = {"max_kw": max_kw, "cost_eur_per_kwh": cost_eur_per_kwh}
    return {"type": "generator", "baseline_kw": [baseline_kw] * SLOTS, **limits, **fields}


def order_xml(*series, id="order-1", created=50, type="A39", revision=1, version="6:2"):
    """Each series is (bid id, signed MW, start minute, end minute)."""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<Activation_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-7:activationdocument:{version}">
  <mRID>document-{revision}</mRID>
  <revisionNumber>1</revisionNumber>
  <type>{type}</type>
  <process.processType>A47</process.processType>
  <sender_MarketParticipant.mRID codingScheme="A01">THE-TSO</sender_MarketParticipant.mRID>
  <sender_MarketParticipant.marketRole.type>A04</sender_MarketParticipant.marketRole.type>
  <receiver_MarketParticipant.mRID codingScheme="A10">123456</receiver_MarketParticipant.mRID>
  <receiver_MarketParticipant.marketRole.type>A46</receiver_MarketParticipant.marketRole.type>
  <createdDateTime>{at(created):%Y-%m-%dT%H:%M:%SZ}</createdDateTime>
  <activation_Time_Period.timeInterval>{_interval(0, 240)}</activation_Time_Period.timeInterval>
  <order_MarketDocument.mRID>{id}</order_MarketDocument.mRID>
  <order_MarketDocument.revisionNumber>{revision}</order_MarketDocument.revisionNumber>
  {"".join(_series(*each) for each in series)}
</Activation_MarketDocument>""".encode()


def _interval(start, end):
    return f"<start>{at(start):%Y-%m-%dT%H:%MZ}</start><end>{at(end):%Y-%m-%dT%H:%MZ}</end>"


def _series(bid, power_mw, start, end):
    return f"""<TimeSeries>
    <mRID>{bid}</mRID>
    <resourceProvider_MarketParticipant.mRID codingScheme="A10">12</resourceProvider_MarketParticipant.mRID>
    <businessType>A97</businessType>
    <acquiring_Domain.mRID codingScheme="A01">MARKET</acquiring_Domain.mRID>
    <connecting_Domain.mRID codingScheme="A01">ZONE</connecting_Domain.mRID>
    <measurement_Unit.name>MAW</measurement_Unit.name>
    <flowDirection.direction>{"A01" if power_mw > 0 else "A02"}</flowDirection.direction>
    <marketObjectStatus.status>A10</marketObjectStatus.status>
    <registeredResource.mRID codingScheme="NFI">POOL</registeredResource.mRID>
    <Period>
      <timeInterval>{_interval(start, end)}</timeInterval>
      <resolution>PT{end - start}M</resolution>
      <Point><position>1</position><quantity>{abs(power_mw)}</quantity></Point>
    </Period>
  </TimeSeries>"""


def texts(document, path):
    """The text of every element at a path such as `TimeSeries/Reason/code`."""
    steps = "/".join(f"{{*}}{name}" for name in path.split("/"))
    return [element.text for element in etree.fromstring(document).iterfind(steps)]


def statuses(response):
    bids = texts(response, "TimeSeries/mRID")
    return dict(zip(bids, texts(response, "TimeSeries/marketObjectStatus.status"), strict=True))


def assert_valid(document):
    """Against the official schema of the document's own namespace. For `reference` tests."""
    root = etree.fromstring(document)
    *_, kind, major, minor = etree.QName(root).namespace.split(":")
    _schema(kind.replace("acknowledgementdocument", "acknowledgement"), major, minor).assertValid(root)


@cache
def _schema(kind, major, minor):
    [path] = (MFRR / "xsd").glob(f"iec62325-*-{kind}_v{major}_{minor}.xsd")
    return etree.XMLSchema(etree.parse(path))


def write_pool(folder):
    """Together they can hold 3.6 MW up and 1.5 MW down for a quarter hour, not counting `private`."""
    battery = {"type": "battery", "max_kwh": 300, "initial_kwh": 150, "baseline_kw": [0] * SLOTS}
    battery |= {
        "max_charge_kw": 500,
        "max_discharge_kw": 600,
        "charge_efficiency": 1,
        "discharge_efficiency": 1,
    }
    folder.mkdir()
    for document in (
        site_document("cheap", generator(2000, 1000, 0.05)),
        site_document("dear", generator(2000, 0, 0.2)),
        site_document("battery", battery),
        site_document("private", generator(100, 0, 0.5), disclose_costs=False),
    ):
        (folder / f"{document['id']}.json").write_text(json.dumps(document))
    return folder


def write_market(folder, **prices):
    """A market file. Each keyword, such as `day_ahead` or `up`, has a price for each quarter from `START`."""
    rows = enumerate(zip(*prices.values(), strict=True))
    lines = [f"{at(15 * slot).isoformat()},{','.join(map(str, row))}" for slot, row in rows]
    (folder / "prices.csv").write_text("\n".join([f"time,{','.join(prices)}", *lines]))
    named = {f"{name}_eur_per_mwh": {"file": "prices.csv", "column": name} for name in prices}
    (folder / "market.json").write_text(json.dumps(named))
    return folder / "market.json"


def bid(minute, quantity_mw=2, price=50.0, direction="up", **fields):
    sizes = {"quantity_mw": quantity_mw, "minimum_mw": 1}
    return Bid(start=at(minute), direction=direction, price_eur_per_mwh=price, **sizes | fields)
