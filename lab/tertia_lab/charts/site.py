"""One site's devices, and its meter, before and after a request."""

from pathlib import Path

from tertia_agent.devices.battery import Battery
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_lab.charts import style
from tertia_shared.protocol.request import Result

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
    with style.chart(path, height=1 + PANEL_INCHES * len(panels)) as figure:
        column = figure.subplots(len(panels), sharex=True)
        for axes, (title, unit, old, new) in zip(column, panels, strict=True):
            for values, line in (
                (old, {"label": before_label, "zorder": 3, **style.BASELINE}),
                (new, {"label": f"plan after {result.id}", "color": style.BLUE}),
            ):
                if len(values) == grid.slots:
                    style.steps(axes, grid.edges, values, **line)
                else:  # a state has a value at each edge
                    axes.plot(style.days(grid.edges), values, **line)
            if result.start and result.end:
                axes.axvspan(
                    *style.days([result.start, result.end]), label="window", **style.BAND | {"alpha": 0.2}
                )
            axes.set(title=title, ylabel=unit)
        style.time_axis(column[-1], grid.start, grid.end, site.start.tzinfo)
        figure.align_ylabels()
        figure.suptitle(f"Site {site.id}, request {result.id} ({result.status})", fontweight="bold")
        figure.legend(*column[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
