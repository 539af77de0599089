"""Where a table's header, data and times are, among titles, notes and totals."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Literal, TypeAlias

from tertia_shared.core.errors import InputError
from tertia_shared.series.notation.cells import Row, Sheet
from tertia_shared.series.notation.names import has_word, show, words
from tertia_shared.series.notation.numbers import is_missing, number_in
from tertia_shared.series.notation.stamps import is_clock, stamp_in
from tertia_shared.series.notation.units import exact_unit, unit_in
from tertia_shared.series.tables.reshape import reshape

SAMPLED_ROWS = 60

Kind: TypeAlias = Literal["stamp", "clock", "number", "text", "empty"]

_TOTALS = frozenset(words("total totals subtotal sum summe gesamt totaal totale somme suma summa"))
_TOTALS |= frozenset(words("average avg mean mittelwert durchschnitt min max minimum maximum"))
_TIME_WORDS = frozenset(words("time timestamp date datetime datum zeit zeitstempel mtu start from von"))


@dataclass(frozen=True)
class Layout:
    """A sheet divided into preamble, header and rows of data, with what each column holds."""

    preamble: list[str]
    """The lines above the header."""
    names: list[str]
    kinds: list[Kind]
    rows: list[Row]
    separator: str

    def columns(self, kind: Kind) -> list[int]:
        return [column for column, found in enumerate(self.kinds) if found == kind]

    @property
    def has_times(self) -> bool:
        return "stamp" in self.kinds or "clock" in self.kinds


def kind_of(cell: str) -> Kind:
    if is_missing(cell):
        return "empty"
    if number_in(cell):
        return "number"
    return "stamp" if stamp_in(cell) else "clock" if is_clock(cell) else "text"


def sample(rows: list[Row]) -> list[Row]:
    """Rows from all over the table. An odd stride keeps them from falling on one time of day."""
    return rows[:: len(rows) // SAMPLED_ROWS | 1]


def find_layout(sheet: Sheet, notes: list[str]) -> Layout:
    comments = [" ".join(row.cells) for row in sheet.rows if _is_comment(row)]
    rows = reshape([row for row in sheet.rows if not _is_comment(row)])
    kinds = _column_kinds(rows)
    times = [column for column, kind in enumerate(kinds) if kind in ("stamp", "clock")]
    values = [column for column, kind in enumerate(kinds) if kind == "number"]
    if not values and not times:
        raise InputError("holds no rows of data")
    first = _first_row(rows, times, values) if times else _first_undated_row(rows, values)
    above = rows[:first] or [_uncommented(row) for row in sheet.rows if row.line < rows[first].line][-1:]
    header, preamble = _header(above, times, values)
    body = _body(rows[first:], header, times, values, notes)
    if sheet.separator == "," and header:
        _refuse_split_numbers(header, body)
    width = max(len(kinds), len(header))
    names = [" ".join(name.split()) for name in header] + [""] * (width - len(header))
    kinds += ["empty"] * (width - len(kinds))
    for column in range(width):
        if kinds[column] == "empty":  # in the sample
            kinds[column] = next((kind_of(c) for row in body if not is_missing(c := row.at(column))), "empty")
    return Layout(comments + [" ".join(row.cells) for row in preamble], names, kinds, body, sheet.separator)


def _is_comment(row: Row) -> bool:
    return (
        row.cells[0].startswith(("#", "//", "```")) and not is_missing(row.cells[0]) and row.cells[0] != "#"
    )


def _uncommented(row: Row) -> Row:
    return Row(row.line, [row.cells[0].lstrip("#/` "), *row.cells[1:]])


def _column_kinds(rows: list[Row]) -> list[Kind]:
    seen = [[kind_of(cell) for cell in row.cells] for row in sample(rows) + rows[-5:]]
    timed = [kinds for kinds in seen if "stamp" in kinds or "clock" in kinds]
    with_numbers = [kinds for kinds in seen if "number" in kinds]
    both = [kinds for kinds in timed if "number" in kinds]
    data = both if 3 * len(both) > len(with_numbers) else with_numbers or timed
    columns: list[Kind] = []
    for column in range(max(map(len, data), default=0)):
        counts = Counter(kinds[column] for kinds in data if column < len(kinds) and kinds[column] != "empty")
        columns.append(counts.most_common(1)[0][0] if counts else "empty")
    return columns


def _has_time(row: Row, times: list[int]) -> bool:
    return any(stamp_in(cell := row.at(column)) or is_clock(cell) for column in times)


def _has_number(row: Row, values: list[int]) -> bool:
    return any(number_in(row.at(column)) for column in values)


def _is_broken_time(row: Row, times: list[int]) -> bool:
    return any(re.match(r"\d.*\d", row.at(column)) for column in times)


def _first_row(rows: list[Row], times: list[int], values: list[int]) -> int:
    """The first with a time and a number, or the rows just above it that have only a time."""
    timed = (index for index, row in enumerate(rows) if _has_time(row, times))
    first = next(index for index in timed if not values or _has_number(rows[index], values))
    # A line like "Total from,2024-01-01,350" has both too, but the header follows it.
    for index in range(min(first + 5, len(rows) - 2), first, -1):
        row = rows[index]
        if any(has_word(row.at(column), _TIME_WORDS) for column in times) and row.cells not in (
            earlier.cells for earlier in rows[:first]
        ):
            return index + 1 + _first_row(rows[index + 1 :], times, values)
    while first and (
        _has_time(rows[first - 1], times)
        or (_is_broken_time(rows[first - 1], times) and _has_number(rows[first - 1], values))
    ):
        first -= 1
    return first


def _first_undated_row(rows: list[Row], values: list[int]) -> int:
    first = next(
        index
        for index, row in enumerate(rows)
        if _has_number(row, values) and all(kind_of(row.at(column)) != "text" for column in values)
    )
    # Columns named 0, 1, 2... beside an index that has no name.
    return first + (
        not rows[first].at(0) and any(row.at(0) in ("0", "1", "0.0") for row in rows[first + 1 :][:1])
    )


def _header(above: list[Row], times: list[int], values: list[int]) -> tuple[list[str], list[Row]]:
    """The names, with a row of units folded in, and the rows above them."""
    if not above:
        return [], []
    last = above[-1]
    if values and not any(last.at(column) for column in values) and len(above) == 1:
        return [], above  # a title
    when = [last.at(column) for column in times]
    is_units = all(_is_unit(last.at(column), loosely=not any(when)) for column in values)
    is_units = is_units and not any(has_word(cell, _TIME_WORDS) for cell in when)
    if len(above) > 1 and is_units and all(above[-2].at(column) for column in values):
        names = above[-2]
        units = [
            "" if is_missing(cell) else f" {cell}" if cell[-1] in ")]" else f" [{cell}]"
            for cell in last.cells
        ]
        units += [""] * len(names.cells)
        return [name + unit for name, unit in zip(names.cells, units, strict=False)], above[:-2]
    return last.cells, above[:-1]


def _is_unit(cell: str, loosely: bool) -> bool:
    return is_missing(cell) or cell[0] in "[(" or bool((unit_in if loosely else exact_unit)(cell))


def _body(
    rows: list[Row], header: list[str], times: list[int], values: list[int], notes: list[str]
) -> list[Row]:
    """Without totals, notes and repeats of the header. A row whose time is mistyped stays, to be named."""
    # After the last row that looks like data, anything is a footer.
    last = next(
        row
        for row in reversed(rows)
        if row is rows[0]
        or _has_time(row, times)
        or ((not times or _is_broken_time(row, times)) and _has_number(row, values))
    )
    body: list[Row] = []
    skipped: list[int] = []
    for row in rows:
        if row.line > last.line:
            skipped.append(row.line)
        elif any(row.at(column)[:1].isdigit() for column in times) or _has_time(row, times):
            body.append(row)
        elif header and all(name.startswith(cell) for name, cell in zip(header, row.cells, strict=False)):
            continue
        elif any(has_word(cell, _TOTALS) for cell in row.cells[:5]):
            skipped.append(row.line)
        elif not times or _has_number(row, values):
            body.append(row)  # without times, dropping a row would shift all that follow
        elif all(kind_of(row.at(column)) == "text" for column in times + values):
            raise InputError(
                f"line {row.line}: {show(' '.join(row.cells))} looks like the header of another table;"
                " keep one table in the file"
            )
        else:
            skipped.append(row.line)
    if skipped:
        more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        notes.append(f"line {skipped[0]}{more}: skipped as a total or a remark")
    if not body:
        raise InputError("holds no rows of data")
    return body


def _refuse_split_numbers(header: list[str], body: list[Row]) -> None:
    width = max(column + 1 for column, name in enumerate(header) if name or not column)
    for row in body:
        if row.at(width).isdigit() and re.fullmatch(r"-?\d+", row.at(width - 1)):
            raise InputError(
                f"line {row.line}: has more cells than the header, as if "
                f"{row.at(width - 1)},{row.at(width)} were one number;"
                " save the file with semicolons between cells, or with decimal points"
            )
