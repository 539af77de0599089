from pathlib import Path
from typing import Annotated

import typer

from tertia import api
from tertia.commands.sites.generate import write_pool
from tertia.console import terminal
from tertia.console.options import MethodOption
from tertia.console.report import exit_by_status, print_results
from tertia.runner.results import CHART, ResultFolder
from tertia_agent.site.plan import Plan
from tertia_lab import examples
from tertia_lab.examples import paper

SEED = 0


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path(
        "tertia-demo"
    ),
    prosumers: Annotated[
        int, typer.Option(metavar="N", help="The requests scale with the pool.")
    ] = paper.PROSUMERS,
    method: MethodOption = None,
    as_json: terminal.JsonOption = False,
) -> None:
    """Run the day of La Bella 2021 over a real broker, and chart it.

    A TSO asks 50 prosumers for 800 kW more from 07:00 to 09:00, then for 700 kW less from 15:00 to 17:00.
    DIR gets the pool, all that `tertia dispatch` writes, and the chart.
    """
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
