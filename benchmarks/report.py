"""The side-by-side benchmark as a Markdown table and a chart."""

from collections.abc import Sequence
from pathlib import Path

from benchmarks.methods import Row
from tertia_lab.charts import GREY, SERIES, chart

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


def draw(rows: Sequence[Row], path: Path) -> None:
    rows = [row for row in rows if row.case.kind == "paper" and row.case.sites >= min(TABLE_4)]
    if not rows:
        return
    with chart(path, height=4) as figure:
        speed, quality = figure.subplots(1, 2)
        for colour, method in zip(SERIES, dict.fromkeys(row.run.result.method for row in rows), strict=False):
            own = [row for row in rows if row.run.result.method == method]
            speed.plot([row.case.sites for row in own], [row.run.result.seconds for row in own], color=colour)
            for row in own:
                face = "white" if row.run.capped else colour
                speed.plot(row.case.sites, row.run.result.seconds, "o", color=colour, markerfacecolor=face)
            gaps = {row.case.sites: row.gap_percent for row in own if row.gap_percent}
            quality.plot(list(gaps), list(gaps.values()), "o-", color=colour, label=method)
        quality.plot(
            list(TABLE_4), [gap for *_, gap in TABLE_4.values()], "s--", color=GREY, label="the paper"
        )
        speed.set(title="Seconds to commit (hollow: stopped at the cap)")
        quality.set(title="Gap to the lower bound, %")
        quality.legend()
        for axes in (speed, quality):
            axes.set(xscale="log", yscale="log", xlabel="sites")
            axes.xaxis.set_major_formatter("{x:,.0f}")
            axes.yaxis.set_major_formatter("{x:g}")
