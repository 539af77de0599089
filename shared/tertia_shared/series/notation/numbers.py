"""Numbers as people write them. A column has one decimal mark, which it or its neighbours give away."""

import math
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tertia_shared.core.arrays import Floats
from tertia_shared.core.errors import InputError
from tertia_shared.series.notation.cells import Exact, Row
from tertia_shared.series.notation.names import show
from tertia_shared.series.notation.options import DecimalMark
from tertia_shared.series.notation.units import Unit, exact_unit

MAX_MAGNITUDE = 1e15

_MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "−", "?", ".", "n/e", "n/a", "na", "n.a.", "nan", "null", "none", "nil"}
    | {"missing", "no data", "unknown", "unavailable", "k.a.", "n.v.", "n/d", "\\n", "<na>"}
)
_SHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
_PARTS = re.compile(
    r"([-+(]?)([€£$]?) ?(-?)([\d.,][\d.,' ’]*?(?:[eE][-+]?\d{1,3})?)([-)]?) ?([^\d\s.,].{0,15})?"
)
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_WITH_POINT = re.compile(rf"(?:\d+|[1-9]\d{{0,2}}(?:[,' ’]\d{{3}})+|(?=\.\d))(?:\.\d*)?{_EXPONENT}")
_WITH_COMMA = re.compile(rf"(?:\d+|[1-9]\d{{0,2}}(?:[.' ’]\d{{3}})+|(?=,\d))(?:,\d*)?{_EXPONENT}")


class Number(NamedTuple):
    """A cell's value under each decimal mark; None where it cannot be read so."""

    point: float | None
    comma: float | None
    unit: Unit | None = None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(_SHEET_ERROR.fullmatch(cell))


def number_in(cell: str) -> Number | None:
    if isinstance(cell, Exact):
        return Number(float(cell), float(cell))
    return _parse(cell) if len(cell) < 50 else None


@lru_cache(maxsize=4096)
def _parse(cell: str) -> Number | None:
    match = _PARTS.fullmatch(cell.replace("−", "-").replace("–", "-").removeprefix("'"))
    if not match:
        return None
    lead, currency, minus, digits, trail, suffix = match.groups("")
    signs = lead + minus + trail
    unit = exact_unit(currency + suffix) if currency or suffix else None
    if signs not in ("", "+", "-", "()") or (unit is None and (currency or suffix)):
        return None
    sign, digits = (-1 if signs in ("-", "()") else 1), digits.strip()
    point = comma = None
    if _WITH_POINT.fullmatch(digits):
        point = sign * float(re.sub(r"[,' ’]", "", digits))
    if _WITH_COMMA.fullmatch(digits):
        comma = sign * float(re.sub(r"[.' ’]", "", digits).replace(",", "."))
    return None if point is None and comma is None else Number(point, comma, unit)


def mark_shown_by(cells: Iterable[str]) -> DecimalMark | None:
    """The decimal mark, if some of these cells have room for only one and none for only the other."""
    numbers = [number for cell in cells if (number := number_in(cell))]
    point, comma = (any(number[other] is None for number in numbers) for other in (1, 0))
    return None if point == comma else "point" if point else "comma"


def read_numbers(
    rows: Sequence[Row], column: int, given: DecimalMark | None, likely: DecimalMark | None, separator: str
) -> tuple[Floats, Unit | None]:
    """A column's values, NaN where missing, and the unit that its cells carry."""
    numbers: dict[int, Number] = {}
    for index, row in enumerate(rows):
        if number := number_in(cell := row.at(column)):
            numbers[index] = number
        elif not is_missing(cell):
            raise InputError(f"line {row.line}: {show(cell)} is not a number; correct it, or leave it empty")

    def place(index: int) -> str:
        return f"line {rows[index].line}: {show(rows[index].at(column))}"

    only_point = next((index for index, number in numbers.items() if number.comma is None), None)
    only_comma = next((index for index, number in numbers.items() if number.point is None), None)
    if only_point is not None and only_comma is not None:
        raise InputError(f"{place(only_point)} has a decimal point, but {place(only_comma)} a decimal comma")
    mark = given or ("point" if only_point is not None else "comma" if only_comma is not None else likely)
    doubt = next((index for index, number in numbers.items() if number.point != number.comma), None)
    if mark is None and doubt is not None and not (mark := _custom(rows[doubt].at(column), separator)):
        point, comma, _ = numbers[doubt]
        raise InputError(f"{place(doubt)} may be {point:g} or {comma:g}; set `decimal` to point or comma")
    values = np.full(len(rows), math.nan)
    for index, number in numbers.items():
        value = number.comma if mark == "comma" else number.point
        if value is None:
            raise InputError(
                f"{place(index)} is not a number with a decimal {mark}, which `decimal` asks for"
            )
        if not abs(value) < MAX_MAGNITUDE:
            raise InputError(f"{place(index)} is too large to be a price or a meter value")
        values[index] = value
    units = {number.unit: index for index, number in numbers.items() if number.unit}
    if len(units) > 1:
        first, second, *_ = units.values()
        raise InputError(f"{place(first)} and {place(second)} differ in their unit")
    return values, next(iter(units), None)


def _custom(cell: str, separator: str) -> DecimalMark | None:
    """Semicolons go with decimal commas, and other separators with points. The opposite is open."""
    if separator == ";":
        return "comma" if "," in cell else None
    return "point" if "." in cell else None
