"""The steps of `pricing`: discover the price, one exact round, trim, and improve where that is not enough."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.optimisation.pool import Dispatch, MethodError, Pool
from tertia_coordinator.optimisation.pricing.bundle import NEARBY, TOLERANCE, PriceSearch, trim
from tertia_coordinator.optimisation.pricing.heuristics.primal import Improvement
from tertia_coordinator.optimisation.pricing.objective import MasterObjective
from tertia_coordinator.optimisation.pricing.oracle import AgentsLostError, Oracle
from tertia_shared.core.arrays import Floats

OPENING_RADIUS_EUR_PER_MWH = 400.0
DISCOVERY_TIME_SHARE = 0.4
ROUGH_TOLERANCE = 1.5e-3
"""For a sample whose bias is not yet known."""
LEAST_SAMPLE = 250
"""A pool of three times this many agents finds its price on a sample of them."""
CORRECTIONS = 2


async def pricing(pool: Pool, coupling: Coupling) -> Dispatch:
    auction = Oracle(pool, MasterObjective(coupling), np.arange(len(pool.present)))
    improvement = None
    while pool.present.any():
        with suppress(AgentsLostError):  # the book keeps what the others have said, so little is asked twice
            if not auction.book.entries("exact"):
                await auction.ask("exact", await _discover(auction))
            book, entry = auction.book, auction.book.entries("exact")[0]
            # A loss can merge a group's patterns, so the best plan's are looked up again.
            entries = improvement.best.patterns if improvement else entry
            patterns = book.pattern[np.arange(len(book.groups)), entries]
            improvement = Improvement(auction, await trim(auction, patterns, book.terms[entry].price))
            await improvement.run()
            auction.check_presence()
            return improvement.best.dispatch()
    raise MethodError("no agent is left")


async def _discover(auction: Oracle) -> Floats:
    """The price at which the agents' relaxations meet the aim."""
    keep_seconds = auction.pool.seconds_left() * (1 - DISCOVERY_TIME_SHARE)
    if len(auction.pool.present) >= 3 * LEAST_SAMPLE:
        return await _discover_on_sample(auction, keep_seconds)
    return await _clear(auction, TOLERANCE, keep_seconds)


async def _discover_on_sample(auction: Oracle, keep_seconds: float) -> Floats:
    """Clear a sample, ask everybody what the sample got wrong, and clear it again with that allowed for."""
    agents, coupling = len(auction.pool.present), auction.aim.coupling
    size = max(LEAST_SAMPLE, agents // 16)
    rows = np.random.default_rng(0).choice(agents, size, replace=False)
    knots_kw = coupling.knots_kw * size / agents
    sample = Oracle(auction.pool, MasterObjective(replace(coupling, knots_kw=knots_kw)), rows)
    price = await _clear(sample, ROUGH_TOLERANCE, keep_seconds)
    for _ in range(CORRECTIONS):
        if auction.pool.seconds_left() - auction.round_seconds < keep_seconds:
            break
        with suppress(AgentsLostError):
            await auction.ask("relaxed", price)
        power_kw = auction.book.answers[-1].power_kw
        bias_kw = power_kw[rows].sum(axis=0) - power_kw.sum(axis=0) * size / agents
        sample.aim = MasterObjective(replace(coupling, knots_kw=knots_kw + bias_kw[:, None]))
        price = await _clear(sample, TOLERANCE / 3, keep_seconds)
    return price


async def _clear(auction: Oracle, tolerance: float, keep_seconds: float) -> Floats:
    radius = OPENING_RADIUS_EUR_PER_MWH
    while True:
        with suppress(AgentsLostError):
            if len(auction.book):
                radius = NEARBY * auction.level_eur_per_mwh(auction.book.terms[-1].price)
            else:
                await auction.ask("relaxed", auction.aim.opening_price())
            search = PriceSearch(auction, "relaxed", radius, tolerance=tolerance)
            await search.run(keep_seconds=keep_seconds)
            return search.next_price
