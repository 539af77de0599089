"""From readings to money, with no broker."""

import csv
import io

import numpy as np
import pytest

from tertia_coordinator.delivery.meter_store import MeterStore
from tertia_coordinator.requests.ramps import ramp_weights
from tertia_coordinator.settlement.agreements import AgreedSchedules
from tertia_coordinator.settlement.payments import Calculation, apportion
from tertia_coordinator.settlement.quantities import energies
from tertia_coordinator.settlement.statements import ActivationLine, PoolTotal, Statement, as_csv
from tertia_coordinator.state.baseline import Baseline
from tertia_coordinator.state.commitment import Commitment
from tertia_shared.protocol.ordered_bids import BidOutcome, OrderedBid, OrderedPeriod
from tertia_shared.protocol.request import Request, Result
from tests.support.delivery import minute
from tests.support.settlement import FixedPrices, assert_adds_up, cents

ZERO = int(minute(0).timestamp() / 60)
PLAN_KW = 7.0


def bid(id, power_kw, start):
    return OrderedBid(
        id=id, periods=[OrderedPeriod(start=minute(start), end=minute(start + 15), power_kw=power_kw)]
    )


def quarter(shares_kw, start=15, ramp=0, id="up", order=True, earlier=(), price=0.0):
    """A commitment of one quarter hour. Every site plans to export `PLAN_KW`."""
    power_kw, times = sum(shares_kw.values()), {"start": minute(start), "end": minute(start + 15)}
    bids = [bid("b", power_kw, start)] if order else None
    result = Result(
        id=id,
        method="pricing",
        status="fulfilled",
        requested_kw=[power_kw],
        delivered_kw=[power_kw],
        seconds=0,
        request=Request(power_kw=power_kw, ramp_minutes=ramp, bids=bids, **times),
        bids=[BidOutcome(id="b", status="activated")] if order else None,
        **times,
    )
    edges = ZERO + start + np.array([-15.0, 0, 15, 30] if ramp else [0.0, 15])
    promised = np.zeros((len(shares_kw), len(edges) - 1))
    for each in earlier:
        is_its = edges[:-1] == each.result.start.timestamp() / 60
        promised += np.outer([each.shares_kw.get(site, [0])[0] for site in shares_kw], is_its)
    return Commitment(
        result,
        *(np.array([float(each)]) for each in (power_kw, price, power_kw)),
        shares_kw={site: np.array([float(kw)]) for site, kw in shares_kw.items()},
        baseline=Baseline(edges, tuple(shares_kw), PLAN_KW + promised, promised),
    )


def agreed(commitment, bounds_eur, price=50.0):
    edges, shares = commitment.result.start.timestamp() / 60 + np.array([0, 15]), commitment.shares_kw
    prices = None if price is None else np.array([price])
    return AgreedSchedules(
        1, edges, tuple(shares), np.array([*shares.values()]), np.array(bounds_eur, float), prices
    )


def meters_with(folder, changes_kw, first=15):
    """By site, the change in each minute. None was not read."""
    meters = MeterStore(folder)
    for site, series in changes_kw.items():
        for index, kw in enumerate(series):
            if kw is not None:
                meters.add(site, ZERO + first + index, PLAN_KW + kw, 1.0)
    return meters


def settle(commitment, agreements, meters, prices, overlapping=None, share=0.5):
    delivered = energies(commitment, overlapping or [commitment], agreements, meters)
    return Calculation(commitment.result, delivered, prices).statement(share, 0, minute(90))


def fields(line, *names):
    return [getattr(line, name) for name in names]


POOL = "revenue_eur", "imbalance_eur", "compensation_eur", "pay_eur", "surplus_eur"
SITE = "metered_kwh", "energy_eur", "floor_eur", "top_up_eur", "share_eur", "pay_eur", "proof"


@pytest.fixture
def example(tmp_path):
    """The example of docs/settlement.md."""
    up = quarter({"mill": 800, "genset": 400, "home": 0})
    meters = meters_with(tmp_path, {"mill": [800] * 15, "genset": [320] * 15, "home": [-16] * 15})
    return up, [agreed(up, [8, 15, 0])], meters


def test_a_statement_worked_out_by_hand(example):
    statement = settle(*example, FixedPrices())
    assert fields(statement, "status", "up_kwh", "metered_kwh", "imbalance_kwh") == ["final", 300, 276, 24]
    assert fields(statement, *POOL) == [60.00, 6.00, 22.08, 26.96, 4.96]
    assert [fields(site, *SITE) for site in statement.sites] == [
        [200, 10.00, 8.00, 0.00, 3.54, 13.54, "proven"],
        [80, 4.00, 12.00, 8.00, 1.42, 13.42, "off_schedule"],
        [-4, -0.20, 0.00, 0.20, 0.00, 0.00, "off_schedule"],
    ]


def test_a_deficit_stays_with_the_aggregator(example):
    statement = settle(*example, FixedPrices(up=100), share=1)
    assert fields(statement, *POOL) == [30.00, 6.00, 22.08, 22.00, -20.08]


def test_downward_the_pool_buys_and_a_site_pays_back_no_more_than_it_saves(tmp_path):
    down = quarter({"saves": -400, "costs": -400})
    meters = meters_with(tmp_path, {"saves": [-400] * 15, "costs": [-400] * 15})
    statement = settle(down, [agreed(down, [-5.009, 1.001], price=30.0)], meters, FixedPrices(), share=0)
    assert fields(statement, "down_kwh", *POOL) == [200, -4.00, 0, -16.00, -1.99, 13.99]
    assert [site.pay_eur for site in statement.sites] == [-3.00, 1.01]
    assert [site.floor_eur for site in statement.sites] == [-5.00, 1.01], "a floor is rounded up"


def test_a_correction_is_paid_on_top_of_the_floor_and_a_site_that_does_nothing_gets_nothing(tmp_path):
    up = quarter({"helps": 400, "deaf": 400})
    meters = meters_with(tmp_path, {"helps": [800] * 15, "deaf": [0] * 15})
    statement = settle(up, [agreed(up, [15, 15])], meters, FixedPrices(), share=0)
    assert [site.pay_eur for site in statement.sites] == [15 + 5, 0]


def test_with_no_clearing_price_the_net_price_stands_in_and_no_bound_is_no_floor(example):
    up, _, meters = example
    statement = settle(up, [agreed(up, [np.inf, 15, 0], price=None)], meters, FixedPrices())
    assert fields(statement, "cleared", "clearing_eur_per_mwh") == [False, 200 - 80]
    assert fields(statement.sites[0], "energy_eur", "floor_eur", "proof") == [24.00, None, "no_bound"]


@pytest.mark.parametrize(
    ("price", "amount"),
    [("up", "revenue_eur"), ("imbalance", "imbalance_eur"), ("day_ahead", "compensation_eur")],
)
def test_a_missing_price_is_never_zero(example, price, amount):
    statement = settle(*example, FixedPrices(**{price: None}))
    assert [name for name in POOL if getattr(statement, name) is None] == [amount, "pay_eur", "surplus_eur"]
    assert (statement.status, statement.sites[0].pay_eur) == ("unpriced", None)
    assert statement.missing_prices == [f"{price}_eur_per_mwh at {minute(15).isoformat()}"]
    assert fields(PoolTotal.of([statement]), "activations", "unpriced_activations") == [0, 1]


def test_an_order_has_no_price_without_a_market_and_a_json_request_has_its_own(example):
    _, agreements, meters = example
    assert settle(*example, None).status == "unpriced"
    up = quarter({"mill": 800, "genset": 400, "home": 0}, order=False, price=100)
    assert fields(settle(up, agreements, meters, None), "prices", *POOL) == ["own", 30, 2.4, 0, 24.8, 2.8]
    assert fields(settle(up, agreements, meters, FixedPrices()), "prices", *POOL[:3]) == [
        "market",
        30,
        6,
        22.08,
    ]


def test_a_missing_reading_is_never_zero(tmp_path):
    up = quarter({"half": 400, "silent": 400})
    meters = meters_with(tmp_path, {"half": [200] * 6 + [None] * 9})
    statement = settle(up, [agreed(up, [1, 1])], meters, FixedPrices())
    assert fields(statement, "status", "coverage", "metered_kwh", "estimated_kwh") == [
        "estimated",
        0.2,
        20,
        160,
    ]
    assert [fields(site, "metered_kwh", "estimated_kwh", "proof") for site in statement.sites] == [
        [20, 60, "unread"],
        [None, 100, "unread"],
    ]


def test_the_pool_is_liable_for_a_bid_that_it_did_not_activate(example):
    result = example[0].result.model_copy(
        update={"status": "rejected", "bids": [BidOutcome(id="b", status="unavailable")]}
    )
    statement = Calculation(result, None, FixedPrices()).statement(0.5, 0, minute(90))
    assert fields(statement, "up_kwh", "imbalance_kwh", *POOL) == [300, 300, 60, 75, 0, 0, -15]


@pytest.mark.parametrize("seed", range(20))
def test_overlapping_activations_count_each_kwh_once_and_add_up_to_the_cent(seed, tmp_path):
    rng, commitments = np.random.default_rng(seed), []
    sites = ["a", "b", "c", "d"]
    for number in range(5):
        shares = {site: float(rng.normal(50, 200)) for site in sites[: rng.integers(1, 5)]}
        start, ramp = 15 * int(rng.integers(1, 5)), int(rng.choice([0, 10]))
        commitments.append(quarter(shares, start, ramp, id=str(number), earlier=commitments))
    edges, changes_kw = ZERO + np.arange(91.0), {site: np.zeros(90) for site in sites}
    is_settled = {site: np.zeros(90, dtype=bool) for site in sites}
    for each in commitments:
        window = each.result.start.timestamp() / 60 + np.array([0, 15])
        for site, share_kw in each.shares_kw.items():
            changes_kw[site] += share_kw @ ramp_weights(window, each.request.ramp_minutes, edges)
            is_settled[site] |= (edges[:-1] >= each.baseline.edges[0]) & (
                edges[:-1] < each.baseline.edges[-1]
            )
    changes_kw = {site: kw + rng.normal(0, 60, 90) for site, kw in changes_kw.items()}
    meters, prices = meters_with(tmp_path, changes_kw, first=0), FixedPrices(*rng.uniform(-100, 400, 4))
    found_kwh = dict.fromkeys(sites, 0.0)
    for each in commitments:
        agreement = agreed(each, rng.normal(2, 5, len(each.shares_kw)), rng.normal(50, 80))
        statement = settle(each, [agreement], meters, prices, commitments, rng.random())
        assert_adds_up(statement, statement.sites)
        for site in statement.sites:
            found_kwh[site.site] += site.metered_kwh
            assert site.pay_eur >= site.floor_eur
    assert found_kwh == pytest.approx({s: changes_kw[s] @ is_settled[s] / 60 for s in sites}, abs=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_shares_are_whole_cents_that_add_up(seed):
    rng = np.random.default_rng(seed)
    weights, total = np.append(rng.integers(0, 4, 6), 1.0), int(rng.integers(0, 10 ** rng.integers(1, 9)))
    parts = apportion(total, weights)
    assert parts.sum() == total
    assert (parts == parts.round()).all()
    assert np.abs(parts - total * weights / weights.sum()).max() < 1


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", "'x", 'a,"b"', "Søren", "007"])
def test_csv_keeps_names_as_text_and_amounts_as_numbers(name, tmp_path):
    down = quarter({name: -400}, id=name)
    found = settle(down, [agreed(down, [1])], meters_with(tmp_path, {name: [-400] * 15}), FixedPrices())
    line = ActivationLine(**found.model_dump(exclude={"sites"}))
    lists = {"activations": [line], "sites": [], "site_lines": found.sites, "pending": [], "notes": []}
    text = as_csv(Statement(start=None, end=None, total=PoolTotal.of([line]), **lists))
    table = io.StringIO(text.encode().decode("utf-8-sig"), newline="")
    activation, site, total = csv.DictReader(table, quoting=csv.QUOTE_NONNUMERIC)
    shown = f"'{name}" if name[0] in "=+-@'" else name
    assert (activation["activation"], site["site"]) == (shown, shown)
    assert (total["row"], total["revenue_eur"], total["site"]) == ("total", -2.0, "")
    assert cents(site["pay_eur"]) == cents(total["pay_eur"])
