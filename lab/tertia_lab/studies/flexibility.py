"""The study of La Bella 2020, section 5: a day under `flexibility` against `central`, and its charts."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from tertia_agent.devices.base import UP, Horizon
from tertia_agent.milp.solver import InfeasibleError, SolverError
from tertia_agent.scheduling.flexibility_function import ShapedSite, flexibility_function
from tertia_agent.site.plan import Plan, reserves_kw
from tertia_agent.site.schema import Site
from tertia_coordinator.optimisation.flexibility import shape_of
from tertia_coordinator.optimisation.merit_order import MeritOrder
from tertia_coordinator.requests.admission import Admitted
from tertia_lab.charts import style
from tertia_lab.totals import pool_cost_eur, pool_export_kw
from tertia_shared.core.arrays import Floats
from tertia_shared.protocol.flexibility import PAPER_POINTS, FlexibilityFunction, FlexibilityQuestion

SAMPLES = 13
"""How many changes of export the real function is solved for."""
CHARTED_SITES = 4


@dataclass(frozen=True)
class Served:
    """One request, and every site's plan before and after it."""

    admitted: Admitted
    before: list[Plan]
    after: list[Plan]

    def shares_kw(self, sites: Sequence[Site]) -> Floats:
        """Sites × slots."""
        return np.array(
            [
                (after.export_kw(site) - before.export_kw(site))[self.admitted.slots]
                for site, before, after in zip(sites, self.before, self.after, strict=True)
            ]
        )

    def cost_eur(self, sites: Sequence[Site]) -> float:
        """By arithmetic on the schedules."""
        own = pool_cost_eur(sites, self.before, self.after, self.admitted.window)
        return own + self.admitted.coupling.cost_eur(self.shares_kw(sites).sum(axis=0))

    def reserves_kw(self, sites: Sequence[Site]) -> Floats:
        """The pool's up and down reserve, from the first free slot on."""
        free = self.after[0].grid.slot_from(self.admitted.window.free_from)
        own = [reserves_kw(site, plan, free) for site, plan in zip(sites, self.after, strict=True)]
        total: Floats = np.sum(own, axis=0)
        return total


def draw_functions(path: Path, sites: Sequence[Site], day: Sequence[Served], points: int) -> None:
    """A row for each request, and a column for each of the first sites."""
    shown = sites[:CHARTED_SITES]
    with style.chart(path, 1 + 3.1 * len(shown), 1 + 3 * len(day)) as figure:
        grid = figure.subplots(len(day), len(shown), squeeze=False)
        for row, served in zip(grid, day, strict=True):
            shares_kw = served.shares_kw(sites)
            for axes, site, plan, share_kw in zip(row, shown, served.before, shares_kw, strict=False):
                axes.set_title(f"{site.id}, {served.admitted.request.id}")
                axes.set_xlabel("Change of export, kW")
                _draw_function(axes, site, plan, served.admitted, points)
                shape = shape_of(served.admitted.coupling)
                share = share_kw @ shape / (shape @ shape)
                axes.axvline(share, color=style.GREEN, linewidth=1.2, label="Dispatched")
            row[0].set_ylabel("Cost above the cheapest, €")
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _draw_function(axes: Axes, site: Site, plan: Plan, admitted: Admitted, points: int) -> None:
    shape, window = shape_of(admitted.coupling).tolist(), admitted.window
    fine = flexibility_function(site, plan, window, FlexibilityQuestion(shape=shape, points=points))
    if fine is None:
        return
    three = sorted({0, fine.power_kw.index(fine.best_kw), len(fine.power_kw) - 1})
    rough = FlexibilityFunction(
        power_kw=[fine.power_kw[point] for point in three],
        cost_eur=[fine.cost_eur[point] for point in three],
        between="parabolas",
    )
    functions = {PAPER_POINTS: rough, points: fine}
    shaped, ends_kw, real = ShapedSite(site, plan, window, shape), fine.power_kw, []
    cheapest_eur = shaped.best()[1]
    for power_kw in np.linspace(ends_kw[0], ends_kw[-1], SAMPLES).tolist():
        with suppress(InfeasibleError, SolverError):
            real.append((power_kw, shaped.cost_at(power_kw, cheapest_eur)[1] - cheapest_eur))
    axes.plot(*np.reshape(real, (-1, 2)).T, "x", color="black", markersize=4, zorder=3, label="Real")
    for (count, function), colour in zip(functions.items(), (style.RED, style.BLUE), strict=False):
        label = f"Approximated from {count} points" + (", as in the paper" if count == PAPER_POINTS else "")
        axes.plot(*_approximation(function), color=colour, label=label)
        axes.plot(function.power_kw, function.cost_eur, "o", color=colour, markersize=4)


def _approximation(function: FlexibilityFunction) -> tuple[Floats, Floats]:
    curve, power_kw = MeritOrder([function]), np.linspace(function.power_kw[0], function.power_kw[-1], 200)
    return power_kw, function.cost_eur[0] + np.array([curve.cost_eur(each) for each in power_kw.tolist()])


def draw_day(path: Path, sites: Sequence[Site], day: Sequence[Served], central: Sequence[Served]) -> None:
    """The pool's export, and its upward reserve after each request."""
    grid = day[0].before[0].grid

    def export_mw(plans: list[Plan]) -> Floats:
        return pool_export_kw(sites, plans) / 1000

    with style.chart(path, 10, 6.5) as figure:
        power, reserve = figure.subplots(2, sharex=True)
        style.steps(power, grid.edges, export_mw(day[0].before), label="Baseline", **style.BASELINE)
        style.steps(
            power, grid.edges, export_mw(central[-1].after), color=style.AMBER, linewidth=4, label="central"
        )
        style.steps(power, grid.edges, export_mw(day[-1].after), color=style.BLUE, label="flexibility")
        power.set(title="The pool's export", ylabel="MW")
        for served, colour in zip(day, style.SERIES, strict=False):
            up_kw = served.reserves_kw(sites)[0]
            label = f"After {served.admitted.request.id}"
            style.steps(reserve, grid.edges[-len(up_kw) - 1 :], up_kw / 1000, color=colour, label=label)
        contracted = [site.reserves.contracted_kw(Horizon(grid, 0))[UP] for site in sites if site.reserves]
        style.steps(
            reserve, grid.edges, np.sum(contracted, axis=0) / 1000, label="Contracted", **style.BASELINE
        )
        reserve.set(title="Its upward reserve under flexibility", ylabel="MW", ylim=(0, None))
        for axes in (power, reserve):
            axes.legend()
        style.time_axis(reserve, grid.start, grid.end, sites[0].start.tzinfo)
