"""Other ways to lay out times, rewritten as columns of dates and times."""

import re
from collections import Counter
from collections.abc import Callable
from datetime import datetime, timedelta
from itertools import pairwise

from tertia_shared.core.errors import InputError
from tertia_shared.series.notation.cells import MAX_ROWS, Row
from tertia_shared.series.notation.names import words
from tertia_shared.series.notation.numbers import is_missing, number_in
from tertia_shared.series.notation.options import Doubt
from tertia_shared.series.notation.stamps import is_clock, period_number, periods_per_day, stamp_in
from tertia_shared.series.notation.zones import DAY, EPOCH, spell

HEAD_ROWS = 100
LEAST_CLOCK_COLUMNS = 20
SERIAL_OF_1970 = 25_569

_CALENDAR = (
    {"year", "jahr", "annee", "ano", "anno", "jaar"},
    {"month", "monat", "mois", "mes", "mese", "maand"},
    {"day", "tag", "jour", "dia", "giorno", "dag"},
)


def reshape(rows: list[Row], start: datetime | None, notes: list[str]) -> list[Row]:
    return _spell_numeric_times(_join_calendar_columns(_turn_times_across(rows, start, notes)))


def _turn_times_across(rows: list[Row], start: datetime | None, notes: list[str]) -> list[Row]:
    """A column for each time of day becomes a row for each. A row was a day, or a series of one day."""
    for index, header in enumerate(rows[:HEAD_ROWS]):
        name, times = _times_across(header)
        if not times:
            continue
        others = [column for column in range(len(header.cells)) if column not in times]
        below = [row for row in rows[index + 1 :] if any(number_in(row.at(column)) for column in times)]
        stamps = [stamp for row in below[:HEAD_ROWS] for at in others if (stamp := stamp_in(row.at(at)))]
        are_days = bool(stamps) and (name == "time" or not any(s.clock and s.clock.seconds for s in stamps))
        series = [" ".join(filter(None, map(row.at, others))) for row in below]
        are_named = not any(map(number_in, series)) and (all(series) or bool(_days_in(rows[: index + 1])))
        if not are_days and (stamps or not are_named or not 0 < len(below) < LEAST_CLOCK_COLUMNS):
            continue  # the numbers name homes or meters
        if len(rows) * len(times) > MAX_ROWS:
            raise InputError(
                f"has more than the limit of {MAX_ROWS:,} values; cut it to the days that you need"
            )
        if are_days:
            return rows[:index] + _unfolded(header, rows[index + 1 :], name, times, others)
        day = f"{start:%Y-%m-%d}" if start else _day_in_title(rows[: index + 1], notes)
        turned = [
            Row(below[0].line, [day, times[column], *(row.at(column) for row in below)])
            for column in _used(times, below)
        ]
        return [*rows[:index], Row(header.line, ["date", name, *series]), *turned]
    return rows


def _times_across(header: Row) -> tuple[str, dict[int, str]]:
    """A name for the header's times of day or numbered periods, and each of them by its column."""
    if len(header.cells) < LEAST_CLOCK_COLUMNS:
        return "", {}
    clocks = {column: cell for column, cell in enumerate(header.cells) if is_clock(cell)}
    if len(clocks) >= LEAST_CLOCK_COLUMNS:
        if re.fullmatch(r"0?0:00(:00)?", clocks[max(clocks)]):
            clocks[max(clocks)] = "24:00"
        return "time", clocks
    periods = {
        at: number for at, cell in enumerate(header.cells) if (number := period_number(cell)) is not None
    }
    numbers = list(periods.values())
    counts_up = all(later - earlier in (0, 1) for earlier, later in pairwise(numbers))
    if periods_per_day(len(numbers)) and counts_up and numbers[0] < 2 and periods_per_day(len(set(numbers))):
        return "period", {column: str(number) for column, number in periods.items()}
    return "", {}


def _used(times: dict[int, str], rows: list[Row]) -> list[int]:
    """Without the last numbered periods if they are empty, as they are on all but the longest day."""
    columns, whole = list(times), periods_per_day(len(times)) or 0
    while times[columns[-1]].isdigit() and len(columns) > whole - whole // 24:
        if not all(is_missing(row.at(columns[-1])) for row in rows):
            break
        columns.pop()
    return columns


def _unfolded(header: Row, rows: list[Row], name: str, times: dict[int, str], others: list[int]) -> list[Row]:
    unfolded = [Row(header.line, [*map(header.at, others), name, "value"])]
    for row in rows:
        labels = [row.at(column) for column in others]
        if any(map(stamp_in, labels)):
            unfolded += [Row(row.line, [*labels, times[at], row.at(at)]) for at in _used(times, [row])]
    return unfolded


def _days_in(rows: list[Row]) -> dict[str, int]:
    """With their lines. A date with a time of day only tells when the file was made."""
    return {cell: row.line for row in rows for cell in row.cells if (day := stamp_in(cell)) and not day.clock}


def _day_in_title(rows: list[Row], notes: list[str]) -> str:
    days = _days_in(rows)
    if len(days) != 1:
        raise InputError("has times of day across, but no one date; set `start` to its day, like 2024-06-28")
    ((day, line),) = days.items()
    notes.append(Doubt(f"line {line}: {day!r} was read as the day of the values; if not, set `start`"))
    return day


def _join_calendar_columns(rows: list[Row]) -> list[Row]:
    """Columns for the year, month and day, and perhaps the hour and minute, become one."""
    for index, header in enumerate(rows[:HEAD_ROWS]):
        names = [" ".join(words(cell[:20])) for cell in header.cells]
        parts = [next((at for at, name in enumerate(names) if name in known), -1) for known in _CALENDAR]
        if -1 in parts:
            continue
        spelling = "{}-{}-{}"
        if "hour" in names and "minute" in names:
            parts, spelling = [*parts, names.index("hour"), names.index("minute")], "{}-{}-{} {}:{:0>2}"
        joined = []
        for row in rows[index:]:
            cells = ["" if column in parts else cell for column, cell in enumerate(row.cells)]
            time = "date" if row is header else spelling.format(*map(row.at, parts))
            joined.append(Row(row.line, [time, *cells]))
        return rows[:index] + joined
    return rows


def _spell_numeric_times(rows: list[Row]) -> list[Row]:
    """Unix times, a spreadsheet's serial days, and dates like 20240131, where no time is written out."""
    middle = rows[len(rows) // 2 :][:HEAD_ROWS] if len(rows) > HEAD_ROWS else rows[len(rows) // 4 :]
    if not middle or sum(any(map(stamp_in, row.cells[:10])) for row in middle) > len(middle) / 2:
        return rows
    for column in range(min(max(len(row.cells) for row in middle), 10)):
        numbers = [value for row in middle if (value := _value(row.at(column))) is not None]
        if len(numbers) > len(middle) / 2 and (spelling := _spelling(numbers)):
            rows = [_respell(row, column, spelling) for row in rows]
    return rows


def _value(cell: str) -> float | None:
    number = number_in(cell)
    return None if number is None else number.comma if number.point is None else number.point


def _spelling(numbers: list[float]) -> Callable[[float], str] | None:
    least, most = min(numbers), max(numbers)
    if all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}\.0", str(number)) for number in numbers):
        digits = len(str(int(least)))
        if digits != 10 or len({number % 100 for number in numbers}) > 1:
            return lambda number: re.sub(
                r"(\d{4})(\d\d)(\d\d)", r"\1-\2-\3 ", str(int(number)), count=1
            ).strip()
    for seconds, origin, zone in ((1.0, 0, "Z"), (1e-3, 0, "Z"), (1e-9, 0, "Z"), (DAY, SERIAL_OF_1970, "")):
        if not 8e8 < (least - origin) * seconds <= (most - origin) * seconds < 3e9:
            continue
        # Values of this size may be anything. Times also move on by a usual step.
        steps = Counter(round(abs(later - earlier) * seconds / 60) for earlier, later in pairwise(numbers))
        step, count = steps.most_common(1)[0] if steps else (0, 0)
        if step and DAY // 60 % step == 0 and 2 * count > steps.total():
            return _speller(seconds, origin, zone)
    return None


def _speller(seconds: float, origin: int, zone: str) -> Callable[[float], str]:
    def spelling(number: float) -> str:
        time = round((number - origin) * seconds)
        return spell(time) if zone else (EPOCH + timedelta(seconds=time)).isoformat(" ")

    return spelling


def _respell(row: Row, column: int, spelling: Callable[[float], str]) -> Row:
    value = _value(row.at(column))
    if value is None or value < SERIAL_OF_1970:
        return row
    try:
        return Row(row.line, [*row.cells[:column], spelling(value), *row.cells[column + 1 :]])
    except (OverflowError, ValueError):
        return row
