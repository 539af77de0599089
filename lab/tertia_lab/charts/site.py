"""One site's devices and its meter: its own plan, or before and after a request."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tertia_agent.devices.battery import Battery
from tertia_agent.devices.heat.thermal_store import ThermalStore
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_lab.charts import style
from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.protocol.request import Result

PANEL_INCHES = 1.6

Panel = tuple[str, str, Floats]
"""A title, a unit, and a value for each slot or for each edge."""


def draw_plan(path: Path, site: Site, title: str) -> None:
    plan = Plan.baseline(site)
    grid, panels = plan.grid, _panels(site, plan)
    with style.chart(path, height=1 + PANEL_INCHES * (len(panels) + bool(site.tariff))) as figure:
        column = list(figure.subplots(len(panels) + bool(site.tariff), sharex=True))
        if site.tariff:
            buy, sell = site.tariff.prices_eur_per_kwh(grid)
            _draw(column[0], grid, ("Tariff", "EUR/kWh", buy), label="buy, with fees", color=style.RED)
            _draw(column[0], grid, ("Tariff", "EUR/kWh", sell), label="sell", **style.BASELINE)
            column[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
        for axes, panel in zip(column[-len(panels) :], panels, strict=True):
            _draw(axes, grid, panel, color=style.BLUE)
        _finish(figure, column[-1], site, grid, title)


def draw_site(path: Path, site: Site, before: Plan, after: Plan, result: Result, before_label: str) -> None:
    grid, old, new = after.grid, _panels(site, before.on(after.grid)), _panels(site, after)
    with style.chart(path, height=1 + PANEL_INCHES * len(new)) as figure:
        column = figure.subplots(len(new), sharex=True)
        for axes, earlier, later in zip(column, old, new, strict=True):
            _draw(axes, grid, earlier, label=before_label, zorder=3, **style.BASELINE)
            _draw(axes, grid, later, label=f"plan after {result.id}", color=style.BLUE)
            if result.start and result.end:
                axes.axvspan(
                    *style.days([result.start, result.end]), label="window", **style.BAND | {"alpha": 0.2}
                )
        _finish(figure, column[-1], site, grid, f"Site {site.id}, request {result.id} ({result.status})")
        figure.legend(*column[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _panels(site: Site, plan: Plan) -> list[Panel]:
    panels = [("At the meter", "export, kW", plan.export_kw(site))]
    for device in site.devices:
        power = plan.power_kw(device.name)
        if isinstance(device, Battery):
            panels.append((device.name, "discharge, kW", power))
            panels.append(("", "stored, kWh", device.stored_kwh(plan.grid, power)))
        else:
            panels.append((device.name, "output, kW" if device.export_sign > 0 else "use, kW", power))
        if isinstance(device, ThermalStore):
            starts, ends = device.temperatures_c(plan.grid, power)
            panels.append(("", "temperature, °C", np.append(starts, ends[-1])))
    return panels


def _draw(axes: Axes, grid: TimeGrid, panel: Panel, **line: Any) -> None:
    title, unit, values = panel
    if len(values) == grid.slots:
        style.steps(axes, grid.edges, values.round(6), **line)
    else:
        axes.plot(style.days(grid.edges), values.round(6), **line)
    axes.set(title=title, ylabel=unit)


def _finish(figure: Figure, lowest: Axes, site: Site, grid: TimeGrid, title: str) -> None:
    style.time_axis(lowest, grid.start, grid.end, site.tzinfo)
    figure.align_ylabels()
    figure.suptitle(title, fontweight="bold")
