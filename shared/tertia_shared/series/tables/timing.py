"""Which columns of a table tell the time, and what the wall clock says in each row."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo

from tertia_shared.core.errors import InputError
from tertia_shared.series.notation.cells import Row
from tertia_shared.series.notation.names import choose, has_word, show, words
from tertia_shared.series.notation.options import DateOrder, Doubt, Options
from tertia_shared.series.notation.remarks import ZONE_LABEL
from tertia_shared.series.notation.stamps import (
    Clock,
    Date,
    Stamp,
    as_clock,
    midnights,
    period_number,
    periods_per_day,
    stamp_in,
)
from tertia_shared.series.notation.zones import DAY, SEASONS, find_zone, offsets_at, wall_seconds, zone_in
from tertia_shared.series.tables.layout import Layout, sample

MOST_OFFSETS = 3

_END = frozenset(words("end ending ende bis to until till fin hasta fine tot eind einde slut slutt til"))
_START = frozenset(words("start starting begin beginning beginn anfang from von ab debut desde van fra"))
_HOUR = frozenset(words("hour hr he stunde hora heure ora uur"))
_PERIOD = _HOUR | frozenset(words("period interval periode periodo time quarter"))

# Sources that keep to one clock and do not say so, each by a mark that its files carry.
# The German marks stop before their umlaut, which a code page may have garbled.
_SMARD = r"originalaufl|berechnete aufl|(original|calculated) resolutions|datum von;datum bis.*mwh\]"
_PVGIS = r"\bpvgis-[a-z]|^\d{8}:\d{4}$"
_OMIE = r"^omie - mercado"
_NORD_POOL = r"^elspot prices in"
_SOURCE_ZONES = {_SMARD: "Europe/Berlin", _PVGIS: "UTC", _OMIE: "Europe/Madrid", _NORD_POOL: "Europe/Oslo"}


class UndatedError(InputError):
    """The file has no dates, and the options give none."""


@dataclass(frozen=True)
class Times:
    """Every row's time as written. Wall-clock times count seconds from 1970."""

    columns: list[int]
    walls: list[int]
    clocks: list[Clock]
    lengths: list[int | None]
    """The seconds until the end that the row states."""
    zone: tzinfo | None
    named_as_end: bool = False
    counted: bool = False
    """The times come from counting rows or periods, so they are starts."""


def read_times(layout: Layout, options: Options, default_zone: str | None, notes: list[str]) -> Times:
    if "stamp" not in layout.kinds and not options.time_column:
        zone = _zone(layout, layout.columns("clock"), options, default_zone, notes)
        return _undated(layout, options, zone, notes)
    start, end = _time_columns(layout, options)
    zone = _zone(layout, start, options, default_zone, notes)
    stamps = _stamps(layout.rows, start, strict=True)
    lines: dict[Date, int] = {}
    for row, stamp in zip(layout.rows, stamps, strict=True):
        assert stamp
        lines.setdefault(stamp.date, row.line)
    if end and not any(stamp and stamp.end_clock for stamp in stamps):
        stamps = [
            stamp._replace(end_date=last.date, end_clock=last.clock or Clock(0)) if stamp and last else stamp
            for stamp, last in zip(stamps, _stamps(layout.rows, end, strict=False), strict=True)
        ]
    times = _on_the_wall(start, [stamp for stamp in stamps if stamp], lines, layout, options, notes)
    times = replace(
        times, zone=zone or _zone_of_seasons(times), named_as_end=_is_end(layout.names[start[-1]])
    )
    if options.start and wall_seconds(options.start) // DAY != min(times.walls) // DAY:
        notes.append(Doubt("`start` is not used, since the file has dates"))
    if len(start) == 1 and (periods := _period_column(layout, times)) is not None:
        return _counted_periods(layout, times, periods)
    return times


def _on_the_wall(
    columns: list[int],
    stamps: list[Stamp],
    lines: dict[Date, int],
    layout: Layout,
    options: Options,
    notes: list[str],
) -> Times:
    days = midnights(lines, options.date_order or _stated_order(layout, columns[0]), notes)
    clocks = [stamp.clock or Clock(0) for stamp in stamps]
    walls = [days[stamp.date] + clock.seconds for stamp, clock in zip(stamps, clocks, strict=True)]
    return Times(columns, walls, clocks, [_length(stamp, days) for stamp in stamps], None)


def _stated_order(layout: Layout, column: int) -> DateOrder | None:
    """By a header like `DD/MM/YYYY`, or the custom of ENTSO-E and OMIE."""
    name = layout.names[column].lower()
    if name.startswith("mtu") or _is_from(_OMIE, layout) or re.search(r"\b(dd|tt|jj)[./-]mm[./-][yja]", name):
        return "dmy"
    return "mdy" if re.search(r"\bmm[./-]dd[./-]y", name) else None


def _length(stamp: Stamp, days: dict[Date, int]) -> int | None:
    start, end = stamp.clock or Clock(0), stamp.end_clock
    if end is None:
        return None
    length = end.seconds - start.seconds
    if stamp.end_date in days:
        length += days[stamp.end_date] - days[stamp.date]
    if length <= 0 and end.seconds == 0:
        length += DAY
    if start.offset is not None and end.offset is not None:
        length += start.offset - end.offset
    return length if length > 0 else None


def _is_end(name: str) -> bool:
    return has_word(name, _END) and not has_word(name, _START)


def _time_columns(layout: Layout, options: Options) -> tuple[list[int], list[int]]:
    """The columns that make up the start, and those that make up the end, if there are any."""
    rows, names = sample(layout.rows), layout.names

    def rank(column: int) -> tuple[object, ...]:
        cells = [row.at(column) for row in rows]
        first = stamp_in(cells[0]) or stamp_in(f"2000-01-01 {as_clock(cells[0])}")
        clock = (first and first.clock) or Clock(0)
        is_absolute = clock.offset is not None or str(zone_in(names[column])) == "UTC"
        varies = 2 * len(set(cells)) > len(cells)
        return (
            not varies,
            _is_end(names[column]),
            not is_absolute,
            not has_word(names[column], _START),
            clock[0],
        )

    stamps, clocks = (sorted(layout.columns(kind), key=rank) for kind in ("stamp", "clock"))
    if options.time_column:
        chosen = choose(options.time_column, names, "time_column", stamps + clocks)
        clocks = [chosen] if chosen in clocks and stamps else clocks
        stamps = stamps if [chosen] == clocks else [chosen]
    dates = [column for column in stamps if _only_dates(rows, column)]
    if clocks and dates and (stamps[0] in dates or options.time_column):
        dates.sort(key=lambda column: _is_end(names[column]))
        ends = [column for column in clocks[1:] if _is_end(names[column])]
        return [dates[0], clocks[0]], [dates[0], ends[0]] if ends else []
    in_same_zone = (c for c in stamps[1:] if zone_in(names[c]) in (None, zone_in(names[stamps[0]])))
    return stamps[:1], [column for column in in_same_zone if _is_end(names[column])][:1]


def _only_dates(rows: list[Row], column: int) -> bool:
    return not any((stamp := stamp_in(row.at(column))) and stamp.clock and stamp.clock[0] for row in rows)


def _stamps(rows: list[Row], columns: list[int], strict: bool) -> list[Stamp | None]:
    stamps, day = [], ""
    for row in rows:
        text = row.at(columns[0])
        if len(columns) == 2:
            # A date may stand only in its day's first row.
            day = (stamp.date.text if (stamp := stamp_in(text)) else text) or day
            text = f"{day} {as_clock(row.at(columns[1])) or '?'}"
        stamps.append(stamp_in(text))
        if strict and not stamps[-1]:
            cause = f"{show(text)} is not a date and time" if text else "has a value, but no time"
            raise InputError(f"line {row.line}: {cause}; write one like 2024-01-31 13:00")
    return _dashes_as_intervals(stamps)


def _dashes_as_intervals(stamps: list[Stamp | None]) -> list[Stamp | None]:
    """`00:00-01:00` reads as an offset from UTC, until the offset changes from row to row."""
    clocks = {stamp.clock for stamp in stamps if stamp and stamp.clock}
    offsets = {clock.offset for clock in clocks}
    if len(offsets) < min(MOST_OFFSETS + 1, max(len(clocks), 2)) or any(o is None or o > 0 for o in offsets):
        return stamps
    if len(offsets) <= MOST_OFFSETS and len({(-(c.offset or 0) - c.seconds) % DAY for c in clocks}) > 1:
        return stamps
    return [
        stamp._replace(clock=Clock(stamp.clock.seconds), end_clock=Clock(-(stamp.clock.offset or 0)))
        if stamp and stamp.clock
        else stamp
        for stamp in stamps
    ]


def is_smard(layout: Layout) -> bool:
    return _is_from(_SMARD, layout)


def _is_from(mark: str, layout: Layout) -> bool:
    texts = [";".join(layout.names)]
    if mark != _SMARD:
        texts = [*layout.remarks.lines, layout.rows[0].at(0)]
    return any(re.search(mark, text, re.IGNORECASE) for text in texts)


def _zone(
    layout: Layout, columns: list[int], options: Options, default: str | None, notes: list[str]
) -> tzinfo | None:
    """What the file states comes first. Only a fixed offset overrules it, for a "CET" without summer time."""
    names = [layout.names[column] for column in columns]
    in_rows = [layout.rows[0].at(at) for at, name in enumerate(layout.names) if ZONE_LABEL.search(name)]
    customs = (find_zone(zone) for mark, zone in _SOURCE_ZONES.items() if _is_from(mark, layout))
    found = [*map(zone_in, names), layout.remarks.zone(names), *map(zone_in, in_rows), *customs]
    stated = next(filter(None, found), None)
    if not options.timezone:
        if stated or not default:
            return stated
        zone, mentioned = find_zone(default), layout.remarks.mentioned_zone()
        if mentioned and _differ(mentioned, zone):
            doubt = (
                f"a remark names {mentioned}, but times with no offset were read in {zone}; set `timezone`"
            )
            notes.append(Doubt(doubt))
        return zone
    given = find_zone(options.timezone)
    if stated is None or (options.timezone[0] in "+-" and stated.utcoffset(None) is None):
        return given
    if _differ(stated, given):
        notes.append(Doubt(f"`timezone` is not used, since the file has its own ({stated})"))
    return stated


def _differ(one: tzinfo, other: tzinfo) -> bool:
    """In winter or in summer."""
    return any(offsets_at(day * DAY, one) != offsets_at(day * DAY, other) for day in (19_730, 19_910))


def _zone_of_seasons(times: Times) -> tzinfo | None:
    return next((find_zone(SEASONS[clock.season][0]) for clock in times.clocks if clock.season), None)


def _period_column(layout: Layout, times: Times) -> int | None:
    """Beside dates that repeat, the column that numbers each day's hours or quarter hours."""
    if any(clock.seconds for clock in times.clocks) or len(set(times.walls)) == len(times.walls):
        return None
    for column in layout.columns("number") + layout.columns("text"):
        name, cells = layout.names[column], [row.at(column) for row in layout.rows]
        if (has_word(name, _PERIOD) or (not name and cells[:2] == ["1", "2"])) and all(
            period_number(cell) in range(301) for cell in cells
        ):
            return column
    return None


def _counted_periods(layout: Layout, times: Times, column: int) -> Times:
    counts = [period_number(row.at(column)) or 0 for row in layout.rows]
    origin = min(*counts, 1)
    by_day = defaultdict(set)
    for day, count in zip(times.walls, counts, strict=True):
        by_day[day].add(count - origin)
    usual = Counter(max(periods) + 1 for periods in by_day.values()).most_common(1)[0][0]
    are_hours = has_word(layout.names[column], _HOUR) and "q" not in layout.rows[0].at(column).lower()
    if not (per_day := periods_per_day(usual) or (24 if usual < 24 and are_hours else None)):
        raise InputError(
            f"column {show(layout.names[column])} counts to {usual} in a day, which gives no length"
            " of a period; write times of day instead"
        )
    step, walls, clocks = DAY // per_day, [], []
    for day, count in zip(times.walls, counts, strict=True):
        elapsed, offset = (count - origin) * step, None
        if times.zone:
            # Markets count the 23 or 25 hours of a clock change straight through.
            first, last = offsets_at(day, times.zone)[0], offsets_at(day + DAY, times.zone)[0]
            offset = first if (max(by_day[day]) + 1) * step == DAY + first - last else None
        walls.append(day + elapsed)
        clocks.append(Clock(elapsed, offset))
    return Times([*times.columns, column], walls, clocks, [step] * len(walls), times.zone, counted=True)


def _undated(layout: Layout, options: Options, local: tzinfo | None, notes: list[str]) -> Times:
    clocks = sorted(layout.columns("clock"), key=lambda column: _is_end(layout.names[column]))
    if not options.start or not (clocks or options.step_minutes):
        raise UndatedError(_what_is_missing(layout, bool(clocks)))
    start, size = options.start, len(layout.rows)
    if clocks:
        return _times_of_day(layout, clocks[0], start, local or start.tzinfo)
    zone = start.tzinfo or local
    if layout.rows[-1].line - layout.rows[0].line >= size:
        notes.append(Doubt("empty lines take no time; write n/a where a value is missing"))
    if unread := _unread_time(layout):
        notes.append(
            Doubt(f"{unread}, so the rows were taken to follow each other from `start`, with no gap")
        )
    step = round(60 * (options.step_minutes or 0))
    offset = offsets_at(wall_seconds(start), zone)[0] if zone else None
    walls = [wall_seconds(start) + index * step for index in range(size)]
    return Times([], walls, [Clock(wall % DAY, offset) for wall in walls], [step] * size, zone, counted=True)


def _times_of_day(layout: Layout, column: int, start: datetime, zone: tzinfo | None) -> Times:
    dated = [Row(row.line, [f"{start:%Y-%m-%d} {as_clock(row.at(column)) or '?'}"]) for row in layout.rows]
    stamps = [stamp for stamp in _stamps(dated, [0], strict=True) if stamp]
    day, walls = wall_seconds(start) // DAY * DAY, list[int]()
    clocks = [stamp.clock or Clock(0) for stamp in stamps]
    for clock in clocks:
        day += DAY * (bool(walls) and day + clock.seconds < walls[-1] - DAY // 2)
        walls.append(day + clock.seconds)
    lengths = [_length(stamp, {}) for stamp in stamps]
    return Times([column], walls, clocks, lengths, zone, named_as_end=_is_end(layout.names[column]))


def _what_is_missing(layout: Layout, has_clocks: bool) -> str:
    if has_clocks:
        return "has times of day, but no dates; set `start` to its first day, like 2024-06-28"
    return (
        f"{_unread_time(layout) or 'has no dates'}; for a file without dates, set `start` to the time of its"
        " first row and `step_minutes` to the length of each"
    )


def _unread_time(layout: Layout) -> str:
    first = layout.rows[0]
    odd = [first.at(column) for column in layout.columns("text") if re.search(r"\d\D+\d", first.at(column))]
    return f"line {first.line}: {show(odd[0])} is not a date and time like 2024-01-31 13:00" if odd else ""
