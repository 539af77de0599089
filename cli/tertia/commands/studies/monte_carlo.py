"""`tertia monte-carlo`."""

import logging
import multiprocessing
import os
import signal
import time
from functools import partial
from pathlib import Path
from statistics import fmean, pstdev
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from tertia.console import terminal
from tertia.console.options import OutOption, option_group
from tertia.launcher.machine import cores
from tertia.runner.results import RESULT, ResultFolder, write_json
from tertia.studies.microgrid import options
from tertia.studies.microgrid.results import ROUNDS_CHART, MicrogridResult, summarise
from tertia.studies.microgrid.setup import CENTRAL_SECONDS, Choices, check_out, write_example
from tertia_lab.studies.microgrid.simulation import simulate


@option_group("choices", Choices)
def monte_carlo(
    out: OutOption,
    folder: options.Folder = None,
    trials: Annotated[int, typer.Option(min=1, max=10_000, help="The paper has 100.")] = 10,
    seed: options.Seed = 0,
    *,
    choices: Choices,
    as_json: terminal.JsonOption = False,
) -> None:
    """Run the peers of `tertia microgrid` on many draws of the scenarios, and chart them by round.

    Trial n gives what `tertia microgrid` gives with a seed higher by n. Each uses one core, and no broker.
    """
    from tertia_lab.studies.microgrid import figures

    results, done = ResultFolder(out, []), []
    check_out(folder, out)
    with terminal.progress() as show, TemporaryDirectory(prefix="tertia-") as scratch:
        show("Reading the units")
        if not choices.set_up(folder or write_example(Path(scratch), seed), seed).drawn:
            terminal.note("No unit draws its scenarios from a history_kw, so all trials are the same.")
        with multiprocessing.get_context("spawn").Pool(min(cores(), trials), _quiet) as pool:
            show(f"Trials: 0 of {trials:,}")
            for result in pool.imap(
                partial(_trial, choices, folder, Path(scratch)), range(seed, seed + trials)
            ):
                done.append(result)
                show(f"Trials: {len(done):,} of {trials:,}")
    figures_of = {
        field: [value for result in done if (value := getattr(result, field)) is not None]
        for field in ("cost_eur", "central_cost_eur", "gap_percent")
    }
    summary = {
        field: {"mean": fmean(values), "deviation": pstdev(values), "least": min(values), "most": max(values)}
        for field, values in figures_of.items()
        if values
    }
    document = {"version": 1, **summary, "trials": [result.model_dump() for result in done]}
    write_json(results.free(RESULT), document)
    figures.draw_rounds(
        results.free(ROUNDS_CHART), [each.history for each in done], summary["central_cost_eur"]["mean"]
    )
    if as_json:
        terminal.print_json(document)
    else:
        terminal.print_table(
            [f"{trials:,} trials", "mean", "deviation", "least", "most"],
            [[field, *(f"{value:z,.2f}" for value in row.values())] for field, row in summary.items()],
        )
    terminal.note(f"Results: {out}")


def _quiet() -> None:
    """The command has already shown the files' notes, and it ends its workers on Ctrl-C."""
    logging.disable(logging.WARNING)
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _trial(choices: Choices, folder: Path | None, scratch: Path, seed: int) -> MicrogridResult:
    setup = choices.set_up(folder or write_example(scratch / str(os.getpid()), seed), seed)
    central, began = setup.microgrid.solve_central(CENTRAL_SECONDS), time.monotonic()
    reports = simulate(setup.microgrid, setup.graph, setup.steps)
    return summarise("peer", setup, reports, central, time.monotonic() - began)
