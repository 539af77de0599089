"""From a path to its series. The content decides the format, never the name."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from tertia_shared.core.errors import InputError
from tertia_shared.documents import read_bytes, validate
from tertia_shared.series.notation.cells import Sheet, decode, split_text
from tertia_shared.series.notation.names import listing
from tertia_shared.series.notation.options import Doubt, Options
from tertia_shared.series.notation.units import exact_unit
from tertia_shared.series.notation.zones import spell
from tertia_shared.series.series import Series
from tertia_shared.series.tables.layout import Layout, find_layout
from tertia_shared.series.tables.table import Table

MAX_BYTES = 64 * 2**20
LEAST_READINGS = 4
READING_OVER_STEP = 200
"""Energies that only rise, and by this many times less than they are, look like a running total."""

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "is an old xls workbook, or has a password; save it as xlsx or CSV",
    b"\x1f\x8b": "is compressed; unpack it first",
    b"%PDF": "is a PDF document; export the data as CSV or xlsx",
    b"PAR1": "is a Parquet file; export it as CSV",
}


def read_series(path: str | PathLike[str], *, default_zone: str | None = None, **options: Any) -> Series:
    """The one series that the file holds, or that the `Options` choose.

    `default_zone` serves where neither the file nor `timezone` gives one.
    """
    return _read(Path(path), options, default_zone, every_column=False)[0]


def read_columns(
    path: str | PathLike[str], *, default_zone: str | None = None, **options: Any
) -> list[Series]:
    """A series for every column of values, or only for the one that `column` names."""
    return _read(Path(path), options, default_zone, every_column=True)


def _read(path: Path, given: dict[str, Any], default_zone: str | None, every_column: bool) -> list[Series]:
    options = validate(Options, {key: value for key, value in given.items() if value is not None}, str(path))
    data = read_bytes(path, MAX_BYTES)
    with _naming(path):
        return [
            _finish(series, path, options) for series in _parse(data, options, default_zone, every_column)
        ]


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def _parse(data: bytes, options: Options, default_zone: str | None, every_column: bool) -> list[Series]:
    notes: list[str] = []
    if cause := next((cause for magic, cause in _FOREIGN.items() if data.startswith(magic)), None):
        raise InputError(cause)
    if data.startswith(b"PK\x03\x04"):
        from tertia_shared.series.tables.workbook import read_sheets

        layout = _only_table(read_sheets(data, options.sheet), options.start, notes)
    else:
        text = decode(data, options.encoding, notes)
        opening = text[:1000].lstrip()
        if not text.strip():
            raise InputError("is empty")
        if opening.startswith(("{", "[{", "[[", "[\n", "[\r")):
            raise InputError("is JSON; a series should be CSV, xlsx or ENTSO-E's XML")
        if opening.startswith("<") and opening[1:6].upper() != "DATE>":
            from tertia_shared.series.entsoe import read_document

            return [read_document(text, options.column)]
        layout = find_layout(split_text(text), options.start, notes)
    table = Table(layout, options, default_zone, notes)
    every_column = every_column and not table.options.column and bool(table.value_columns)
    return [
        table.series(column) for column in (table.value_columns if every_column else [table.chosen_column()])
    ]


def _only_table(sheets: list[Sheet], start: datetime | None, notes: list[str]) -> Layout:
    """The sheet with times and numbers, among sheets of remarks."""
    found: dict[str, tuple[Layout, list[str]]] = {}
    failures: list[tuple[int, str]] = [(0, "holds no rows of data")]
    for sheet in sheets:
        remarks: list[str] = []
        try:
            found[sheet.name] = find_layout(sheet, start, remarks), remarks
        except InputError as error:
            failures.append((len(sheet.rows), f"sheet {sheet.name!r}: {error}"))
    tables = [name for name, (layout, _) in found.items() if "number" in layout.kinds]
    tables = [name for name in tables if found[name][0].has_times and len(found[name][0].rows) > 1] or tables
    if len(tables) > 1:
        raise InputError(f"has {len(tables)} sheets with data; set `sheet` to one of {listing(tables)}")
    if not tables:
        raise InputError(max(failures)[1])
    layout, remarks = found[tables[0]]
    notes += [f"the sheet {tables[0]!r} was read"] * (len(sheets) > 1) + remarks
    return layout


def _finish(series: Series, path: Path, options: Options) -> Series:
    if options.unit:
        unit = exact_unit(options.unit)
        if unit and series.unit not in (None, unit) and options.scale == 1:
            assert series.unit
            note = f"`unit` overrules the file's own, {series.unit.name}"
            if series.unit.currency and unit.currency not in (None, series.unit.currency):
                note = Doubt(f"{note}, and `scale` gives no exchange rate")
            series = replace(series, notes=(*series.notes, note))
        series = replace(series, unit=unit)
    if options.cumulative:
        series = _differences(series)
    elif options.cumulative is None and _looks_cumulative(series):
        raise InputError(
            f"{series.name!r} only rises, like a meter's running total;"
            " set `cumulative` to say whether it is one"
        )
    series = replace(series, source=str(path), values=series.values * options.scale + 0.0)
    for array in (series.starts, series.ends, series.values, series.offsets):
        array.flags.writeable = False  # readers of one file share them
    return series


def _looks_cumulative(series: Series) -> bool:
    values = series.values[~np.isnan(series.values)]
    if not series.unit or series.unit.kind != "energy" or len(values) < LEAST_READINGS:
        return False
    rises = np.diff(values)
    return bool(
        rises.min() >= 0 and values[-1] > READING_OVER_STEP * rises.mean() > 0 and (rises > 0).sum() > 2
    )


def _differences(series: Series) -> Series:
    """The energy between readings that follow each other. Across a missing reading, it is missing."""
    if len(series.values) < 2:
        raise InputError("has one reading, and a running total needs two")
    energies = np.where(series.starts[1:] == series.ends[:-1], np.diff(series.values).round(9), np.nan)
    if (energies < 0).any():
        time = series.starts[1:][energies < 0][0]
        raise InputError(f"falls at {spell(time)}, which a running total cannot; is `cumulative` right?")
    if np.isnan(energies).all():
        raise InputError("has no two readings that follow each other")
    if series.unit and series.unit.kind != "energy":
        raise InputError(f"is in {series.unit.name}, but a running total is an energy; set `unit`")
    unit = series.unit or exact_unit("kWh")
    guess = Doubt("the running total states no unit, and was read as kWh; set `unit` to kWh or Wh")
    notes = series.notes + (guess,) * (not series.unit)
    parts = series.starts[:-1], series.starts[1:], energies, unit, series.offsets[:-1]
    return Series(series.source, series.name, *parts, notes)
