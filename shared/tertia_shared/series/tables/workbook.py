"""From an xlsx workbook to rows of cells."""

import io
import warnings
import zipfile
from datetime import date, datetime, time, timedelta
from typing import Any

from tertia_shared.core.errors import InputError
from tertia_shared.series.notation.cells import MAX_ROWS, Exact, Row, Sheet, checked_row, split_text, tidy
from tertia_shared.series.notation.names import choose, listing

MAX_UNPACKED_BYTES = 200 * 2**20
MAX_CELLS = 5_000_000


def read_sheets(data: bytes, wanted: str | None) -> list[Sheet]:
    """The sheet that is wanted, or else all that are visible."""
    import openpyxl

    try:
        _check_archive(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            sheets = [sheet for sheet in book.worksheets if wanted or sheet.sheet_state == "visible"]
            if wanted:
                sheets = [sheets[choose(wanted, [sheet.title for sheet in sheets], "sheet")]]
            return [_read(sheet) for sheet in sheets]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails with whatever its damage leads to
        raise InputError(f"is a damaged workbook ({type(error).__name__}); save it again") from None


def _check_archive(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "content.xml" in names or "xl/workbook.bin" in names:
            raise InputError("is an ods or xlsb workbook; save it as xlsx or CSV")
        if "[Content_Types].xml" not in names:
            raise InputError(f"is a zip archive of {listing(names) or 'nothing'}; unpack it first")
        if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB")


def _read(sheet: Any) -> Sheet:
    sheet.reset_dimensions()  # exporters often state a wrong size
    rows: list[Row] = []
    size = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        size += len(values) + 1
        if len(rows) > MAX_ROWS or size > MAX_CELLS:
            raise InputError(f"has more than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
        cells = [_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(checked_row(line, cells))
    if all(len(row.cells) == 1 and not isinstance(row.cells[0], Exact) for row in rows):
        # A CSV file that was opened with the wrong separator has each line in one cell.
        split = split_text("\n".join(row.cells[0] for row in rows))
        return Sheet(split.rows, split.separator, sheet.title)
    return Sheet(rows, name=sheet.title)


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(value)
    if isinstance(value, datetime):
        if value.year > 1904:
            return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
        # A time of 24:00 is stored as the first day of the calendar.
        value = timedelta(days=1, hours=value.hour, minutes=value.minute)
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.combine(date.min, time.min)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return tidy(str(value))
