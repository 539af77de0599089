"""The sites' readings on disk, by the minute. Only those during requests come here."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tertia_shared.core.arrays import Floats
from tertia_shared.core.sqlite import Database, Layout

BLOCK_MINUTES = 15
LAYOUT = Layout(
    "meters",
    (
        # `minutes` holds 30 little-endian floats: each minute's mean export, then the share read.
        """CREATE TABLE readings (
            block INTEGER NOT NULL, site TEXT NOT NULL, minutes BLOB NOT NULL, PRIMARY KEY (block, site)
        ) WITHOUT ROWID""",
    ),
)
_FLOAT = "<f4"


class MeterStore:
    """Gathers readings in memory, and writes them in one transaction. The file is made for the first."""

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / "meters.sqlite"
        self._database = Database(self._path, LAYOUT) if self._path.exists() else None
        self._unsaved: defaultdict[int, dict[str, Floats]] = defaultdict(dict)

    def close(self) -> None:
        if self._database:
            self._database.close()

    def add(self, site: str, minute: int, export_kw: float, share: float) -> None:
        """What a site has said of a minute stands, unless it has now read more of that minute."""
        block, index = divmod(minute, BLOCK_MINUTES)
        if (minutes := self._unsaved[block].get(site)) is None:
            minutes = self._unsaved[block][site] = np.zeros((2, BLOCK_MINUTES))
        if share > minutes[1, index]:
            minutes[:, index] = export_kw, share

    def save(self) -> None:
        if not self._unsaved:
            return
        self._database = self._database or Database(self._path, LAYOUT)
        with self._database.transaction() as sql:
            for block, sites in self._unsaved.items():
                new, old = np.array(list(sites.values())), self._block(block, list(sites))
                merged = np.where(new[:, 1:] > old[:, 1:] + 1e-6, new, old).astype(_FLOAT)
                rows = ((block, site, each.tobytes()) for site, each in zip(sites, merged, strict=True))
                sql.executemany("REPLACE INTO readings VALUES (?, ?, ?)", rows)
        self._unsaved.clear()

    def read(self, sites: Sequence[str], first: int, stop: int) -> tuple[Floats, Floats]:
        """Sites × minutes: the mean export, and the share of the minute that was read."""
        self.save()
        blocks = range(first // BLOCK_MINUTES, max(stop - 1, first) // BLOCK_MINUTES + 1)
        both = np.concatenate([self._block(block, sites) for block in blocks], axis=2)
        both = both[:, :, first % BLOCK_MINUTES :][:, :, : stop - first]
        return both[:, 0], both[:, 1]

    def prune(self, before: float) -> None:
        old, limit = "FROM readings WHERE block < ?", [int(before) // BLOCK_MINUTES]
        if self._database and self._database.query(f"SELECT 1 {old} LIMIT 1", limit):
            with self._database.transaction() as sql:
                sql.execute(f"DELETE {old}", limit)

    def _block(self, block: int, sites: Sequence[str]) -> Floats:
        stored: dict[str, bytes] = {}
        if self._database:
            stored = dict(self._database.query("SELECT site, minutes FROM readings WHERE block = ?", [block]))
        nothing = np.zeros(2 * BLOCK_MINUTES, _FLOAT).tobytes()
        values = np.frombuffer(b"".join(stored.get(site, nothing) for site in sites), _FLOAT)
        return values.reshape(-1, 2, BLOCK_MINUTES).astype(float)
