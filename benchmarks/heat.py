"""A winter street, with heat pumps and tanks, beside a summer street: python -m benchmarks.heat

It runs in one process with no broker, and counts CPU seconds, so other work on the machine matters little.
"""

import argparse
import asyncio
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.site.plan import Plan, change_violations, plan_cost_eur, plan_violations
from tertia_agent.site.schema import Site
from tertia_coordinator.optimisation.methods import METHODS
from tertia_coordinator.requests.admission import admit
from tertia_coordinator.requests.rebound import widen
from tertia_lab.central import solve_central
from tertia_lab.examples import pool_documents
from tertia_lab.examples.street import WINTER_DAY, Street
from tertia_lab.local_pool import LocalPool
from tertia_shared.protocol.request import Request

STREETS = {"summer": Street(), "winter": Street(WINTER_DAY, heat=True)}
REQUESTS = {"morning-up": (8.0, 8.25, 0.5), "noon-down": (13.0, 14.0, -1.0), "evening-up": (19.0, 20.0, 0.5)}
"""The hours at which each starts and ends, and its kW per home. All allow a rebound."""
HEADER = (
    "| street | seed | request | CPU seconds | cost, € | over `central`, € | over `central`, % "
    "| over its bound, % |\n| --- | --- | --- | ---: | ---: | ---: | ---: | ---: |"
)


@dataclass(frozen=True)
class Row:
    """One request on one street, under `pricing` and `central`. The costs are the whole street's."""

    request: str
    seconds: float
    cost_eur: float | None = None
    central_eur: float | None = None
    bound_eur: float | None = None

    def cells(self) -> list[str]:
        cells = [self.request, f"{self.seconds:.1f}", f"{self.cost_eur:.2f}" if self.cost_eur else ""]
        if not (self.cost_eur and self.central_eur and self.bound_eur):
            return [*cells, "", "", ""]
        shares = [100 * (self.cost_eur - each) / abs(each) for each in (self.central_eur, self.bound_eur)]
        return [*cells, f"{self.cost_eur - self.central_eur:.3f}", *(f"{share:.3f}" for share in shares)]


def measure(street: Street, homes: int, seed: int, requests: list[str], cap_seconds: float) -> Iterator[Row]:
    """With a cap of zero, `central` is left out."""
    written = [Site.model_validate(each) for each in pool_documents("street", homes, seed, street)]
    began = time.process_time()
    sites = [with_baseline(site) for site in written]
    yield Row("own plans", time.process_time() - began)
    for name in requests:
        start, end, kw = REQUESTS[name]
        times = {"issued_at": street.at(start - 0.3), "start": street.at(start), "end": street.at(end)}
        request = Request.model_validate({"id": name, "power_kw": kw * homes, "allow_rebound": True, **times})
        yield _serve(sites, request, cap_seconds)


def _serve(sites: list[Site], request: Request, cap_seconds: float) -> Row:
    grid, before = sites[0].grid, [Plan.baseline(site) for site in sites]
    admitted = admit(request, grid, grid.start)
    plan_kw = np.sum([plan.export_kw(site) for site, plan in zip(sites, before, strict=True)], axis=0)
    window, coupling = widen(admitted.request, grid, admitted.window, admitted.coupling, plan_kw)

    def cost_eur(plans: list[Plan]) -> float:
        eur, change_kw = 0.0, np.zeros(grid.slots)
        for site, old, new in zip(sites, before, plans, strict=True):
            for violation in plan_violations(site, new) + change_violations(site, old, new, window):
                raise RuntimeError(f"site {site.id}: {violation}")
            eur += plan_cost_eur(site, old, new, window)
            change_kw += new.export_kw(site) - old.export_kw(site)
        delivered_kw = change_kw[grid.between(window.start, window.end)]
        if not coupling.allows(delivered_kw):
            raise RuntimeError(f"{request.id} is not fulfilled")
        return eur + coupling.cost_eur(delivered_kw)

    async def by_pricing() -> list[Plan]:
        pool = LocalPool(sites, before, window, seconds=900)
        return pool.plans(await METHODS["pricing"](pool, coupling))

    began = time.process_time()
    plans = asyncio.run(by_pricing())
    seconds = time.process_time() - began
    if not cap_seconds:
        return Row(str(request.id), seconds, cost_eur(plans))
    central = solve_central(sites, before, window, coupling, cap_seconds)
    central_eur = cost_eur(central.plans)
    return Row(str(request.id), seconds, cost_eur(plans), central_eur, central_eur - central.gap_eur)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.heat", description=__doc__)
    parser.add_argument("--homes", type=int, default=40)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--streets", nargs="+", choices=STREETS, default=list(STREETS))
    parser.add_argument("--requests", nargs="+", choices=REQUESTS, default=list(REQUESTS))
    parser.add_argument("--cap", type=float, default=120, help="seconds for `central`; 0 leaves it out")
    options = parser.parse_args()
    print(HEADER)
    for seed in options.seeds:
        for name in options.streets:
            for row in measure(STREETS[name], options.homes, seed, options.requests, options.cap):
                print("| " + " | ".join([name, str(seed), *row.cells()]) + " |", flush=True)


if __name__ == "__main__":
    main()
