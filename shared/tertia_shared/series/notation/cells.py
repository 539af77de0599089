"""From a text file to rows of cells."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from tertia_shared.core.errors import InputError

MAX_ROWS = 600_000
MAX_COLUMNS = 5_000
SAMPLED_LINES = 300
MAX_LINES_IN_CELL = 5

_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}
_DATUM = re.compile(r" *[-+]?\d[\d .,:/TZ+-]*")
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\x00\x1a\ufeff\u200b\u200e\u200f]")


class Exact(str):
    """A workbook's number, whose decimal mark is not in doubt."""

    __slots__ = ()


class Row(NamedTuple):
    """A row of cells, with its line number for error messages."""

    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """The cells of a CSV file, or of one sheet of a workbook, as text."""

    rows: list[Row]
    """Without the empty ones."""
    separator: str = ""
    name: str = ""


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Times and numbers are ASCII in every code page, so a wrong guess can only garble names."""
    marked = json.detect_encoding(data)
    try:
        text = data.decode(encoding if encoding and marked == "utf-8" else marked)
    except UnicodeError:
        if encoding or not marked.startswith("utf-8"):
            raise InputError(f"is not {encoding or marked} text; is it a CSV, xlsx or XML file?") from None
        text = data.decode(marked, "surrogateescape").translate(_STRAY_BYTES)
        notes.append("it is not UTF-8, and was read as cp1252; if names look wrong, set `encoding`")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > 8:
        raise InputError("is not text; it should be a CSV, xlsx or XML file")
    return _UNSEEN.sub("", text)


def tidy(cell: str) -> str:
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell).strip()


def split_text(text: str) -> Sheet:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"has more than the limit of {MAX_ROWS:,} lines; cut it to the days that you need")
    hint = re.match(r'"?sep=(.)"?[,;\t]*\n', text)
    if hint:
        text = text[hint.end() - 1 :]
    sample = [line for line in islice(io.StringIO(text), SAMPLED_LINES) if line.strip()[:1] not in ("", "#")]
    if not hint and sample and all(re.fullmatch(r'"(?:[^"]|"")*"\n?', line) for line in sample):
        # A spreadsheet that did not see the separator saved each line as one quoted cell.
        inner = re.sub(r'(?m)^"|"$', "", text).replace('""', '"')
        if _separator(inner.splitlines()[:SAMPLED_LINES]):
            return split_text(inner)
    separator = hint[1] if hint else _separator(sample)
    rows = _split(text, separator) if separator else _split_at_spaces(text)
    return Sheet([row for row in rows if any(row.cells)], separator)


def _separator(lines: list[str]) -> str:
    """The mark that sets the most times and numbers free. A comma comes last, as it may be a decimal mark."""
    bare = [re.sub(r'"[^"]*"', "0", line[:2000]).strip(" \n") for line in lines]
    if len(bare) > 1 and "," not in bare[0] and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in bare[1:]):
        return ""  # one column, with decimal commas

    def freed(mark: str) -> int:
        return sum(bool(_DATUM.fullmatch(cell)) for line in bare[-30:] for cell in line.split(mark))

    common = [mark for mark in "\t;|," if sum(mark in line.rstrip("\t") for line in bare) > len(bare) / 5]
    return max(common, key=freed, default="")


def _split(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num - line > MAX_LINES_IN_CELL:
                raise csv.Error
            yield checked_row(line, [tidy(cell) for cell in cells])
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f'line {line}: a quote (") is never closed, or a cell is far too long') from None


def _split_at_spaces(text: str) -> Iterator[Row]:
    for line, content in enumerate(text.split("\n"), 1):
        plain = " ".join(tidy(content).strip('"').split())
        has_data = re.match(r"-?\d", plain) and not re.fullmatch(r"\S+ \D+", plain)
        parts = re.split(r" (?!\d\d?:\d\d)", plain) if has_data else re.split(r"\s{2,}", content.strip())
        yield checked_row(line, [tidy(part).strip('"') for part in parts])


def checked_row(line: int, cells: list[str]) -> Row:
    if len(cells) > MAX_COLUMNS:
        raise InputError(f"line {line}: has more than the limit of {MAX_COLUMNS:,} columns")
    return Row(line, cells)
