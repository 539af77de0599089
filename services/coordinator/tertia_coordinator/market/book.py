"""The bid book: what has been bid, the documents that change it, and the check of an order against it."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Literal
from uuid import uuid4

from tertia_coordinator.market.book_store import BookStore, Entry
from tertia_coordinator.settings import CoordinatorSettings
from tertia_shared.core.schema import Time
from tertia_shared.market.offers import SIGNS, Bid, Direction
from tertia_shared.market.replies import read_acknowledgement
from tertia_shared.market.reserve_bids import BidSeries, by_market_day, load_parties, write_series
from tertia_shared.market.rules import QUARTER, SCHEDULED_NOTICE, megawatts, quarter_of
from tertia_shared.protocol.market import BidDocument, BidsUntil
from tertia_shared.protocol.ordered_bids import OrderedBid
from tertia_shared.protocol.request import Incident, Request

log = logging.getLogger(__name__)

TRANSIT = timedelta(seconds=30)
"""Nothing is sent for a gate that closes sooner than this."""
_LATE_ORDER = timedelta(minutes=2)

BidState = Literal[
    "sent", "open", "closed", "ordered", "linked", "expired", "cancelled", "withdrawn", "rejected"
]
Steps = Mapping[int, Bid]
"""The bids of one quarter hour and direction, by their step."""


class BookedBid(Bid):
    """A bid of the book, and how it stands."""

    state: BidState
    """`sent`: the TSO has yet to answer its last change. `open`: accepted, and it can still change.
    `closed`: it can no longer change, and may be called. `expired`: it was not called.
    `linked`: a direct activation from the quarter before has taken its place.
    `cancelled` by the book, `withdrawn` by the operator, or `rejected` by the TSO: it does not stand."""
    gate_closure: Time
    request: str | None
    """The order that called it."""
    ordered_mw: float


class GateClosedError(Exception):
    """A bid can no longer be changed."""


class BidBook:
    """Turns the bids that the pool wants into new bids, updates and cancellations. It sends nothing itself.

    Each price step is a simple bid, since a multipart bid could not lose a step without a new id.
    """

    def __init__(self, settings: CoordinatorSettings) -> None:
        self._settings = settings
        self.parties = load_parties(settings.parties_file)
        self.store = BookStore(settings.state_dir / "bids.sqlite")

    def first_open(self, now: datetime) -> datetime:
        """The first quarter hour that a document sent now can still change."""
        return self._settings.first_open(now + TRANSIT)

    def bid(self, bid_id: str) -> Bid | None:
        """As it stood at the gate's closure, or stands now. None if it is unknown or was cancelled."""
        entry = self.store.entry(bid_id)
        return entry.standing if entry else None

    def bids(self, now: datetime, start: datetime, end: datetime | None = None) -> list[BookedBid]:
        withdrawn = self.store.withdrawn(start)
        return [self._view(entry, now, withdrawn) for entry in self.store.entries(start, end)]

    def _view(self, entry: Entry, now: datetime, withdrawn: set[tuple[datetime, Direction]]) -> BookedBid:
        bid = entry.standing or entry.last
        state: BidState
        if entry.request:
            state = "ordered" if entry.ordered_mw else "linked"
        elif entry.exposure_mw and not may_be_called(bid, now):
            state = "expired"
        elif entry.state == "sent":
            state = "sent"
        elif entry.standing:
            state = "open" if bid.start >= self.first_open(now) else "closed"
        elif entry.state == "rejected":
            state = "rejected"
        else:
            state = "withdrawn" if (bid.start, bid.direction) in withdrawn else "cancelled"
        return BookedBid(
            **dict(bid),
            state=state,
            gate_closure=self._settings.gate_closure(bid.start),
            request=entry.request,
            ordered_mw=entry.ordered_mw,
        )

    def live(self, now: datetime) -> list[Entry]:
        """The bids that the TSO may yet call."""
        entries = self.store.entries(quarter_of(now))
        return [e for e in entries if e.exposure_mw and not e.request and may_be_called(e.last, now)]

    def closed_mw(self, now: datetime) -> dict[tuple[datetime, Direction], dict[int, float]]:
        """For each quarter hour and step, the most that bids with a closed gate may ask of it."""
        first_open = self.first_open(now)
        asked: defaultdict[tuple[datetime, Direction], dict[int, float]] = defaultdict(dict)
        for entry in self.live(now):
            if (bid := entry.last).start < first_open:
                for quarter in (bid.start, bid.start + QUARTER)[: 1 + bid.direct]:
                    steps = asked[quarter, bid.direction]
                    steps[entry.step] = max(steps.get(entry.step, 0), entry.exposure_mw)
        return dict(asked)

    def until(self, now: datetime) -> BidsUntil | None:
        """How far the bids reach that the next round will come too late to change."""
        ends = {
            entry.last.direction: entry.last.start + (1 + entry.last.direct) * QUARTER
            for entry in self.live(now)
            if entry.last.start <= self.first_open(now)
        }
        return BidsUntil(up=ends.get("up"), down=ends.get("down")) if ends else None

    def revise(self, wanted: Mapping[tuple[datetime, Direction], Steps], now: datetime) -> None:
        """Make these the bids of all open quarters. Paused or withdrawn, a bid may only shrink."""
        first_open = self.first_open(now)
        entries = {entry.id: entry for entry in self.store.entries(first_open)}
        withdrawn, paused = self.store.withdrawn(first_open), self.store.paused
        bids = {
            entry.id: (entry.step, _cancelled(entry.standing)) for entry in entries.values() if entry.standing
        }
        for (start, direction), steps in wanted.items():
            for step, bid in steps.items() if start >= first_open else ():
                bid_id = self.parties.bid_id(start, direction, step)
                standing = entries[bid_id].standing if bid_id in entries else None
                quantity_mw = bid.quantity_mw
                if paused or (start, direction) in withdrawn:
                    quantity_mw = min(quantity_mw, standing.quantity_mw if standing else 0)
                # The product of a bid cannot change: it is cancelled now, and made anew in the next round.
                if quantity_mw and (standing is None or standing.direct == bid.direct):
                    bids[bid_id] = step, bid.model_copy(update={"id": bid_id, "quantity_mw": quantity_mw})
        changes = {
            id: each for id, each in bids.items() if id not in entries or entries[id].standing != each[1]
        }
        self._write(changes, entries.values(), now)

    def withdraw(self, bids: Sequence[Entry], now: datetime) -> None:
        """Cancel these, and let no bid grow in their quarter and direction. Raises `GateClosedError`."""
        first_open = self.first_open(now)
        for entry in bids:
            if entry.last.start < first_open:
                raise GateClosedError(self._settings.gate_closure(entry.last.start).isoformat())
        changes = {entry.id: (entry.step, _cancelled(entry.standing)) for entry in bids if entry.standing}
        quarters = [(entry.last.start, entry.last.direction) for entry in bids]
        self._write(changes, self.store.entries(first_open), now, quarters)

    def _write(
        self,
        changes: dict[str, tuple[int, Bid]],
        still_open: Iterable[Entry],
        now: datetime,
        withdrawn: Sequence[tuple[datetime, Direction]] = (),
    ) -> None:
        """What has no answer goes in again, since the TSO would reject its older document after this one."""
        changes = {
            entry.id: (entry.step, entry.last) for entry in still_open if entry.state == "sent"
        } | changes
        if not (changes or withdrawn):
            return
        # An update must be newer than what it replaces, even while a simulated clock stands still.
        earlier = [each.created + timedelta(seconds=1) for each in self.store.documents(1)]
        created, most = max([now.replace(microsecond=0), *earlier]), self._settings.max_document_bids
        documents = [
            self._document([changes[str(bid.id)] for bid in of_day[first : first + most]], created)
            for of_day in by_market_day([bid for _, bid in changes.values()])
            for first in range(0, len(of_day), most)
        ]
        self.store.add(documents, created, withdrawn)

    def _document(
        self, bids: list[tuple[int, Bid]], created: datetime
    ) -> tuple[BidDocument, list[tuple[int, Bid]]]:
        series = [
            BidSeries(str(bid.id), bid, self.parties.link_id(bid.direction, step) if bid.direct else None)
            for step, bid in bids
        ]
        document = str(uuid4())
        xml = write_series(document, series, self.parties, created, self._settings.bid_document)
        return BidDocument(id=document, xml=xml.decode()), bids

    def acknowledge(self, xml: bytes) -> None:
        """Take the TSO's answer to a document. Raises `XmlError`."""
        verdict = read_acknowledgement(xml)
        if self.store.answer(verdict) and verdict.refusal:
            log.error("the TSO rejected the bid document %s: %s", verdict.document, verdict.refusal)

    def check(self, order: Request) -> list[Incident]:
        """Note which bids an order calls. An incident tells of each series that is not as it was bid."""
        assert order.id
        incidents, called = [], {}
        for ordered in order.bids or []:
            entry = self.store.entry(ordered.id)
            if mismatch := self._mismatch(order.id, ordered, entry):
                detail = f"bid {ordered.id!r} {mismatch}"
                log.warning("order %s: %s", order.id, detail)
                start = ordered.periods[0].start
                incidents.append(Incident(kind="replanned", cause="not_as_bid", detail=detail, start=start))
            if entry:
                called[entry.id] = entry.last.start, _peak_mw(ordered)
                if entry.last.direct and ordered.end > (following := entry.last.start + QUARTER):
                    called[self.parties.bid_id(following, entry.last.direction, entry.step)] = following, 0
        self.store.note_order(order.id, called)
        return incidents

    def _mismatch(self, order: str, ordered: OrderedBid, entry: Entry | None) -> str | None:
        if entry is None:
            return "is not in the book"
        bid, start, power_mw = entry.last, ordered.periods[0].start, _peak_mw(ordered)
        if not entry.exposure_mw:
            return "was rejected" if entry.state == "rejected" else "was cancelled"
        if entry.request not in (None, order):
            return f"was already {'called' if entry.ordered_mw else 'taken up'} by order {entry.request!r}"
        if any(SIGNS[bid.direction] * period.power_kw < 0 for period in ordered.periods):
            return f"is a bid {bid.direction}, and is called the other way"
        if quarter_of(start) != bid.start or ordered.end > bid.start + 2 * QUARTER:
            return f"is for the quarter hour from {bid.start.isoformat()}, and is called at another time"
        if not bid.direct and (start != bid.start or ordered.end > bid.start + QUARTER):
            return "is for scheduled activation only, and is called directly"
        if not bid.minimum_mw <= power_mw <= entry.exposure_mw:
            return (
                f"is for {bid.minimum_mw:g} to {entry.exposure_mw:g} MW, and is called with {power_mw:g} MW"
            )
        return None


def may_be_called(bid: Bid, now: datetime) -> bool:
    """A direct order may come until the scheduled ones of the next quarter do."""
    return now < bid.start + bid.direct * QUARTER - SCHEDULED_NOTICE + _LATE_ORDER


def _cancelled(bid: Bid) -> Bid:
    return bid.model_copy(update={"quantity_mw": 0})


def _peak_mw(ordered: OrderedBid) -> float:
    return megawatts(max(abs(period.power_kw) for period in ordered.periods) / 1000)
