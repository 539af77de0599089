"""`tertia flexibility`."""

import os
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tertia import api
from tertia.commands.sites.generate import write_pool
from tertia.console import terminal
from tertia.console.options import OutOption
from tertia.console.report import exit_by_status, print_results
from tertia.runner.results import CHART, ResultFolder
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_coordinator.requests.admission import admit
from tertia_lab import examples
from tertia_lab.examples import microgrids
from tertia_shared.protocol.flexibility import DEFAULT_POINTS, MAX_POINTS, PAPER_POINTS

if TYPE_CHECKING:
    from tertia_lab.studies.flexibility import Served

FUNCTIONS_CHART = "functions.png"


def flexibility(
    out: OutOption,
    seed: Annotated[int, typer.Option(metavar="S", help="As for `tertia generate microgrids`.")] = 0,
    points: Annotated[
        int, typer.Option(min=PAPER_POINTS, max=MAX_POINTS, help="Of each function. The paper has 3.")
    ] = DEFAULT_POINTS,
    as_json: terminal.JsonOption = False,
) -> None:
    """Run the day of La Bella 2020 under the method `flexibility`, and compare it with `central`.

    A TSO asks four microgrids for 3.8 MW more at 04:00 and for 1.5 MW less at 16:00, an hour each, while
    they keep 1 MW of reserve. DIR gets the pool, all that `tertia dispatch` writes, a chart of the day, and
    one of the real and the approximated flexibility functions.

    For your own pool, use `tertia dispatch --method flexibility`.
    """
    from tertia_lab.studies.flexibility import draw_day, draw_functions

    pool, requests = out / f"microgrids-{seed}", microgrids.requests()
    write_pool("microgrids", microgrids.MICROGRIDS, seed, pool)
    sites = examples.generate("microgrids", microgrids.MICROGRIDS, seed)
    os.environ["TERTIA_FLEXIBILITY_POINTS"] = str(points)
    with terminal.progress() as show:
        outcomes = api.dispatch(pool, requests, out=out, method="flexibility", progress=show)
        central = _day(sites, api.dispatch(pool, requests, method="central", progress=show))
        day, folder = _day(sites, outcomes), ResultFolder(out, [])
        show("Solving the real functions, and drawing")
        draw_functions(folder.free(FUNCTIONS_CHART), sites, day, points)
        draw_day(folder.free(CHART), sites, day, central)
    results = [outcome.result for outcome in outcomes]
    rows = [_compared(sites, *pair) for pair in zip(day, central, strict=True)]
    if as_json:
        terminal.print_json(
            [row | {"status": result.status} for row, result in zip(rows, results, strict=True)]
        )
    else:
        print_results(results)
        _print_comparison(rows)
    terminal.note(f"Charts:  {out / FUNCTIONS_CHART}, {out / CHART}\nResults: {out}")
    exit_by_status(results)


def _day(sites: list[Site], outcomes: list[api.Outcome]) -> list["Served"]:
    from tertia_lab.studies.flexibility import Served

    grid = sites[0].grid
    plans = [[Plan.baseline(site) for site in sites]]
    plans += [[Plan(grid=grid, devices=outcome.schedules[site.id]) for site in sites] for outcome in outcomes]
    return [
        Served(admit(request, grid, grid.start), before, after)
        for request, before, after in zip(microgrids.requests(), plans, plans[1:], strict=False)
    ]


def _compared(sites: list[Site], served: "Served", central: "Served") -> dict[str, Any]:
    cost_eur, central_eur = served.cost_eur(sites), central.cost_eur(sites)
    up_kw, down_kw = served.reserves_kw(sites).min(axis=1).tolist()
    return {
        "id": served.admitted.request.id,
        "cost_eur": round(cost_eur, 3),
        "central_cost_eur": round(central_eur, 3),
        "gap_percent": round(100 * (cost_eur - central_eur) / abs(central_eur), 4),
        "least_up_reserve_kw": round(up_kw, 3),
        "least_down_reserve_kw": round(down_kw, 3),
    }


def _print_comparison(rows: list[dict[str, Any]]) -> None:
    columns = {
        "cost €": "{cost_eur:,.2f}",
        "central €": "{central_cost_eur:,.2f}",
        "gap": "{gap_percent:z.3f}%",
        "least reserve\nup, kW": "{least_up_reserve_kw:,.0f}",
        "least reserve\ndown, kW": "{least_down_reserve_kw:,.0f}",
    }
    cells = [[row["id"], *(cell.format(**row) for cell in columns.values())] for row in rows]
    terminal.print_table(["request", *columns], cells)
