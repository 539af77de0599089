from pathlib import Path
from typing import Annotated

import typer

from tertia import api
from tertia.commands.sites.generate import write_pool
from tertia.commands.system.up import port_option
from tertia.console import terminal
from tertia.console.options import MethodOption
from tertia.console.report import exit_by_status, print_results
from tertia.runner.results import CHART, ResultFolder
from tertia_agent.site.plan import Plan
from tertia_lab import examples
from tertia_lab.examples import live_street, paper
from tertia_shared.core.errors import InputError

SEED = 0
OUT = Path("tertia-demo")


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = OUT,
    prosumers: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help=f"By default {paper.PROSUMERS}, or {live_street.HOMES} with `--live`.",
        ),
    ] = None,
    method: MethodOption = None,
    live: Annotated[
        bool, typer.Option("--live", help="Run a street that bids and is called, on a fast clock.")
    ] = False,
    coordinator_port: Annotated[int, port_option("live demo's dashboard")] = 8000,
    tso_port: Annotated[int, port_option("live demo's TSO")] = 8001,
    as_json: terminal.JsonOption = False,
) -> None:
    """Run the day of La Bella 2021 over a real broker, and chart it.

    A TSO asks 50 prosumers for 800 kW more from 07:00 to 09:00, then for 700 kW less from 15:00 to 17:00.
    DIR gets the pool, all that `tertia dispatch` writes, and the chart.

    With `--live`, a street of homes bids, is called, delivers and is paid, until you stop it. The
    dashboard shows it, and no file is written.
    """
    if live:
        from tertia.studies import live_demo

        if method or out != OUT:
            raise InputError(f"{'--method' if method else '--out'}: cannot go with --live")
        live_demo.run(
            live_street.HOMES if prosumers is None else prosumers, coordinator_port, tso_port, as_json
        )
        return
    prosumers = paper.PROSUMERS if prosumers is None else prosumers
    pool = out / f"pool-{prosumers}"
    write_pool("paper", prosumers, SEED, pool)
    with terminal.progress() as show:
        outcomes = api.dispatch(pool, paper.requests(prosumers), out=out, method=method, progress=show)
        show("Drawing the chart")
        chart = ResultFolder(out, []).free(CHART)
        _draw(chart, prosumers, outcomes)
    results = [outcome.result for outcome in outcomes]
    print_results(results, as_json)
    terminal.note(f"Chart:   {chart}\nResults: {out}")
    exit_by_status(results)


def _draw(path: Path, prosumers: int, outcomes: list[api.Outcome]) -> None:
    from tertia_lab.charts.day import draw_day

    sites = examples.generate("paper", prosumers, SEED)
    days = [[Plan.baseline(site) for site in sites]] + [
        [Plan(grid=site.grid, devices=outcome.schedules[site.id]) for site in sites] for outcome in outcomes
    ]
    draw_day(path, sites, days, [outcome.result for outcome in outcomes])
