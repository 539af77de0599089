"""Where a table's header, data and times are, among titles, notes and totals."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Literal, TypeAlias

from tertia_shared.core.errors import InputError
from tertia_shared.series.notation.cells import Row, Sheet
from tertia_shared.series.notation.names import LEVEL, has_word, show, words
from tertia_shared.series.notation.numbers import is_missing, number_in
from tertia_shared.series.notation.options import Doubt
from tertia_shared.series.notation.remarks import Remarks, labelled_cells
from tertia_shared.series.notation.stamps import is_clock, stamp_in
from tertia_shared.series.notation.units import bracketed_unit, exact_unit, unit_in
from tertia_shared.series.tables.reshape import reshape

SAMPLED_ROWS = 60
MOST_HEADER_ROWS = 8
MOST_REMARKS = 200

Kind: TypeAlias = Literal["stamp", "clock", "number", "text", "empty"]

_TOTALS = frozenset(words("total totals subtotal sum summe gesamt totaal totale somme suma summa"))
_TOTALS |= frozenset(words("average avg mean mittelwert durchschnitt min max minimum maximum"))
_TIME_WORDS = frozenset(words("time timestamp date datetime datum zeit zeitstempel mtu start from von"))


@dataclass(frozen=True)
class Layout:
    """A sheet divided into remarks, header and rows of data, with what each column holds."""

    remarks: Remarks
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


def find_layout(sheet: Sheet, start: datetime | None, notes: list[str]) -> Layout:
    comments = [row for row in sheet.rows if _is_comment(row)]
    rows = _main_table(reshape([row for row in sheet.rows if not _is_comment(row)], start, notes), notes)
    kinds = _column_kinds(rows)
    times = [column for column, kind in enumerate(kinds) if kind in ("stamp", "clock")]
    values = [column for column, kind in enumerate(kinds) if kind == "number"]
    if not values and not times:
        raise InputError("holds no rows of data")
    first = _first_row(rows, times, values) if times else _first_undated_row(rows, values)
    above = rows[:first] or [_uncommented(row) for row in sheet.rows if row.line < rows[first].line][-1:]
    header, preamble = _header(above, times, values)
    body = _body(rows[first:], header, above, times, values, notes)
    if sheet.separator == "," and header:
        _refuse_split_numbers(header, body)
    width = max(len(kinds), len(header))
    names = [" ".join(name.split()) for name in header] + [""] * (width - len(header))
    kinds += ["empty"] * (width - len(kinds))
    for column in range(width):
        if kinds[column] == "empty":  # in the sample
            kinds[column] = next((kind_of(c) for row in body if not is_missing(c := row.at(column))), "empty")
    footer = [row for row in rows[-MOST_REMARKS:] if row.line > body[-1].line]
    around = comments[:MOST_REMARKS] + preamble[:MOST_REMARKS] + footer
    facts = labelled_cells([row for row in sheet.rows[:MOST_REMARKS] if row.line < body[0].line][:-1])
    remarks = Remarks(facts + ["\t".join(filter(None, row.cells)) for row in around], names)
    return Layout(remarks, names, kinds, body, sheet.separator)


def _main_table(rows: list[Row], notes: list[str]) -> list[Row]:
    """Without the dated rows of much shorter tables of another shape, such as daily totals."""
    headers = [
        index
        for index, row in enumerate(rows)
        if not any(cell[:1].isdigit() for cell in row.cells)
        and sum(kind_of(cell) == "text" for cell in row.cells) > 1
        and all(kind_of(cell) in ("text", "empty") for cell in row.cells)
    ]
    tables: dict[tuple[int, int, bool], list[Row]] = {}
    for header, end in zip(headers, [*headers[1:], len(rows)], strict=False):
        if shape := _shape(block := rows[header + 1 : end]):
            tables.setdefault(shape, []).extend(block)
    if len(tables) < 2:
        return rows
    tables.pop(main := max(tables, key=lambda shape: len(tables[shape])))
    others = {id(row): row.line for table in tables.values() for row in table if _shape([row])}
    if 3 * len(others) > len(rows) - len(headers) or not others:
        return rows
    note = f"line {min(others.values())}: skipped, with the rest of a shorter table"
    could_be_meant = len(others) > 2 and (not main[-1] or any(shape[-1] for shape in tables))
    notes.append(Doubt(note) if could_be_meant else note)
    return [row for row in rows if id(row) not in others]


def _shape(rows: list[Row]) -> tuple[int, int, bool] | None:
    """Of rows with dates and numbers: the first column of each, and whether the time of day is told."""
    seen = [(row, [kind_of(cell) for cell in row.cells]) for row in sample(rows)]
    dated = [(row, kinds) for row, kinds in seen if "stamp" in kinds and "number" in kinds]
    if not dated:
        return None
    column = min(kinds.index("stamp") for _, kinds in dated)
    stamps = [stamp for row, _ in dated if (stamp := stamp_in(row.at(column)))]
    has_clocks = any(stamp.clock and stamp.clock.seconds for stamp in stamps) or "clock" in dated[0][1]
    return column, min(kinds.index("number") for _, kinds in dated), has_clocks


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
    data = both if len(both) > min(len(with_numbers) / 3, SAMPLED_ROWS / 5) else with_numbers or timed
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
    """The names, from as many rows as they take, and the rows above the last of those."""
    if not above:
        return [], []
    last = above[-1]
    if values and not any(last.at(column) for column in values) and len(above) == 1:
        return [], above  # a title
    when = [last.at(column) for column in times]
    is_units = all(_is_unit(last.at(column), loosely=not any(when)) for column in values)
    is_blank = bool(values) and not any(last.at(column) for column in values)
    is_units = is_units and (is_blank or not any(has_word(cell, _TIME_WORDS) for cell in when))
    units = last if is_units and len(above) > 1 and all(above[-2].at(column) for column in values) else None
    *rest, names = above[:-1] if units else above
    levels = [names]
    for row in rest[: -MOST_HEADER_ROWS - 1 : -1]:
        cells = [row.at(column) for column in values]
        repeats = len({tuple(level.at(column) for level in levels) for column in values}) < len(values)
        is_indented = bool(times) and not any(row.at(column) for column in times)
        if not units and len(cells) > 1 and all(map(exact_unit, cells)):
            units = row
        elif any(cells) and (is_indented or (repeats and sum(map(bool, cells)) > 1)):
            levels.insert(0, _spread(row, values))
        else:
            break
    # A row that is the same over every column tells none from another, but it may hold their unit.
    telling = [level for level in levels if len({level.at(column) for column in values}) > 1]
    if not units:
        with_unit = [level for level in levels if values and bracketed_unit(level.at(values[0]))]
        telling = [level for level in levels if level is names or level in telling + with_unit]
    levels = telling or levels
    header = []
    for column in range(max(len(names.cells), len(last.cells))):
        parts = [level.at(column) for level in levels] if column in values else [names.at(column)]
        unit = units.at(column) if units and (units is last or column in values) else ""
        unit = "" if is_missing(unit) else f" {unit}" if unit[-1] in ")]" else f" [{unit}]"
        header.append(LEVEL.join(dict.fromkeys(filter(None, parts))) + unit)
    return header, [row for row in rest if row is not units]


def _spread(row: Row, values: list[int]) -> Row:
    """A name over several columns stands only in the first."""
    cells = [row.at(column) for column in range(values[-1] + 1)]
    for earlier, later in pairwise(values):
        cells[later] = cells[later] or cells[earlier]
    return Row(row.line, cells)


def _is_unit(cell: str, loosely: bool) -> bool:
    return is_missing(cell) or cell[0] in "[(" or bool((unit_in if loosely else exact_unit)(cell))


def _body(
    rows: list[Row],
    header: list[str],
    above: list[Row],
    times: list[int],
    values: list[int],
    notes: list[str],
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
        elif (header and all(map(str.startswith, header, row.cells))) or (
            times and any(row.cells == earlier.cells for earlier in above[-MOST_HEADER_ROWS:])
        ):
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
