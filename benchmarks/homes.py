"""The case of Olivella-Rosell 2020 under `admm`, `pricing` and `central`: `python -m benchmarks.homes`.

A request of 4 kWh a home at 20:00 gets an offer, and then 0.5 kWh a home is delivered. The methods run in
this process and are timed by its processor time. `--bus` also times them on the real system.
"""

import argparse
import asyncio
import json
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

import tertia
from tertia.commands.sites.generate import write_pool
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.site.schema import Site
from tertia_coordinator.optimisation.admm import VARIANTS, Iterate
from tertia_coordinator.optimisation.admm.iteration import PRIMAL_TOLERANCE, SOFT_BELOW, Iteration
from tertia_coordinator.optimisation.methods import METHODS
from tertia_lab import examples
from tertia_lab.charts import style
from tertia_lab.examples.home_files import case_from_files
from tertia_lab.examples.homes import HOMES, Case
from tertia_lab.studies.homes import HomesStudy

PARTS = ("offer", "delivery", "variants")
DISTRIBUTED = ("admm", "pricing")
ITERATIONS = 80


async def compare(study: HomesStudy, part: str, central_seconds: float) -> list[dict[str, Any]]:
    job, rows = study.offer if part == "offer" else study.accepted, []
    for method in (*DISTRIBUTED, "central"):
        print(f"{part}: {method}", file=sys.stderr)
        found = (
            study.central(job, central_seconds)
            if method == "central"
            else await study.run(job, METHODS[method])
        )
        rows.append({"part": part, "method": method, **asdict(found)})
    measure = "power_kw" if part == "offer" else "cost_eur"
    central = rows[-1][measure]
    return [row | {"against_central": (row[measure] - central) / abs(central)} for row in rows]


def over_the_bus(case: Case, homes: int) -> list[dict[str, Any]]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        write_pool("homes", homes, 0, Path(folder), draw=case)
        for method in DISTRIBUTED:
            print(f"over the bus: {method}", file=sys.stderr)
            for outcome in tertia.dispatch(folder, case.requests(homes), method=method):
                result = outcome.result
                power_kw = (result.offered_kw or result.delivered_kw)[0]
                rows.append(
                    {"method": method, "status": result.status, "kw": power_kw, "seconds": result.seconds}
                )
    return rows


async def converge(study: HomesStudy, variant: str) -> list[Iterate]:
    """The iteration alone, on the relaxations, so that every variant solves the same convex problem."""
    print(f"variant: {variant}", file=sys.stderr)
    pool = study.pool(study.accepted)
    iteration = Iteration(pool, study.accepted.coupling, VARIANTS[variant])
    iterates: list[Iterate] = []
    while len(iterates) < ITERATIONS and not (iterates and iterates[-1].converged):
        iterates.append(await iteration.step(["relaxed"] * len(pool.present)))
    return iterates


def draw_convergence(path: Path, study: HomesStudy, traces: dict[str, list[Iterate]]) -> None:
    coupling = study.accepted.coupling
    slot = int(np.abs(coupling.least_kw).argmax())
    with style.chart(path, height=4.4) as figure:
        residual, price = figure.subplots(1, 2, sharex=True)
        for (name, iterates), colour in zip(traces.items(), reversed(style.SERIES), strict=True):
            line: dict[str, Any] = {
                "color": colour,
                "marker": "o",
                "markevery": [-1] * iterates[-1].converged,
            }
            line["linewidth"] = 3.5 if name == "fast-pj" else 1.6  # two-step often lies on top of it
            residual.semilogy([100 * max(each.primal, 1e-4) for each in iterates], label=name, **line)
            price.plot([each.price[slot] / coupling.eur_per_kw[slot] for each in iterates], **line)
        for share in (SOFT_BELOW, PRIMAL_TOLERANCE):
            residual.axhline(100 * share, **style.BASELINE)
        residual.yaxis.set_major_formatter("{x:g}")
        residual.set(title="Primal residual", xlabel="iteration", ylabel="% of the request")
        price.set(title="Price at 20:00", xlabel="iteration", ylabel="€/MWh")
        figure.legend(loc="outside lower center", ncols=len(traces))
        homes = len(next(iter(traces.values()))[0].power_kw)
        figure.suptitle(f"{homes} homes deliver {coupling.least_kw[slot]:g} kWh. A dot marks convergence.")


async def measure(arguments: argparse.Namespace, case: Case) -> dict[str, Any]:
    documents = examples.pool_documents("homes", arguments.homes, 0, case)
    study = HomesStudy([with_baseline(Site.model_validate(each)) for each in documents], case)
    report: dict[str, Any] = {
        "homes": arguments.homes,
        "planned_cost_eur": study.planned_cost_eur,
        "rows": [],
    }
    for part in PARTS[:2]:
        if part in arguments.parts:
            report["rows"] += await compare(study, part, arguments.central_seconds)
    if "variants" in arguments.parts:
        traces = {variant: await converge(study, variant) for variant in VARIANTS}
        draw_convergence(arguments.chart, study, traces)
        report["iterations"] = {
            name: len(trace) if trace[-1].converged else None for name, trace in traces.items()
        }
    return report


def show(report: dict[str, Any]) -> None:
    print(
        f"{report['homes']} homes, whose plans cost {report['planned_cost_eur']:.2f} EUR before the request"
    )
    print("part      method        kWh       EUR  vs central  proven gap  rounds  processor s")
    for row in report["rows"]:
        gap = "" if row["gap_eur"] is None else f"{row['gap_eur']:.3f}"
        print(
            "{part:9} {method:8} {power_kw:8.2f} {cost_eur:9.3f} {against_central:+11.2%}"
            " {gap:>11} {rounds:7} {seconds:12.1f}".format(**row, gap=gap)
        )
    for name, count in report.get("iterations", {}).items():
        print(
            f"{name}: " + (f"converged in {count}" if count else f"not converged in {ITERATIONS}"),
            "iterations",
        )
    for row in report.get("bus", []):
        print("over the bus, {method}: {status} {kw:.2f} kWh in {seconds:.1f} s".format(**row))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=20, help=f"the paper has {HOMES}")
    parser.add_argument("--load", action="append", default=[], help="as for `tertia generate homes`")
    parser.add_argument("--pv", action="append", default=[])
    parser.add_argument("--prices")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--central-seconds", type=float, default=60, help="the time limit of each solve")
    parser.add_argument("--chart", type=Path, default=Path("admm-variants.png"))
    parser.add_argument("--bus", action="store_true")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    case = case_from_files(arguments.homes, arguments.load, arguments.pv, arguments.prices)
    report = asyncio.run(measure(arguments, case))
    if arguments.bus:
        report["bus"] = over_the_bus(case, arguments.homes)
    if arguments.json:
        print(json.dumps(report))
    else:
        show(report)


if __name__ == "__main__":
    main()
