import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from tertia.console import terminal
from tertia_shared.core.errors import InputError
from tertia_shared.documents import DocumentError
from tertia_shared.series import Options, Series, read_series
from tertia_shared.series.notation.zones import spell

SHOWN_HOLES = 3


def _option(name: str, metavar: str | None = None, *flags: str) -> Any:
    panel = None if name in ("column", "timezone", "unit") else "Where the file leaves it open"
    return typer.Option(
        *flags, metavar=metavar, help=Options.model_fields[name].description, rich_help_panel=panel
    )


def series(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, xlsx, or XML from ENTSO-E.")],
    column: Annotated[str | None, _option("column", "C")] = None,
    timezone: Annotated[str | None, _option("timezone", "Z")] = None,
    unit: Annotated[str | None, _option("unit", "U")] = None,
    to: Annotated[str | None, typer.Option(metavar="U", help="Convert to this unit, like kW.")] = None,
    scale: Annotated[float | None, _option("scale", "X")] = None,
    rows: Annotated[str | None, _option("rows", "TEXT")] = None,
    sheet: Annotated[str | None, _option("sheet", "NAME")] = None,
    time_column: Annotated[str | None, _option("time_column", "C")] = None,
    date_order: Annotated[str | None, _option("date_order", "dmy|mdy|ymd")] = None,
    decimal: Annotated[str | None, _option("decimal", "point|comma")] = None,
    stamps: Annotated[str | None, _option("stamps", "start|end")] = None,
    cumulative: Annotated[bool | None, _option("cumulative", None, "--cumulative/--no-cumulative")] = None,
    start: Annotated[str | None, _option("start", "TIME")] = None,
    step_minutes: Annotated[float | None, _option("step_minutes", "N")] = None,
    encoding: Annotated[str | None, _option("encoding", "NAME")] = None,
    as_json: terminal.JsonOption = False,
) -> None:
    """Show how a price or meter file is read.

    Prints CSV `time,value`: the start of each interval in UTC, and its value, which is empty where it is
    missing. The column, the unit, the gaps and all that was assumed go to standard error.
    """
    given = locals()
    with options_as_flags():
        read = read_series(file, **{name: given[name] for name in Options.model_fields})
        read = read.to(to) if to else read
    values = [None if math.isnan(value) else float(f"{value:.15g}") for value in read.values.tolist()]
    starts, ends = (
        np.char.add(times.astype("M8[s]").astype(str), "Z").tolist() for times in (read.starts, read.ends)
    )
    notes = [as_flags(note) for note in read.notes] + _holes(read)
    if as_json:
        intervals = [
            dict(zip(("start", "end", "value"), row, strict=True))
            for row in zip(starts, ends, values, strict=True)
        ]
        about = {"column": read.name, "unit": read.unit.name if read.unit else None, "notes": notes}
        terminal.print_json({**about, "intervals": intervals}, indent=None)
        return
    lines = (f"{time},{'' if value is None else value}\n" for time, value in zip(starts, values, strict=True))
    sys.stdout.writelines(["time,value\n", *lines])
    sys.stdout.flush()
    terminal.note("\n".join([_summary(read), *(f"note: {note}" for note in notes)]))


def as_flags(text: str) -> str:
    return re.sub(f"`({'|'.join(Options.model_fields)})`", lambda match: _flag(match[1]), text)


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


@contextmanager
def options_as_flags() -> Iterator[None]:
    try:
        yield
    except DocumentError as error:
        raise InputError("\n".join(f"{_flag(item.field)}: {item.cause}" for item in error.problems)) from None
    except InputError as error:
        raise InputError(as_flags(str(error))) from None


def _summary(read: Series) -> str:
    lengths = dict.fromkeys(((read.ends - read.starts) / 60).tolist())
    steps = " and ".join(f"{length:g}" for length in lengths) if len(lengths) < 4 else "varying"
    unit = f"in {read.unit.name}" if read.unit else "with no stated unit"
    return (
        f"{read.name!r} {unit}: {len(read.values):,} intervals of {steps} minutes,"
        f" from {spell(read.starts[0])} to {spell(read.ends[-1])}"
    )


def _holes(read: Series) -> list[str]:
    holes = read.holes()
    notes = [f"no value from {spell(start)} to {spell(end)}" for start, end in holes[:SHOWN_HOLES]]
    return notes + [f"no value in {len(holes) - SHOWN_HOLES:,} more stretches"] * (len(holes) > SHOWN_HOLES)
