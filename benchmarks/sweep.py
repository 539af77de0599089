"""Seeded small pools of every kind, solved by `pricing` and by `central`: python -m benchmarks.sweep"""

import argparse
import asyncio
import sys
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

from tertia_agent.site.plan import Plan, plan_cost_eur
from tertia_agent.site.schema import Site
from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.optimisation.methods import METHODS
from tertia_coordinator.optimisation.pool import Method, MethodError
from tertia_lab.central import solve_central
from tertia_lab.examples import generate
from tertia_lab.local_pool import LocalPool
from tertia_shared.protocol.questions import Window

KINDS = ("paper", "cheap-loads", "mixed", "identical", "onoff")
WINDOW_SLOTS = (1, 2, 4, 8, 8, 16, 32)
TOLERANCES = (0.005, 0.01, 0.02, 0.05, 0.1)
CENTRAL_SECONDS = 15
METHOD_SECONDS = 240
"""Twice the default deadline, since here the agents take turns on one core instead of two."""
MOST_GAP = 0.003
LEAST_SHARE = 0.98


@dataclass(frozen=True)
class Case:
    """A pool and a request, on which a method is compared with the central solve."""

    name: str
    sites: list[Site]
    window: Window
    coupling: Coupling

    @property
    def plans(self) -> list[Plan]:
        return [Plan.baseline(site) for site in self.sites]


@dataclass(frozen=True)
class Outcome:
    """What a method or the central solve achieved on a case."""

    cost_eur: float
    gap_bound_eur: float | None
    share: float
    """1 when the request is fulfilled."""
    rounds: str = ""


def random_case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    kind, size = KINDS[seed % len(KINDS)], int(rng.integers(3, 7))
    size *= 4 if kind == "onoff" else 1
    sites = generate(kind, size, seed)
    grid, slots = sites[0].grid, int(rng.choice(WINDOW_SLOTS))
    start = grid.slots - slots - int(rng.integers(0, 12))
    notice = int(rng.choice([0, 0, 4]))
    window = Window(
        free_from=grid.edges[start - notice], start=grid.edges[start], end=grid.edges[start + slots]
    )
    power = rng.choice([-1, 1]) * rng.uniform(2, 16) * size
    shape = np.repeat(rng.uniform(0.5, 1, 8), 4)[:slots] if rng.random() < 0.25 else np.ones(slots)
    tolerance = float(rng.choice(TOLERANCES))
    band = Coupling.band(
        grid.hours[start:][:slots], (power * shape).round(1), tolerance, np.full(slots, 60.0)
    )
    return Case(
        f"{seed}: {size} {kind}, {power:+.0f} kW ±{tolerance:.1%} for {slots} slots", sites, window, band
    )


def by_method(case: Case, method: str | Method = "pricing") -> Outcome:
    """The cost and the share are recomputed from the sites' checked schedules."""
    before, grid = case.plans, case.sites[0].grid
    pool = LocalPool(case.sites, before, case.window, METHOD_SECONDS)
    solve = METHODS[method] if isinstance(method, str) else method
    dispatch = asyncio.run(solve(pool, case.coupling))  # type: ignore[arg-type]
    changes = list(zip(case.sites, before, pool.plans(dispatch), strict=True))
    delivered = sum(new.export_kw(site) - old.export_kw(site) for site, old, new in changes)
    delivered = np.asarray(delivered)[grid.between(case.window.start, case.window.end)]
    cost = sum(plan_cost_eur(*change, case.window) for change in changes) + case.coupling.cost_eur(delivered)
    share = (
        1.0 if case.coupling.allows(delivered) else min((delivered / case.coupling.least_kw).min(), 0.999999)
    )
    rounds = f"{pool.rounds.total()} rounds, {pool.rounds['exact']} exact"
    return Outcome(cost, dispatch.gap_bound_eur, float(share), rounds)


def by_central(case: Case) -> Outcome:
    solution = solve_central(case.sites, case.plans, case.window, case.coupling, CENTRAL_SECONDS)
    return Outcome(solution.cost_eur, solution.gap_eur, solution.share)


def gap(ours: Outcome, central: Outcome) -> float:
    return (ours.cost_eur - central.cost_eur) / max(abs(central.cost_eur), 1)


def misses(ours: Outcome, central: Outcome) -> list[str]:
    if central.share < 1:
        short = ours.share < LEAST_SHARE * central.share - 1e-6
        return [f"holds {ours.share:.1%} where central holds {central.share:.1%}"] * short
    if ours.share < 1:
        return [f"holds only {ours.share:.1%}"]
    unsound = ours.gap_bound_eur is not None and ours.cost_eur - central.cost_eur > ours.gap_bound_eur + 1e-4
    return [f"gap {gap(ours, central):.2%}"] * (gap(ours, central) > MOST_GAP) + [
        "its bound is too low"
    ] * unsound


def _compare(seed: int) -> tuple[str, Outcome, Outcome]:
    case = random_case(seed)
    ours = by_method(case)
    try:
        return case.name, ours, by_central(case)
    except MethodError:
        return case.name, ours, Outcome(np.nan, None, share=0.0)  # it found nothing in time


def report(compared: Iterable[tuple[str, Outcome, Outcome]]) -> int:
    gaps, pools, missed, within_reach = [], 0, 0, 0
    for name, ours, central in compared:
        pools += 1
        print(f"{pools} pools", end="\r", file=sys.stderr)
        within_reach += central.share == 1
        if ours.share == central.share == 1:
            gaps.append(gap(ours, central))
        if missed := misses(ours, central):
            missed += 1
            print(f"{name}: {', '.join(missed)} ({ours.rounds})", flush=True)
    print(
        f"{pools} pools, {missed} missed; fulfilled {len(gaps)} of the {within_reach} that central did; "
        f"gap: median {np.median(gaps):.3%}, 95th percentile {np.quantile(gaps, 0.95):.3%}, "
        f"most {max(gaps):.3%}"
    )
    return missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--pools", type=int, default=200)
    options = parser.parse_args()
    with ProcessPoolExecutor() as workers:
        seeds = range(options.first_seed, options.first_seed + options.pools)
        sys.exit(report(workers.map(_compare, seeds)) > 0)
