"""Dates and times as people write them."""

import re
from collections.abc import Mapping
from datetime import date
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from tertia_shared.core.errors import InputError
from tertia_shared.series.notation.names import words
from tertia_shared.series.notation.options import DateOrder, Doubt
from tertia_shared.series.notation.zones import DAY, EPOCH, FIXED_HOURS, SEASONS, offset_seconds

# English, German, French, Spanish, Italian, Dutch, Portuguese and the Nordic languages.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco marts",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)

_WORD = r"[^\W\d_]{3,10}\.?"
_DATE = (
    r"\d{4} ?[-/.年] ?\d\d? ?[-/.月] ?\d\d?[日.]?"
    r"|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)\.?"
    rf"|\d\d?(?:\.|st|nd|rd|th)?[-/ ]?(?:de )?{_WORD}[-/ ,]*(?:de )?(?:\d{{4}}|\d\d)"
    rf"|{_WORD} \d\d?(?:st|nd|rd|th)?,? \d{{4}}"
    r"|(?:19|20)\d{6}(?=[T :_]\d)"
)
_HALF = r" ?[ap]\.?m\.?"
_CLOCK = rf"\d\d?[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?(?:{_HALF})?|\d\d?{_HALF}|\d{{6}}|\d{{4}}|\d\d?"
_ZONE = rf"(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?|{'|'.join([*SEASONS, *FIXED_HOURS])}"
_TIME = rf"({_CLOCK})(?: ?Uhr| ?h)?(?: ?\(?({_ZONE})\)?)?"
_JOINT = r"(?:T|[ ,_:]+(?:kl\.? |um |at )?)"
_STAMP = re.compile(
    rf"(?:[^\W\d_]{{2,10}}[.,]* )??({_DATE})(?:{_JOINT}{_TIME})?"
    rf"(?:(?: - | ?[–—/] ?| to | bis |-)(?:({_DATE}){_JOINT})?{_TIME})?",
    re.IGNORECASE,
)
_CLOCK_ALONE = re.compile(
    rf"(?=\d\d?(?::|{_HALF})){_TIME}(?:(?: ?[-–—] ?| to | bis ){_TIME})?", re.IGNORECASE
)
_HOUR_RANGE = re.compile(r"(\d\d?) ?h? ?[-–—] ?(\d\d?) ?(?:h|Uhr)?")
_PERIOD = re.compile(
    r"(?:(?:h|hh|he|hr|hour|hora|heure|ora|uur|stunde|p|periode?|periodo|interval|q|qh)[ _]?)?"
    r"(\d{1,3})(?:\.0|h|q([1-4])| ?[ab])?",
    re.IGNORECASE,
)


class Date(NamedTuple):
    """A date as written, before it is known which part is the day and which the month."""

    text: str
    parts: tuple[int, int, int]
    orders: tuple[DateOrder, ...]
    """The orders that its spelling allows."""


class Clock(NamedTuple):
    """A time of day as written, with its offset or season if it has one."""

    seconds: int
    offset: int | None = None
    season: str | None = None
    """A key of SEASONS."""
    fraction: float = 0.0
    """Of a second. It only orders the rows of one second."""


class Stamp(NamedTuple):
    """A point in time, or an interval like `01.01.2024 00:00 - 01:00`."""

    date: Date
    clock: Clock | None
    end_date: Date | None = None
    end_clock: Clock | None = None


def stamp_in(cell: str) -> Stamp | None:
    match = _STAMP.fullmatch(" ".join(cell.split())) if len(cell) < 100 else None
    if not match or not (day := _date(match[1])):
        return None
    clock, end_clock = _clock(match[2], match[3]), _clock(match[5], match[6])
    if (match[2] and not clock) or (match[5] and not end_clock):
        return None
    if end_clock and not clock:  # a dash between the date and its time
        return None if match[4] else Stamp(day, end_clock)
    return Stamp(day, clock, _date(match[4]) if match[4] else None, end_clock)


def is_clock(cell: str) -> bool:
    return len(cell) < 50 and bool(_CLOCK_ALONE.fullmatch(as_clock(cell)))


def as_clock(cell: str) -> str:
    """An hour like `13 - 14` with its minutes written out, and any other cell as it is."""
    hours = _HOUR_RANGE.fullmatch(cell)
    if hours and int(hours[1]) < 24 and int(hours[2]) in (int(hours[1]) + 1, int(hours[1]) - 23):
        return f"{hours[1]}:00 - {hours[2]}:00"
    return cell


def period_number(cell: str) -> int | None:
    """The number in `7`, `H07` or `Hour 3B`. `H2Q1` is the fifth quarter hour."""
    match = _PERIOD.fullmatch(cell)
    if not match:
        return None
    return 4 * (int(match[1]) - 1) + int(match[2]) if match[2] else int(match[1])


def periods_per_day(count: int) -> int | None:
    """The usual number, if a day can have this many periods. A clock change adds or takes an hour."""
    return next((whole for whole in (24, 48, 96, 288) if abs(whole - count) <= whole // 24), None)


@lru_cache(maxsize=4096)
def _date(text: str) -> Date | None:
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1:
        return Date(text, (int(text[:4]), int(text[4:6]), int(text[6:])), ("ymd",))
    if len(numbers) == 2:
        month = _month(max(re.findall(r"[^\W\d_]+", text), key=len))
        return Date(text, (int(numbers[0]), month, int(numbers[1])), ("dmy",)) if month else None
    orders: tuple[DateOrder, ...] = ("dmy", "mdy")
    if len(numbers[0]) == 4:
        orders = ("ymd",)
    elif "-" in text and len(numbers[2]) == 2:
        orders = ("dmy", "mdy", "ymd")
    elif "." in text:
        orders = ("dmy",)
    return Date(text, (int(numbers[0]), int(numbers[1]), int(numbers[2])), orders)


def _month(word: str) -> int | None:
    start = "".join(words(word))
    months = [month for month, names in enumerate(_MONTH_NAMES, 1) if f" {start}" in f" {names}"]
    return months[0] if len(months) == 1 else None


@lru_cache(maxsize=4096)
def _clock(text: str | None, zone: str | None) -> Clock | None:
    if text is None:
        return None
    numbers = re.findall(r"\d\d" if text.isdigit() and len(text) > 2 else r"\d+", text)
    hour, minute, second = (int(number) for number in [*numbers, "0", "0"][:3])
    if half := re.search(r"[ap]", text.lower()):
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half[0] == "p")
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second > 59 or seconds > DAY:
        return None
    clock = Clock(seconds, fraction=float(f"0.{numbers[3]}") if len(numbers) > 3 else 0.0)
    if zone is None:
        return clock
    if zone.upper() in SEASONS:
        return clock._replace(season=zone.upper())
    offset = -DAY if zone.strip() == "-24:00" else offset_seconds(zone.strip())
    return None if offset is None else clock._replace(offset=offset)


def midnights(lines: Mapping[Date, int], given: DateOrder | None, notes: list[str]) -> dict[Date, int]:
    """Each date's start on the wall clock. `lines` has the line where each first appears."""
    orders = [given] if given else sorted({order for day in lines for order in day.orders})
    readings = {order: {day: _midnight(day, order, bool(given)) for day in lines} for order in orders}
    valid = {
        order: {day: wall for day, wall in reading.items() if wall is not None}
        for order, reading in readings.items()
    }
    best = max(orders, key=lambda order: len(valid[order]))
    if bad := next((day for day in lines if day not in valid[best]), None):
        manner = f" in the order {best} of the others" if len(bad.orders) > 1 else ""
        manner = f" in the `date_order` {given}" if given else manner
        raise InputError(f"line {lines[bad]}: {bad.text!r} is not a date from 1971 to 2199{manner}")
    rivals = [order for order in orders if len(valid[order]) == len(lines) and valid[order] != valid[best]]
    if not rivals:
        return valid[best]
    running = [order for order in (best, *rivals) if _days_follow(sorted(set(valid[order].values())))]
    if len(running) == 1:
        notes.append(
            Doubt(f"dates were read as {running[0]}, the only `date_order` in which days follow each other")
        )
        return valid[running[0]]
    day = next(day for day in lines if valid[best][day] != valid[rivals[0]][day])
    one, other = (
        date.fromordinal(EPOCH.toordinal() + valid[order][day] // DAY) for order in (best, rivals[0])
    )
    raise InputError(
        f"line {lines[day]}: {day.text!r} may be {one.day} {one:%B %Y} or {other.day} {other:%B %Y};"
        f" set `date_order` to {best} or {rivals[0]}"
    )


def _midnight(day: Date, order: DateOrder, forced: bool) -> int | None:
    only_numbers = len(re.findall(r"\d+", day.text)) == 3
    if order not in day.orders and not (forced and only_numbers and day.parts[0] < 100):
        order = day.orders[0]
    part = dict(zip(order, day.parts, strict=True))
    year = part["y"] if part["y"] > 99 else part["y"] + (2000 if part["y"] < 71 else 1900)
    try:
        days = date(year, part["m"], part["d"]).toordinal() - EPOCH.toordinal()
    except ValueError:
        return None
    return days * DAY if 1970 < year < 2200 else None


def _days_follow(days: list[int]) -> bool:
    return 2 * sum(later - earlier == DAY for earlier, later in pairwise(days)) >= max(len(days) - 1, 1)
