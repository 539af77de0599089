"""`tertia scenarios`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Annotated, TypeAlias

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from tertia.console import terminal
from tertia.console.options import MonthsOption, read_months
from tertia.exits import RunError
from tertia.runner.results import ResultFolder
from tertia_agent.microgrid.generator_network import GeneratorNetwork
from tertia_agent.site.history import Days, whole_days
from tertia_shared.core.arrays import Floats
from tertia_shared.core.errors import InputError
from tertia_shared.series import find_zone, read_series

LEAST_DAYS = 8
COMPARED_DAYS = 2000

scenarios = typer.Typer(
    help="Train the GAN of `tertia microgrid` on a history of sun or wind, and compare it with resampling.",
    no_args_is_help=True,
    rich_markup_mode="markdown",
)

History: TypeAlias = Annotated[Path, typer.Argument(metavar="FILE", help="Past production.")]
Column: TypeAlias = Annotated[str | None, typer.Option(metavar="C", help="The column, if there are several.")]
Zone: TypeAlias = Annotated[str | None, typer.Option(metavar="Z", help="The time zone, like Europe/Madrid.")]
Epochs: TypeAlias = Annotated[int, typer.Option(min=1, help="Passes over the days. The paper has 10000.")]
Seed: TypeAlias = Annotated[int, typer.Option(metavar="S", min=0, help="Of the weights and the noise.")]


@scenarios.command()
def train(
    file: History,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The file for the trained generator.")],
    column: Column = None,
    timezone: Zone = None,
    months: MonthsOption = None,
    epochs: Epochs = 300,
    seed: Seed = 0,
    as_json: terminal.JsonOption = False,
) -> None:
    """Train the GAN on the file's whole days, for `tertia microgrid --solar-gan` or `--wind-gan`."""
    if out.is_dir():
        raise InputError(f"{out}: is a folder; name a file for the model, like solar.npz")
    folder, days = ResultFolder(out.parent, []), _read(file, column, timezone, months)
    model = _train(days.values / days.peak, epochs, seed).to_bytes()
    folder.free(out.name).write_bytes(model)
    if as_json:
        terminal.print_json({"model": str(out), "days": len(days.dates), "epochs": epochs})
    else:
        terminal.say(f"Trained on {len(days.dates):,} days, and wrote {out}")


@scenarios.command()
def compare(
    file: History,
    column: Column = None,
    timezone: Zone = None,
    months: MonthsOption = None,
    epochs: Epochs = 300,
    seed: Seed = 0,
    chart: Annotated[Path | None, typer.Option(metavar="PNG", help="Also draw the comparison.")] = None,
    as_json: terminal.JsonOption = False,
) -> None:
    """Hold out the last quarter of the days, train on the rest, and say which scenarios are more like them.

    The errors are root mean squares: of the mean profile and the spread as shares of the peak, and of the
    autocorrelation at lags of 1 to 12 hours.
    """
    from tertia_lab.studies.microgrid import realism

    if chart and chart.suffix.lower() != ".png":
        raise InputError(f"--chart: {chart} should end in .png")
    days, folder = _read(file, column, timezone, months), ResultFolder(chart.parent, []) if chart else None
    seen = len(days.dates) - len(days.dates) // 4
    known = Days(days.dates[:seen], days.values[:seen] / _peak(file, days.values[:seen]))
    held_out = days.values[seen:] / _peak(file, days.values[:seen])
    sets = {
        "resampling": known.resample(COMPARED_DAYS, seed),
        "gan": _train(known.values, epochs, seed).days(COMPARED_DAYS, seed),
    }
    errors = {name: realism.errors(drawn, held_out) for name, drawn in sets.items()}
    better = {each: min(errors, key=lambda name: errors[name][each]) for each in realism.STATISTICS}
    if folder and chart:
        realism.draw(folder.free(chart.name), {"held out": held_out} | sets)
    if as_json:
        counts = {"training_days": seen, "held_out_days": len(held_out), "epochs": epochs}
        terminal.print_json(counts | {"errors": errors, "better": better})
        return
    terminal.say(f"Errors on the {len(held_out):,} days from {days.dates[seen]}, after training on {seen:,}")
    rows = [
        [each.replace("_", " "), winner, *(f"{errors[name][each]:.4f}" for name in sets)]
        for each, winner in better.items()
    ]
    terminal.print_table(["statistic", "better", *sets], [list(row) for row in rows], text_columns=2)


def _read(file: Path, column: str | None, timezone: str | None, months: str | None) -> Days:
    season = read_months(months)
    series = read_series(file, column=column, timezone=timezone).log_doubts()
    days = whole_days(series, find_zone(timezone) if timezone else None)
    days = days.where([date.month in season for date in days.dates])
    if len(days.dates) < LEAST_DAYS:
        where = " in those months" if months else ""
        raise InputError(f"{file}: has {len(days.dates)} whole days{where}, and training needs {LEAST_DAYS}")
    _peak(file, days.values)
    return Days(days.dates, days.values.clip(0))


def _peak(file: Path, values: Floats) -> float:
    if values.max() <= 0:
        raise InputError(f"{file}: shows no production: no value to train on is above zero")
    return float(values.max())


def _train(shares: Floats, epochs: int, seed: int) -> GeneratorNetwork:
    if find_spec("jax") is None:
        raise RunError("training needs JAX: install Tertia with its extra `gan`, or run `pip install jax`")
    from tertia_lab.studies.microgrid import gan

    with _bar(epochs) as advance:
        return gan.train(shares, epochs, seed, advance)


@contextmanager
def _bar(epochs: int) -> Iterator[Callable[[], None]]:
    console = Console(stderr=True)
    if console.is_interactive:
        with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=console) as bar:
            task = bar.add_task("Training", total=epochs)
            yield lambda: bar.advance(task)
    else:
        done = count(1)
        with terminal.progress() as show:
            yield lambda: show(f"Training: epoch {next(done):,} of {epochs:,}")
