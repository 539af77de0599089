"""A pool's day: its baseline, the plan after each request, and the bands. After figure 2 of La Bella 2021."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np

from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_lab.charts import style
from tertia_lab.totals import pool_export_kw
from tertia_shared.protocol.request import Result


def draw_day(
    path: Path, sites: Sequence[Site], plans: Sequence[Sequence[Plan]], results: Sequence[Result]
) -> None:
    """`plans` has the sites' baselines, then their plans after each result."""
    grid, zone = sites[0].grid, sites[0].start.tzinfo
    exports = [pool_export_kw(sites, day) for day in plans]
    with style.chart(path, height=7) as figure:
        cells = figure.add_gridspec(2, len(results), height_ratios=[3, 2])
        day = figure.add_subplot(cells[0, :])
        style.steps(day, grid.edges, exports[0], label="baseline", zorder=3, **style.BASELINE)
        for index, (result, colour) in enumerate(zip(results, cycle(style.SERIES))):
            assert result.start and result.end and result.request  # noqa: PT018
            before, after = exports[index], exports[index + 1]
            window = grid.between(result.start, result.end)
            edges = grid.edges[window.start : window.stop + 1]
            asked = np.array(result.requested_kw)
            margin = result.request.tolerance * np.abs(asked)
            target = before[window] + asked
            style.band(day, edges, target - margin, target + margin, label=None if index else "band")
            # Earlier plans lie on top, so a later one shows just where it differs.
            style.steps(
                day, grid.edges, after, color=colour, label=f"plan after {result.id}", zorder=2 - index / 100
            )

            close = figure.add_subplot(cells[1, index])
            style.band(close, edges, asked - margin, asked + margin)
            style.steps(close, edges, (after - before)[window], color=colour)
            style.time_axis(close, result.start, result.end, zone)
            close.margins(y=0.5)
            close.set(title=f"{result.id}: {result.status}", xlabel="", ylabel="change of export, kW")
        style.time_axis(day, grid.start, grid.end, zone)
        day.set(title=f"The export of {len(sites):,} prosumers", ylabel="export, kW")
        day.legend(loc="best")
