"""A service's state in SQLite: versioned, and on disk by the time a transaction returns."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from zlib import crc32

from tertia_shared.core.errors import InputError


@dataclass(frozen=True)
class Layout:
    """What a kind of database holds."""

    name: str
    migrations: tuple[str, ...]
    """The first script makes version 1, the second turns that into version 2, and so on. Only append."""

    @property
    def application_id(self) -> int:
        return crc32(f"tertia.{self.name}".encode()) >> 1


class Database:
    """Opens, creates or upgrades the file. One that is foreign, newer or damaged raises `InputError`.

    Use it from one thread at a time. `brief` suits a database that is opened for a single transaction,
    for which a write-ahead log would cost more than it saves.
    """

    def __init__(self, path: Path, layout: Layout, *, brief: bool = False) -> None:
        self.path = path
        try:
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._sql = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{path}: cannot be opened: {error}") from None
        try:
            self._upgrade(layout, brief)
        except BaseException as error:
            self._sql.close()
            if isinstance(error, sqlite3.Error):
                raise InputError(f"{path}: is not a usable {layout.name} store: {error}") from None
            raise

    def _version(self, layout: Layout) -> int:
        [(owner, version, tables)] = self.query(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        )
        if owner != layout.application_id and (owner or version or tables):
            raise InputError(f"{self.path}: is not the store of a Tertia {layout.name}")
        if version > len(layout.migrations):
            raise InputError(
                f"{self.path}: was written by a newer Tertia (store version {version}; "
                f"this one reads up to {len(layout.migrations)})"
            )
        return int(version)

    def _upgrade(self, layout: Layout, brief: bool) -> None:
        version = self._version(layout)
        self._sql.execute(f"PRAGMA journal_mode = {'PERSIST' if brief else 'WAL'}")
        self._sql.execute("PRAGMA synchronous = FULL")
        self._sql.execute("PRAGMA fullfsync = ON")  # On macOS, a plain fsync does not survive a power cut.
        if version < len(layout.migrations):
            self._sql.executescript(
                f"""BEGIN IMMEDIATE;
                {";".join(layout.migrations[version:])};
                PRAGMA application_id = {layout.application_id};
                PRAGMA user_version = {len(layout.migrations)};
                COMMIT;"""
            )

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All of the block's writes, or none."""
        self._sql.execute("BEGIN IMMEDIATE")
        try:
            yield self._sql
            self._sql.commit()
        except BaseException:
            self._sql.rollback()
            raise

    def query(self, statement: str, parameters: Sequence[object] = ()) -> list[Any]:
        return self._sql.execute(statement, parameters).fetchall()

    def close(self) -> None:
        self._sql.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
