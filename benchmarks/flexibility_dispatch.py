"""Time the convex dispatch (13) of La Bella 2020: `python -m benchmarks.flexibility_dispatch`.

The clock runs from the sites' points to each site's share, so it includes building the merit order. The
functions are drawn at random, since their values do not change the work.
"""

import argparse
import json
import statistics
import time

import numpy as np

from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.optimisation.flexibility import share_out
from tertia_shared.protocol.flexibility import DEFAULT_POINTS, PAPER_POINTS, FlexibilityFunction

SLOTS = 8
REPEATS = 15


def draw_function(rng: np.random.Generator, points: int) -> FlexibilityFunction:
    """Strictly convex, so that every point counts."""
    power_kw = np.linspace(-rng.uniform(10, 80), rng.uniform(10, 80), points)
    cost_eur = rng.uniform(0.01, 0.2) * (power_kw - power_kw[points // 2]) ** 2
    between = "parabolas" if points == PAPER_POINTS else "lines"
    return FlexibilityFunction(power_kw=power_kw.tolist(), cost_eur=cost_eur.tolist(), between=between)


def milliseconds(sites: int, points: int) -> float:
    """The median of the repeats."""
    rng = np.random.default_rng(0)
    functions = [draw_function(rng, points) for _ in range(sites)]
    band = Coupling.band(np.full(SLOTS, 0.25), np.full(SLOTS, 18.0 * sites), 0.05, np.full(SLOTS, 60.0))
    seconds = []
    for _ in range(REPEATS):
        started = time.perf_counter()
        shares_kw = share_out(functions, np.ones(SLOTS), band, np.zeros(SLOTS))
        seconds.append(time.perf_counter() - started)
        if shares_kw is None or not band.allows(np.full(SLOTS, shares_kw.sum())):
            raise SystemExit("the dispatch missed the band")
    return round(1000 * statistics.median(seconds), 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="+", default=[100, 1000, 10_000])
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    rows = [
        {"sites": sites, "points": points, "milliseconds": milliseconds(sites, points)}
        for sites in arguments.sites
        for points in (PAPER_POINTS, DEFAULT_POINTS)
    ]
    if arguments.json:
        print(json.dumps(rows))
        return
    print("Dispatch (13)\n   sites  points        ms")
    for row in rows:
        print("{sites:8,} {points:7} {milliseconds:9.2f}".format(**row))


if __name__ == "__main__":
    main()
