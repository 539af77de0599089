"""One site's devices, and its meter, before and after a request."""

from pathlib import Path

from tertia_agent.devices.battery import Battery
from tertia_agent.plan import Plan
from tertia_agent.site import Site
from tertia_lab import charts
from tertia_shared.activation import Result

PANEL_INCHES = 1.6


def draw_site(path: Path, site: Site, before: Plan, after: Plan, result: Result, before_label: str) -> None:
    grid, before = after.grid, before.on(after.grid)
    panels = [("At the meter", "export, kW", before.export_kw(site), after.export_kw(site))]
    for device in site.devices:
        old, new = before.power_kw(device.name), after.power_kw(device.name)
        if isinstance(device, Battery):
            panels.append((device.name, "discharge, kW", old, new))
            panels.append(("", "stored, kWh", device.stored_kwh(grid, old), device.stored_kwh(grid, new)))
        else:
            panels.append((device.name, "output, kW" if device.export_sign > 0 else "use, kW", old, new))
    with charts.chart(path, height=1 + PANEL_INCHES * len(panels)) as figure:
        column = figure.subplots(len(panels), sharex=True)
        for axes, (title, unit, old, new) in zip(column, panels, strict=True):
            for values, style in (
                (old, {"label": before_label, "zorder": 3, **charts.BASELINE}),
                (new, {"label": f"plan after {result.id}", "color": charts.BLUE}),
            ):
                if len(values) == grid.slots:
                    charts.steps(axes, grid.edges, values, **style)
                else:  # a state has a value at each edge
                    axes.plot(charts.days(grid.edges), values, **style)
            if result.start and result.end:
                axes.axvspan(
                    *charts.days([result.start, result.end]), label="window", **charts.BAND | {"alpha": 0.2}
                )
            axes.set(title=title, ylabel=unit)
        charts.time_axis(column[-1], grid.start, grid.end, site.start.tzinfo)
        figure.align_ylabels()
        figure.suptitle(f"Site {site.id}, request {result.id} ({result.status})", fontweight="bold")
        figure.legend(*column[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
