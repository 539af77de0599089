from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from tertia.commands.sites.chart import check_chart_file
from tertia.console import terminal
from tertia_agent.devices.base import Horizon
from tertia_agent.devices.battery import Battery
from tertia_agent.scheduling.load_site import load_site, read_outlook
from tertia_agent.scheduling.rollover import plan_until
from tertia_agent.site.plan import Plan, horizon_cost_eur
from tertia_agent.site.schema import Site
from tertia_shared.core.arrays import Floats
from tertia_shared.core.errors import InputError


def plan(
    site_file: Annotated[Path, typer.Argument(metavar="SITE", help="The site's own file.")],
    chart: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the plan in a .png, .svg or .pdf file.")
    ] = None,
    roll_over: Annotated[
        bool, typer.Option("--roll-over", help="Plan as a site does that knows that further days follow.")
    ] = False,
    as_json: terminal.JsonOption = False,
) -> None:
    """Print one site's own plan and its cost. It needs no broker.

    For example: `tertia plan examples/home/home.yaml --chart home.png`.
    """
    check_chart_file("--chart", chart)
    if site_file.is_dir():
        raise InputError(f"{site_file}: is a folder; name one site's file in it")
    site = load_site(site_file, quiet=True)
    if roll_over:
        source, grid = partial(read_outlook, site_file), site.grid
        rolled = plan_until(source, site, Plan.baseline(site), grid.start, grid.end, posted={})
        if rolled.site is None:
            raise InputError(f"{site_file}: {rolled.stalled}")
        site = rolled.site
    summary = _summary(site)
    if chart:
        from tertia_lab.charts.site import draw_plan

        draw_plan(chart, site, f"Site {site.id}: its own plan, for {summary['cost_eur']:z,.2f} EUR")
    if as_json:
        terminal.print_json(summary)
    else:
        _print(site, summary)
    for note in site.notes():
        terminal.note(f"note: {site_file}: {note}")
    if chart:
        terminal.note(f"Wrote {chart}")


def _summary(site: Site) -> dict[str, Any]:
    def rounded(values: Floats) -> list[float]:
        return list((values.round(6) + 0.0).tolist())

    own = Plan.baseline(site)
    grid, export_kw = own.grid, own.export_kw(site)
    bill_eur = float(site.tariff.bill_eur(grid, export_kw).sum()) if site.tariff else 0.0
    if charge := site.peak_charge(grid):
        bill_eur += charge.cost_eur(export_kw)
    return {
        "version": 1,
        "id": site.id,
        "slot_minutes": grid.slot_minutes,
        "slot_starts": [start.astimezone(site.tzinfo).isoformat() for start in grid.edges[:-1]],
        "devices_kw": {name: rounded(power) for name, power in own.powers_kw().items()},
        "stored_kwh": {
            device.name: rounded(device.stored_kwh(grid, own.power_kw(device.name))[1:])
            for device in site.devices
            if isinstance(device, Battery)
        },
        "export_kw": rounded(export_kw),
        "import_kwh": round(float(grid.hours @ (-export_kw).clip(0)), 6),
        "export_kwh": round(float(grid.hours @ export_kw.clip(0)), 6),
        "bill_eur": round(bill_eur, 6),
        "cost_eur": round(horizon_cost_eur(site, own, own, Horizon(grid, 0, afresh=True)), 6),
        "notes": site.notes(),
    }


def _print(site: Site, summary: dict[str, Any]) -> None:
    columns = {}
    for device in site.devices:
        columns[f"{device.name}\n{'gives' if device.export_sign > 0 else 'takes'} kW"] = summary[
            "devices_kw"
        ][device.name]
        if device.name in summary["stored_kwh"]:
            columns[f"{device.name}\nends kWh"] = summary["stored_kwh"][device.name]
    columns["meter\nexport kW"] = summary["export_kw"]
    terminal.print_table(
        ["start", *map(terminal.plain, columns)],
        [
            [start[:16].replace("T", " "), *(f"{values[slot]:z,.2f}" for values in columns.values())]
            for slot, start in enumerate(summary["slot_starts"])
        ],
    )
    bill_eur, cost_eur = summary["bill_eur"], summary["cost_eur"]
    terminal.say(
        f"Site {site.id} imports {summary['import_kwh']:,.2f} kWh and exports {summary['export_kwh']:,.2f} "
        f"kWh in {site.grid.hours.sum():g} hours. Times are in {site.tzinfo}."
    )
    terminal.say(
        f"Cost: {cost_eur:z,.2f} EUR, of which {bill_eur:z,.2f} is the tariff's bill "
        f"and {cost_eur - bill_eur:z,.2f} the devices' own costs."
    )
