"""What each schedule that a site took on cost it more than its plan. This never leaves the site."""

import json
from collections.abc import Iterable
from pathlib import Path

from tertia_shared.core.sqlite import Database, Layout

LAYOUT = Layout(
    "costs",
    ("CREATE TABLE costs (negotiation INTEGER PRIMARY KEY, request TEXT NOT NULL, extra_eur REAL NOT NULL)",),
)


class CostStore:
    """Holds no file open, since one process may host thousands of agents. Every call blocks."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "costs.sqlite"

    def add(self, negotiation: int, request: str, extra_eur: float) -> None:
        with Database(self._path, LAYOUT, brief=True) as database, database.transaction() as sql:
            sql.execute("REPLACE INTO costs VALUES (?, ?, ?)", [negotiation, request, extra_eur])

    def read(self, negotiations: Iterable[int]) -> dict[tuple[str, int], float]:
        """By request and negotiation."""
        if not self._path.exists():
            return {}
        with Database(self._path, LAYOUT, brief=True) as database:
            rows = database.query(
                "SELECT * FROM costs WHERE negotiation IN (SELECT value FROM json_each(?))",
                [json.dumps(list(negotiations))],
            )
        return {(request, negotiation): extra_eur for negotiation, request, extra_eur in rows}
