"""The bid book against the simulated TSO's rules, with no broker."""

import random

import pytest

from tertia_coordinator.market import sizing
from tertia_coordinator.market.book import BidBook, GateClosedError
from tertia_coordinator.settings import CoordinatorSettings
from tertia_shared.market.orders import read_order
from tertia_shared.market.rules import MarketRules
from tertia_tso.market.operator import MarketOperator
from tertia_tso.settings import TsoSettings
from tests.support.market import at, bid, order_xml


class Trade:
    """A book, and a TSO that gets its documents when the test says so."""

    def __init__(self, folder, **tsos_rules):
        self._settings = CoordinatorSettings.load(state_dir=folder, max_document_bids=7)
        self.book = BidBook(self._settings)
        self.tso = MarketOperator(TsoSettings.load(state_dir=folder, **tsos_rules), None)

    def restart(self):
        self.book = BidBook(self._settings)

    def want(self, now, *bids):
        wanted = {}
        for each in bids:
            steps = wanted.setdefault((each.start, each.direction), {})
            steps[len(steps)] = each
        self.book.revise(wanted, at(now))

    def send(self, now, is_answered=True):
        documents = self.book.store.to_send(self.book.first_open(at(now)))
        for document in documents:
            answer = self.tso.receive(document.xml.encode(), at(now))
            if is_answered:
                self.book.acknowledge(answer)
        return len(documents)

    def states(self, now):
        return [(each.quantity_mw, each.state) for each in self.book.bids(at(now), at(0))]


def test_only_changes_are_sent_and_a_bid_keeps_its_id(tmp_path):
    trade = Trade(tmp_path)
    trade.want(0, bid(60), bid(75), bid(90))
    assert (trade.states(0), trade.send(0)) == ([(2, "sent")] * 3, 1)
    ids = [each.id for each in trade.book.bids(at(0), at(0))]
    trade.restart()
    trade.want(0, bid(60), bid(75), bid(90))
    assert trade.send(0) == 0
    trade.want(20, bid(60, 9), bid(75, 3))
    assert (trade.send(20), trade.book.store.documents(1)[0].bids) == (1, 2)
    assert trade.states(20) == [(2, "closed"), (3, "open"), (0, "cancelled")]
    assert [each.received.id for each in trade.tso.register.between(at(0))] == ids
    assert trade.book.closed_mw(at(20)) == {(at(60), "up"): {0: 2}}
    assert (trade.book.closed_mw(at(55)), trade.states(55)[0]) == ({(at(75), "up"): {0: 3}}, (2, "expired"))


def test_a_rejected_change_leaves_the_bid_as_it_was(tmp_path):
    trade = Trade(tmp_path, max_bid_mw=5)
    trade.want(0, bid(60))
    trade.send(0)
    trade.want(1, bid(60, 6), bid(75))
    trade.send(1)
    assert trade.states(1) == [(2, "open"), (2, "rejected")]
    assert "from 1 to 5 MW" in trade.book.store.documents(1)[0].reason


def test_paused_or_withdrawn_a_bid_only_shrinks(tmp_path):
    trade = Trade(tmp_path)
    trade.want(0, bid(60, 4), bid(75, 4), bid(90, 4))
    trade.book.withdraw(trade.book.store.entries(at(90)), at(0))
    trade.send(0)
    trade.book.store.set_paused(True)
    trade.restart()
    trade.want(1, bid(60, 9), bid(75, 1), bid(90, 4), bid(105))
    trade.send(1)
    assert trade.states(1) == [(4, "open"), (1, "open"), (0, "withdrawn")]
    trade.book.store.set_paused(False)
    trade.want(2, bid(60, 9), bid(75, 1), bid(90, 4), bid(105))
    trade.send(2)
    assert trade.states(2) == [(9, "open"), (1, "open"), (0, "withdrawn"), (2, "open")]
    with pytest.raises(GateClosedError):
        trade.book.withdraw(trade.book.store.entries(at(60)), at(15))


@pytest.mark.parametrize("seed", range(2))
def test_whatever_is_lost_no_document_is_rejected_and_the_book_knows_what_may_be_called(tmp_path, seed):
    trade, draw = Trade(tmp_path), random.Random(seed)
    for now in range(21 * 60, 23 * 60, 5):  # Through midnight CET.
        first = now - now % 15 + 45
        quarters = (first + 15 * ahead for ahead in range(5) for _ in range(draw.randint(0, 3)))
        trade.want(now, *(bid(minute, draw.randint(1, 3), draw.choice([40, 50])) for minute in quarters))
        if draw.random() < 0.7:
            trade.send(now, is_answered=draw.random() < 0.7)
        exposure_mw = {entry.id: entry.exposure_mw for entry in trade.book.store.entries(at(0))}
        for held in trade.tso.register.between(at(now)):
            assert held.received.bid.quantity_mw <= exposure_mw[held.received.id]
    counts = trade.tso.register.counts()
    assert (counts.documents_rejected, counts.documents_accepted > 10) == (0, True)


@pytest.mark.parametrize(
    ("series", "mismatch"),
    [
        ((2, 60, 75), None),
        ((3, 60, 75), "is for 1 to 2 MW, and is called with 3 MW"),
        ((-2, 60, 75), "the other way"),
        ((2, 75, 90), "at another time"),
        ((2, 63, 90), "is called directly"),
    ],
)
def test_an_order_is_held_against_the_book(tmp_path, series, mismatch):
    trade = Trade(tmp_path)
    trade.want(0, bid(60))
    trade.send(0)
    [booked] = trade.book.bids(at(0), at(0))

    def check(*series, id="order"):
        return [each.detail for each in trade.book.check(read_order(order_xml(*series, id=id)).request())]

    assert [mismatch in detail for detail in check((booked.id, *series))] == [True] * bool(mismatch)
    assert check(("other", 1, 60, 75)) == ["bid 'other' is not in the book"]
    assert "already called by order 'order'" in check((booked.id, 2, 60, 75), id="second")[0]
    assert (trade.states(50), trade.book.bid(booked.id).price_eur_per_mwh) == ([(2, "ordered")], 50)


def test_a_direct_bid_holds_the_next_quarter_too_and_takes_the_place_of_its_link(tmp_path):
    trade = Trade(tmp_path)
    trade.want(0, bid(60, 3, direct=True), bid(75, 2, direct=True))
    trade.send(0)
    assert trade.book.closed_mw(at(40)) == {(at(m), "up"): {0: mw} for m, mw in ((60, 3), (75, 3), (90, 2))}
    first = trade.book.bids(at(0), at(0))[0]
    assert not trade.book.check(read_order(order_xml((first.id, 3, 63, 90), type="A40")).request())
    assert (trade.states(62), trade.book.closed_mw(at(62))) == ([(3, "ordered"), (2, "linked")], {})


def test_direct_bids_fit_beside_any_activation_from_the_quarter_before():
    draw, rules = random.Random(1), MarketRules()
    for _ in range(300):
        most_mw = draw.uniform(1, 30)
        before = dict(enumerate(sizing.step_sizes(draw.uniform(0, most_mw), rules, draw.randint(1, 5))))
        wanted = sizing.step_sizes(most_mw, rules, 5)
        sizes = dict(enumerate(sizing.within_links(wanted, before, most_mw, rules)))
        assert sum(max(before.get(step, 0), sizes.get(step, 0)) for step in range(5)) <= most_mw
        assert sizes == dict(enumerate(wanted)) or before
