"""The steps of `pricing`: discover the price, one exact round, trim, and improve where that is not enough."""

from dataclasses import replace

import numpy as np

from tertia_coordinator.coupling import Coupling
from tertia_coordinator.methods.pricing.goal import Goal
from tertia_coordinator.methods.pricing.improvement import Improvement
from tertia_coordinator.methods.pricing.market import AgentsLostError, Market
from tertia_coordinator.methods.pricing.search import NEARBY, PriceSearch, trim
from tertia_coordinator.pool import Dispatch, MethodError, Pool
from tertia_shared.arrays import Floats

OPENING_RADIUS_EUR_PER_MWH = 400.0
DISCOVERY_TIME_SHARE = 0.4
SAMPLE = 250
"""A pool of several times this many agents finds its rough price on a sample of them."""


async def pricing(pool: Pool, coupling: Coupling) -> Dispatch:
    market = Market(pool, Goal(coupling), np.arange(len(pool.present)))
    while pool.present.any():
        try:
            return await _negotiate(market)
        except AgentsLostError:
            continue  # the ledger keeps what the others have said, so little is asked twice
    raise MethodError("no agent is left")


async def _negotiate(market: Market) -> Dispatch:
    if not market.ledger.entries("exact"):
        await market.ask("exact", await _discover(market))
    entry = market.ledger.entries("exact")[0]
    candidate = await trim(market, market.ledger.pattern[:, entry], market.ledger.terms[entry].price)
    return (await Improvement(market, candidate).run()).dispatch()


async def _discover(market: Market) -> Floats:
    """The price at which the agents' relaxations meet the goal."""
    keep_seconds = market.pool.seconds_left() * (1 - DISCOVERY_TIME_SHARE)
    if not len(market.ledger):
        await market.ask("relaxed", await _opening_price(market))
    if len(market.ledger) == 1 and not _is_large(market):
        search = PriceSearch(market, "relaxed", OPENING_RADIUS_EUR_PER_MWH)
    else:
        search = PriceSearch(
            market, "relaxed", NEARBY * market.level_eur_per_mwh(market.ledger.terms[-1].price)
        )
    await search.run(keep_seconds=keep_seconds)
    return search.price


async def _opening_price(market: Market) -> Floats:
    if not _is_large(market):
        return market.goal.opening_price()
    agents, coupling = len(market.pool.present), market.goal.coupling
    rows = np.random.default_rng(0).choice(agents, SAMPLE, replace=False)
    scaled = replace(coupling, knots_kw=coupling.knots_kw * SAMPLE / agents)
    return await _discover(Market(market.pool, Goal(scaled), rows))


def _is_large(market: Market) -> bool:
    return len(market.ledger.groups.rows) >= 3 * SAMPLE
