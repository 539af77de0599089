"""The simulated TSO's records on disk: the bid documents, the bids that it holds, and its orders."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter

from tertia_shared.core.schema import Schema
from tertia_shared.core.sqlite import Database, Layout
from tertia_shared.market.orders import ActivationDocument, read_order, write_activation
from tertia_shared.market.reserve_bids import ReceivedBid, ReceivedBids

LAYOUT = Layout(
    "market",
    (
        """
        CREATE TABLE market (
            only INTEGER PRIMARY KEY CHECK (only = 1), played_until REAL, is_available INTEGER NOT NULL,
            heartbeats INTEGER NOT NULL, heartbeats_missed INTEGER NOT NULL);
        INSERT INTO market VALUES (1, NULL, 1, 0, 0);
        CREATE TABLE documents (
            digest TEXT PRIMARY KEY, id TEXT, received REAL NOT NULL, refusal TEXT,
            acknowledgement BLOB NOT NULL);
        CREATE INDEX documents_by_id ON documents (id);
        CREATE INDEX documents_by_age ON documents (received);
        CREATE TABLE bids (
            id TEXT PRIMARY KEY, start REAL NOT NULL, state TEXT NOT NULL, request TEXT, bid TEXT NOT NULL);
        CREATE INDEX bids_by_start ON bids (start);
        CREATE INDEX bids_by_request ON bids (request) WHERE request IS NOT NULL;
        CREATE TABLE orders (id TEXT PRIMARY KEY, created REAL NOT NULL, document BLOB NOT NULL)
        """,
    ),
)

HeldState = Literal["available", "cancelled", "linked", "ordered", "activated", "unavailable"]

_STORED = TypeAdapter(ReceivedBids)


@dataclass(frozen=True)
class HeldBid:
    """A bid in the version that the TSO last accepted."""

    document: ReceivedBids
    """The document that brought it, without the other bids."""
    state: HeldState
    request: str | None

    @property
    def received(self) -> ReceivedBid:
        return self.document.bids[0]


class MarketCounts(Schema):
    """How the provider has done, in the days that the simulator remembers."""

    documents_accepted: int = 0
    documents_rejected: int = 0
    bids_called: int = 0
    bids_activated: int = 0
    heartbeats: int = 0
    """Since the simulator's first start."""
    heartbeats_missed: int = 0
    last_rejection: str | None = None


class Register:
    """Keeps the market's state in SQLite."""

    def __init__(self, path: Path) -> None:
        self._database = Database(path, LAYOUT)
        [(played, available)] = self._database.query("SELECT played_until, is_available FROM market")
        self.played_until = None if played is None else datetime.fromtimestamp(played, UTC)
        """Every order that was due up to this time has been issued."""
        self.is_available = bool(available)
        """Whether the provider answered the last heartbeat."""

    def close(self) -> None:
        self._database.close()

    def acknowledgement(self, digest: str) -> bytes | None:
        rows = self._database.query("SELECT acknowledgement FROM documents WHERE digest = ?", [digest])
        return bytes(rows[0][0]) if rows else None

    def has_document(self, document: str) -> bool:
        return bool(self._database.query("SELECT 1 FROM documents WHERE id = ? LIMIT 1", [document]))

    def add(
        self,
        digest: str,
        document: ReceivedBids | None,
        refusal: str | None,
        acknowledgement: bytes,
        now: datetime,
    ) -> None:
        """A document and its answer. Unless it is refused, its bids replace those with their ids."""
        bids = (
            [
                (
                    each.id,
                    each.bid.start.timestamp(),
                    "available" if each.bid.quantity_mw else "cancelled",
                    _STORED.dump_json(replace(document, bids=[each])).decode(),
                )
                for each in document.bids
            ]
            if document and not refusal
            else []
        )
        with self._database.transaction() as sql:
            sql.execute(
                "INSERT INTO documents VALUES (?, ?, ?, ?, ?)",
                [digest, document and document.id, now.timestamp(), refusal, acknowledgement],
            )
            sql.executemany("REPLACE INTO bids VALUES (?, ?, ?, NULL, ?)", bids)
            sql.execute("UPDATE market SET played_until = coalesce(played_until, ?)", [now.timestamp()])
        self.played_until = self.played_until or now

    def between(self, start: datetime, end: datetime | None = None) -> list[HeldBid]:
        """The bids whose quarter hour starts in this interval."""
        until = end.timestamp() if end else float("inf")
        return self._bids("start >= ? AND start < ? ORDER BY start", [start.timestamp(), until])

    def with_ids(self, ids: Iterable[str]) -> list[HeldBid]:
        return [held for id in ids for held in self._bids("id = ?", [id])]

    def _bids(self, condition: str, parameters: Sequence[object]) -> list[HeldBid]:
        rows = self._database.query(f"SELECT bid, state, request FROM bids WHERE {condition}", parameters)
        return [HeldBid(_STORED.validate_json(text), state, request) for text, state, request in rows]

    def quarters(self, start: datetime, limit: int) -> list[datetime]:
        """The first quarter hours from this time on that have a bid which is not cancelled."""
        rows = self._database.query(
            "SELECT DISTINCT start FROM bids WHERE start >= ? AND state != 'cancelled' ORDER BY 1 LIMIT ?",
            [start.timestamp(), limit],
        )
        return [datetime.fromtimestamp(seconds, UTC) for (seconds,) in rows]

    def order(self, request: str) -> ActivationDocument | None:
        """In its first revision."""
        rows = self._database.query("SELECT document FROM orders WHERE id = ?", [request])
        return read_order(rows[0][0]) if rows else None

    def note_order(self, order: ActivationDocument, linked: Iterable[str]) -> None:
        with self._database.transaction() as sql:
            sql.execute(
                "INSERT OR IGNORE INTO orders VALUES (?, ?, ?)",
                [order.order, order.created.timestamp(), write_activation(order)],
            )
            sql.executemany(
                "UPDATE bids SET state = 'ordered', request = ? WHERE id = ? AND request IS NULL",
                [(order.order, series.bid) for series in order.series],
            )
            sql.executemany("UPDATE bids SET state = 'linked' WHERE id = ?", [(id,) for id in linked])

    def note_response(self, request: str, activated: Iterable[str]) -> None:
        if self._database.query("SELECT 1 FROM bids WHERE request = ? LIMIT 1", [request]):
            with self._database.transaction() as sql:
                sql.execute("UPDATE bids SET state = 'unavailable' WHERE request = ?", [request])
                sql.executemany(
                    "UPDATE bids SET state = 'activated' WHERE id = ? AND request = ?",
                    [(id, request) for id in activated],
                )

    def note_heartbeat(self, is_answered: bool) -> None:
        with self._database.transaction() as sql:
            sql.execute(
                """UPDATE market SET is_available = ?, heartbeats = heartbeats + 1,
                heartbeats_missed = heartbeats_missed + ?""",
                [is_answered, not is_answered],
            )
        self.is_available = is_answered

    def note_played(self, until: datetime) -> None:
        with self._database.transaction() as sql:
            sql.execute("UPDATE market SET played_until = ?", [until.timestamp()])
        self.played_until = until

    def counts(self) -> MarketCounts:
        [row] = self._database.query(
            """SELECT (SELECT count(*) - count(refusal) FROM documents),
            (SELECT count(refusal) FROM documents),
            (SELECT count(request) FROM bids), (SELECT count(*) FROM bids WHERE state = 'activated'),
            heartbeats, heartbeats_missed,
            (SELECT refusal FROM documents WHERE refusal IS NOT NULL ORDER BY rowid DESC) FROM market"""
        )
        return MarketCounts(**dict(zip(MarketCounts.model_fields, row, strict=True)))

    def prune(self, before: datetime) -> None:
        if self._database.query("SELECT 1 FROM documents WHERE received < ? LIMIT 1", [before.timestamp()]):
            with self._database.transaction() as sql:
                sql.execute("DELETE FROM documents WHERE received < ?", [before.timestamp()])
                sql.execute("DELETE FROM orders WHERE created < ?", [before.timestamp()])
                sql.execute("DELETE FROM bids WHERE start < ?", [before.timestamp()])
