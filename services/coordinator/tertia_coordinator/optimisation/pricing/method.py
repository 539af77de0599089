"""The steps of `pricing`: discover the price, one exact round, trim, and improve where that is not enough."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.optimisation.pool import Dispatch, MethodError, Pool
from tertia_coordinator.optimisation.pricing.bundle import ProximalBundle, trim
from tertia_coordinator.optimisation.pricing.heuristics.primal import PrimalHeuristics
from tertia_coordinator.optimisation.pricing.options import DEFAULT_OPTIONS, PricingOptions
from tertia_coordinator.optimisation.pricing.oracle import AgentsLostError, Oracle
from tertia_shared.core.arrays import Floats


async def pricing(pool: Pool, coupling: Coupling, options: PricingOptions = DEFAULT_OPTIONS) -> Dispatch:
    oracle = Oracle(pool, coupling, np.arange(len(pool.present)), options)
    heuristics = None
    while pool.present.any():
        with suppress(AgentsLostError):  # the others' answers are kept, so little is asked twice
            if not oracle.columns.entries("exact"):
                await oracle.ask("exact", await _discover(oracle))
            columns, entry = oracle.columns, oracle.columns.entries("exact")[0]
            # A loss can merge a group's patterns, so the incumbent's are looked up again.
            entries = heuristics.incumbent.patterns if heuristics else entry
            patterns = columns.pattern[np.arange(len(columns.groups)), entries]
            heuristics = PrimalHeuristics(oracle, await trim(oracle, patterns, columns.terms[entry].price))
            await heuristics.run()
            oracle.check_presence()
            return heuristics.incumbent.dispatch()
    raise MethodError("no agent is left")


async def _discover(oracle: Oracle) -> Floats:
    """The price at which the agents' relaxations meet the coupling."""
    options = oracle.options
    keep_seconds = oracle.pool.seconds_left() * (1 - options.discovery_time_share)
    if len(oracle.pool.present) >= 3 * options.least_sample:
        return await _discover_on_sample(oracle, keep_seconds)
    return await _clear(oracle, options.tolerance, keep_seconds)


async def _discover_on_sample(oracle: Oracle, keep_seconds: float) -> Floats:
    """Clear a sample, ask everybody what the sample got wrong, and clear it again with that allowed for."""
    agents, coupling, options = len(oracle.pool.present), oracle.objective.coupling, oracle.options
    size = max(options.least_sample, agents // options.agents_per_sampled)
    rows = np.random.default_rng(options.seed).choice(agents, size, replace=False)
    knots_kw = coupling.knots_kw * size / agents
    sample = Oracle(oracle.pool, replace(coupling, knots_kw=knots_kw), rows, options)
    price = await _clear(sample, options.sample_tolerance, keep_seconds)
    for _ in range(options.sample_corrections):
        if oracle.pool.seconds_left() - oracle.round_seconds < keep_seconds:
            break
        with suppress(AgentsLostError):
            await oracle.ask("relaxed", price)
        power_kw = oracle.columns.answers[-1].power_kw
        bias_kw = power_kw[rows].sum(axis=0) - power_kw.sum(axis=0) * size / agents
        corrected = replace(coupling, knots_kw=knots_kw + bias_kw[:, None])
        sample.objective = replace(sample.objective, coupling=corrected)
        price = await _clear(sample, options.tolerance / 3, keep_seconds)
    return price


async def _clear(oracle: Oracle, tolerance: float, keep_seconds: float) -> Floats:
    radius = oracle.options.opening_radius_eur_per_mwh
    while True:
        with suppress(AgentsLostError):
            if len(oracle.columns):
                radius = oracle.options.nearby_share * oracle.level_eur_per_mwh(
                    oracle.columns.terms[-1].price
                )
            else:
                await oracle.ask("relaxed", oracle.objective.opening_price())
            bundle = ProximalBundle(oracle, "relaxed", radius, tolerance=tolerance)
            await bundle.run(keep_seconds=keep_seconds)
            return bundle.next_price
