"""The side-by-side benchmark as a Markdown table and a chart."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.methods import Row
from tertia_lab.charts.style import GREY, SERIES, chart

TABLE_4 = {
    30: (110, 7.9, 0.29),
    40: (106, 10.6, 0.28),
    50: (87, 14.0, 0.26),
    60: (172, 26.7, 0.22),
    70: (127, 8.1, 0.07),
    80: (231, 15.9, 0.10),
    1000: (167, 10.0, 0.02),
}
"""La Bella 2021, by the number of prosumers: rounds, total seconds over that number, and gap in percent."""

COLUMNS = (
    "pool", "method", "cost, €", "gap, %", "gap, €", "relaxed + exact rounds", "seconds",
    "slowest agent, s", "coordinator, s", "kB per agent", "peak MiB",
)  # fmt: skip
HEADER = "\n".join("| " + " | ".join(cells) + " |" for cells in (COLUMNS, ["---"] * 2 + ["---:"] * 9))


def lines(rows: Sequence[Row]) -> list[str]:
    """One case's rows, and the paper's where it has one."""
    case = rows[0].case
    table = [_cells(row) for row in rows]
    if case.kind == "paper" and case.sites in TABLE_4:
        rounds, seconds, gap = TABLE_4[case.sites]
        table.append(["the paper", "", f"{gap:.2f}", "", f"0 + {rounds}", "", f"{seconds:.1f}", "", "", ""])
    names = [f"{case.kind}, {case.sites:,}", *[""] * len(table)]
    return ["| " + " | ".join([name, *cells]) + " |" for name, cells in zip(names, table, strict=False)]


def _cells(row: Row) -> list[str]:
    run, result, effort = row.run, row.run.result, row.run.result.effort
    return [
        f"`{result.method}`" + ("" if result.status == "fulfilled" else f" ({result.status})"),
        _number(run.cost_eur, 0),
        _number(row.gap_percent, 3),
        _number(row.gap_eur, 1),
        f"{result.rounds.relaxed} + {result.rounds.exact}" if effort else "",
        f"{result.seconds:.1f}" + (" (cap)" if run.capped else ""),
        _number(effort and effort.slowest_agent_seconds, 2),
        _number(effort and effort.coordinator_seconds, 2),
        _number(effort and effort.bytes_per_agent / 1000, 0),
        _number(run.peak_mib, 0),
    ]


def _number(value: float | None, decimals: int) -> str:
    return "" if value is None else f"{value:,.{decimals}f}"


class Point(NamedTuple):
    """One run's time and gap, as a point in the chart."""

    method: str
    sites: int
    seconds: float
    capped: bool
    gap_percent: float | None


def points(rows: Sequence[Row]) -> list[Point]:
    """The rows that the chart shows: those of the paper's pools."""
    return [
        Point(row.run.result.method, row.case.sites, row.run.result.seconds, row.run.capped, row.gap_percent)
        for row in rows
        if row.case.kind == "paper" and row.case.sites >= min(TABLE_4)
    ]


def draw(shown: Sequence[Point], path: Path) -> None:
    with chart(path, height=4) as figure:
        speed, quality = figure.subplots(1, 2)
        for colour, method in zip(SERIES, dict.fromkeys(point.method for point in shown), strict=False):
            own = [point for point in shown if point.method == method]
            for axes, field in ((speed, "seconds"), (quality, "gap_percent")):
                values = [(point, getattr(point, field)) for point in own if getattr(point, field)]
                ended = [(point.sites, value) for point, value in values if not point.capped]
                axes.plot(*np.reshape(ended, (-1, 2)).T, "o-", color=colour, label=method)
                capped = [(point.sites, value) for point, value in values if point.capped]
                axes.plot(*np.reshape(capped, (-1, 2)).T, "o", color=colour, markerfacecolor="white")
        gaps = [gap for *_, gap in TABLE_4.values()]
        quality.plot(list(TABLE_4), gaps, "s--", color=GREY, label="the paper")
        speed.plot([], [], "o", color=GREY, markerfacecolor="white", label="stopped at the cap")
        speed.set(title="Seconds to commit")
        quality.set(title="Gap to the lower bound, %")
        for axes in (speed, quality):
            axes.set(xscale="log", yscale="log", xlabel="sites")
            axes.legend()
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(LogLocator(subs=(1, 3)))
                axis.set_major_formatter("{x:,g}")
                axis.set_minor_formatter(NullFormatter())
