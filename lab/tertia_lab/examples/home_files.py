"""The paper's case from a user's load, solar and price files."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tertia_lab.examples.homes import DAY, TIMEZONE, Case
from tertia_shared.core.arrays import Floats
from tertia_shared.core.errors import InputError
from tertia_shared.series import Options, Series, UndatedError, find_zone, read_columns, read_series
from tertia_shared.series.notation import zones
from tertia_shared.series.notation.names import listing

log = logging.getLogger(__name__)

ROWS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
MOST_PER_UNIT = 1.1
_ANY_FIXED_OFFSET = "+01:00"
_OPTION = re.compile(rf", ?({'|'.join(name.replace('_', '[-_]') for name in Options.model_fields)})=")


def case_from_files(
    homes: int,
    loads: Sequence[str] = (),
    solar: Sequence[str] = (),
    prices: str | None = None,
    day: str | None = None,
    timezone: str | None = None,
) -> Case:
    """Each file is a path, perhaps with the reader's options: `meter.csv,column=GC,unit=kWh`."""
    case = Case(parse_day(day) if day else DAY, timezone or TIMEZONE)
    find_zone(case.timezone)
    try:
        if prices:
            case = _with_prices(case, prices, day_is_open=day is None)
        load_days = _days(
            case, [each.to("kW").log_doubts() for given in loads for each in _columns(case, given)], homes
        )
        solar_days = _days(
            case, [each for given in solar for each in _as_solar(_columns(case, given))], homes
        )
    except InputError as error:
        option = re.search(r"`(\w+)`", str(error))
        advice = f"\nAn option follows its file, as in FILE,{option[1]}=VALUE" if option else ""
        raise InputError(f"{error}{advice}") from None
    return replace(
        case,
        loads_kw=[profile for profile, _ in load_days],
        solar=[
            (profile, bool(series.unit and series.unit.kind == "share")) for profile, series in solar_days
        ],
    )


def parse_day(text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise InputError(f"--day: should be a date like 2018-06-28, not {text!r}") from None
    if not 1971 < day.year < 2199:
        raise InputError("--day: should lie between the years 1972 and 2198")
    return day


def _split(given: str) -> tuple[Path, dict[str, Any]]:
    path, *parts = _OPTION.split(given)
    return Path(path), {
        name.replace("-", "_"): value for name, value in zip(parts[::2], parts[1::2], strict=True)
    }


def _with_prices(case: Case, given: str, day_is_open: bool) -> Case:
    """With no day chosen, it is the paper's if the file has that, and else the file's first whole one."""
    path, options = _split(given)
    series = read_series(path, default_zone=case.timezone, **options).to("EUR/MWh").log_doubts()
    if not day_is_open:
        return replace(case, spot_eur_per_mwh=series.on(case.grid))
    first, last = (time.astimezone(case.at(0).tzinfo).date() for time in (series.start, series.end))
    for day in (DAY, *(first + timedelta(days) for days in range((last - first).days + 1))):
        with suppress(InputError):
            return replace(case, day=day, spot_eur_per_mwh=series.on(replace(case, day=day).grid))
    raise InputError(f"{path}: has prices for no whole day in {case.timezone}; is --timezone right?")


def _columns(case: Case, given: str) -> list[Series]:
    path, options = _split(given)
    try:
        columns = read_columns(path, default_zone=case.timezone, **options)
    except UndatedError:
        options = {"default_zone": _ANY_FIXED_OFFSET, "start": case.day, **options}
        columns = read_columns(path, **{"step_minutes": 60, **options})
        if "step_minutes" not in options:
            if (rows := len(columns[0].values)) not in ROWS_IN_A_DAY:
                raise InputError(
                    f"{path}: has no dates, and {rows} rows are not one day; set `step_minutes`"
                ) from None
            log.warning("%s: has no dates, so its %d rows are taken as one day", path, rows)
            columns = read_columns(path, **options, step_minutes=1440 / rows)
    except InputError as error:
        # Only the time of day counts, so a file from elsewhere need not share the pool's clock changes.
        if "`timezone`" not in str(error) or "timezone" in options:
            raise
        columns = read_columns(path, **options, default_zone=_ANY_FIXED_OFFSET)
    if 1 < len(columns) < 10:
        names = listing([column.name for column in columns])
        log.warning("%s: each of %s is taken as a home; FILE,column=NAME takes one", path, names)
    return columns


def _as_solar(columns: list[Series]) -> list[Series]:
    """A file that states no unit is per unit of peak power if it stays within that, and else in kW."""
    is_small = all(np.nanmax(series.values) <= MOST_PER_UNIT for series in columns)
    if is_small and columns[0].unit is None:
        log.warning(
            "%s: states no unit, and is taken as per unit; if it is not, set `unit`", columns[0].source
        )
    shares = [series.unit.kind == "share" if series.unit else is_small for series in columns]
    return [
        series.to("p.u." if share else "kW").log_doubts()
        for series, share in zip(columns, shares, strict=True)
    ]


def _days(case: Case, columns: list[Series], homes: int) -> list[tuple[Floats, Series]]:
    """A profile for each column and whole day, from the days that are nearest to the case's in the year."""
    days = list(islice(_whole_days(case, columns), homes))
    if columns and not days:
        raise InputError(f"{columns[0].source}: has no whole day without a missing value")
    for profile, series in days:
        if profile.min() < -0.02 * profile.max():
            raise InputError(
                f"{series.source}: {series.name!r} has values down to {profile.min():.3g}, but loads and"
                " production are positive; set `scale` to -1 if the file has the other sign"
            )
    if 0 < len(days) < homes:
        log.warning(
            "%s: %d whole days of profiles serve %d homes in turn", columns[0].source, len(days), homes
        )
    return [(profile.clip(0), series) for profile, series in days]  # inverters draw a little at night


def _whole_days(case: Case, columns: list[Series]) -> Iterator[tuple[Floats, Series]]:
    zone, wanted = find_zone(case.timezone), zones.wall_seconds(case.at(0)) // zones.DAY
    found = []
    for number, series in enumerate(columns):
        days, rows = np.unique((series.starts + series.offsets) // zones.DAY, return_index=True)
        is_in_utc = not series.offsets.any()
        for day, row in zip(days.tolist(), rows.tolist(), strict=True):
            midnight = day * zones.DAY
            start = midnight - (
                zones.offsets_at(midnight, zone)[0] if is_in_utc else int(series.offsets[row])
            )
            in_the_year = round(abs((day - wanted + 182.625) % 365.25 - 182.625))
            found.append((in_the_year, abs(day - wanted), number, start))
    for *_, number, start in sorted(found):
        with suppress(InputError):
            yield columns[number].on([zones.utc(start + 3600 * hour) for hour in range(25)]), columns[number]
