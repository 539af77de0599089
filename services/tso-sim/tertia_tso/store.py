"""The simulator's state on disk: every request that it accepted, their results, and the clock."""

import sqlite3
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from tertia_shared.core.sqlite import Database, Layout
from tertia_shared.protocol.request import Request, Result

LAYOUT = Layout(
    "tso",
    (
        """
        CREATE TABLE requests (
            number INTEGER PRIMARY KEY,
            id TEXT NOT NULL UNIQUE,
            posted TEXT NOT NULL,
            outgoing TEXT NOT NULL,
            status TEXT NOT NULL DEFAULT 'pending',
            revision INTEGER NOT NULL DEFAULT -1,
            result TEXT,
            answered REAL
        );
        CREATE INDEX requests_by_status ON requests (status, number);
        CREATE INDEX requests_by_content ON requests (posted);
        CREATE INDEX requests_by_age ON requests (answered);
        CREATE TABLE orders (id TEXT PRIMARY KEY, revision INTEGER NOT NULL, document BLOB NOT NULL);
        CREATE TABLE clock (only INTEGER PRIMARY KEY CHECK (only = 1), now TEXT NOT NULL)
        """,
    ),
)


@dataclass(frozen=True)
class Record:
    """A stored request, with its result once there is one."""

    number: int
    """The order of acceptance."""
    id: str
    posted: Request
    """As the caller sent it."""
    outgoing: Request
    """As it goes on the bus."""
    result: Result | None


def _content(posted: Request) -> str:
    """Without defaults, so that a repeat is still found after a release has added a field."""
    return posted.model_dump_json(exclude_defaults=True)


def _write_result(sql: sqlite3.Connection, result: Result, now: datetime | None) -> bool:
    answer = result.status, result.revision, result.model_dump_json(), now and now.timestamp()
    changed = sql.execute(
        """UPDATE requests SET status = ?, revision = ?, result = ?, answered = ?
        WHERE id = ? AND revision < ?""",
        (*answer, result.id, result.revision),
    )
    return changed.rowcount > 0


class Store:
    """The simulator's requests, orders and clock, in SQLite."""

    def __init__(self, path: Path) -> None:
        self._database = Database(path, LAYOUT)

    def close(self) -> None:
        self._database.close()

    def add(
        self, posted: Request, outgoing: Request, result: Result | None = None, now: datetime | None = None
    ) -> Record:
        """With a result, the request never waits."""
        with self._database.transaction() as sql:
            sql.execute(
                "INSERT INTO requests (id, posted, outgoing) VALUES (?, ?, ?)",
                (outgoing.id, _content(posted), outgoing.model_dump_json()),
            )
            if result:
                _write_result(sql, result, now)
        record = self._first("WHERE id = ?", outgoing.id)
        assert record
        return record

    def get(self, request_id: str) -> Record | None:
        return self._first("WHERE id = ?", request_id)

    def last_posted_as(self, posted: Request) -> Record | None:
        return self._first("WHERE posted = ? ORDER BY number DESC", _content(posted))

    def next_pending(self, after: int) -> Record | None:
        return self._first("WHERE status = 'pending' AND number > ? ORDER BY number", after)

    def count(self, status: str) -> int:
        return int(self._database.query("SELECT count(*) FROM requests WHERE status = ?", (status,))[0][0])

    def settle(self, result: Result, now: datetime | None) -> bool:
        """Keep a result, unless it is a repeat, is superseded, or answers no request of ours."""
        with self._database.transaction() as sql:
            return _write_result(sql, result, now)

    def prune(self, before: datetime) -> None:
        """Forget what was answered before this time. The newest stays, so that numbers never repeat."""
        old = "FROM requests WHERE answered < ? AND number < (SELECT max(number) FROM requests)"
        if self._database.query(f"SELECT 1 {old} LIMIT 1", (before.timestamp(),)):
            with self._database.transaction() as sql:
                sql.execute(f"DELETE FROM orders WHERE id IN (SELECT id {old})", (before.timestamp(),))
                sql.execute(f"DELETE {old}", (before.timestamp(),))

    def keep_order(self, request_id: str, revision: int, document: bytes) -> None:
        """Of an order's documents, that of its highest revision stays."""
        with self._database.transaction() as sql:
            sql.execute(
                """INSERT INTO orders VALUES (?, ?, ?) ON CONFLICT (id) DO UPDATE
                SET revision = excluded.revision, document = excluded.document
                WHERE excluded.revision >= revision""",
                (request_id, revision, document),
            )

    def order(self, request_id: str) -> bytes | None:
        rows = self._database.query("SELECT document FROM orders WHERE id = ?", (request_id,))
        return bytes(rows[0][0]) if rows else None

    def clock(self) -> datetime | None:
        rows = self._database.query("SELECT now FROM clock")
        return datetime.fromisoformat(rows[0][0]) if rows else None

    def set_clock(self, now: datetime) -> None:
        with self._database.transaction() as sql:
            sql.execute("INSERT OR REPLACE INTO clock VALUES (1, ?)", (now.isoformat(),))

    def _first(self, condition: str, value: object) -> Record | None:
        statement = f"SELECT number, id, posted, outgoing, result FROM requests {condition} LIMIT 1"
        for number, request_id, posted, outgoing, result in self._database.query(statement, (value,)):
            return Record(
                number,
                request_id,
                Request.model_validate_json(posted),
                Request.model_validate_json(outgoing),
                Result.model_validate_json(result) if result else None,
            )
        return None
