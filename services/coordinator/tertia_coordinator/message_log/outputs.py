"""Copies of the log outside the process: a complete file, and lines on standard output."""

import asyncio
import json
import logging
import sys
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from pydantic_core import from_json, to_json

from tertia_coordinator.message_log.entries import address, entry, line, matching
from tertia_coordinator.message_log.memory import MessageLog, Raw
from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import not_newer

logger = logging.getLogger(__name__)

TICK_SECONDS = 0.1
LINES_PER_TICK = 300
"""Bounds the share of the processor that printing takes from a large negotiation."""
DROPPED = "... the log's bound has removed messages here"


class MessageFile:
    """Appends every message to a file of JSON lines, from now until `close`."""

    def __init__(self, log: MessageLog, path: Path) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file: BinaryIO = path.open("ab")
            if _ends_inside_a_line(path):  # A killed coordinator may have left half of one.
                self._file.write(b"\n")
        except OSError as error:
            raise InputError(f"TERTIA_MESSAGE_FILE: {path}: {error.strerror}") from None
        self._log = log
        log.copies = []

    async def run(self) -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            self._write()

    def close(self) -> None:
        self._write()
        self._log.copies = None
        with suppress(OSError):
            self._file.close()

    def _write(self) -> None:
        if waiting := self._log.copies:
            self._log.copies = []
            try:
                self._file.write(b"".join(map(_json_line, waiting)))
                self._file.flush()
            except OSError as error:  # A full disk must not stop the negotiation.
                logger.error("%s: %s; it gets no more messages", self._file.name, error.strerror)
                self._log.copies = None


def _ends_inside_a_line(path: Path) -> bool:
    if not path.stat().st_size:
        return False
    with path.open("rb") as file:
        file.seek(-1, 2)
        return file.read() != b"\n"


def _json_line(raw: Raw) -> bytes:
    _, time, subject, data = raw
    try:
        from_json(data, allow_inf_nan=False, cache_strings=False)
        payload = data.replace(b"\n", b" ").replace(b"\r", b" ")
    except ValueError:
        payload = to_json(data.decode(errors="backslashreplace"))
    return b'{"time":"%b.%06dZ",%b,"payload":%b}\n' % (
        _second(int(time)),
        int(time % 1 * 1e6),
        _origin(subject),
        payload,
    )


@lru_cache(maxsize=2)
def _second(time: int) -> bytes:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%S}".encode()


@lru_cache(maxsize=1 << 16)
def _origin(subject: str) -> bytes:
    return to_json({"subject": subject, "sender": address(subject).sender})[1:-1]


def read_file(path: Path) -> Iterator[Raw]:
    """The messages of a file that `MessageFile` wrote, numbered by line. Damaged lines are left out."""
    number = read = 0
    with path.open("rb") as file:
        for number, text in enumerate(file, start=1):
            try:
                fields = json.loads(text)
                _check_version(fields, f"{path}: line {number}")
                time = datetime.fromisoformat(fields["time"]).timestamp()
                raw = number, time, str(fields["subject"]), to_json(fields["payload"])
            except (ValueError, KeyError, TypeError, RecursionError):
                if not read and text.strip():
                    raise InputError(f"{path}: line {number}: is not a message of Tertia's log") from None
                if text.strip():
                    logger.warning("%s: line %d is damaged, and left out", path, number)
                continue
            read += 1
            yield raw


def _check_version(fields: object, source: str) -> None:
    """Each line has its own, since a later release may append to the file. Version 1 is left unsaid."""
    try:
        not_newer(fields.get("version") if isinstance(fields, dict) else None)
    except ValueError as error:
        raise InputError(f"{source}: version: {error}") from None


async def print_lines(log: MessageLog) -> None:
    """Print all but the heartbeats. A reader who does not keep up holds up only this task."""
    cursor, everything = 0, matching()
    while True:
        await asyncio.sleep(TICK_SECONDS)
        lines = [DROPPED] if log.has_dropped(False, cursor) else []
        found, cursor = log.since(everything, False, LINES_PER_TICK, cursor)
        if lines := lines + [line(entry(raw)) for raw in found]:
            await asyncio.to_thread(_print, "\n".join(lines))


def _print(text: str) -> None:
    with suppress(OSError):  # Nobody reads any more.
        sys.stdout.buffer.write(text.encode() + b"\n")
        sys.stdout.buffer.flush()
