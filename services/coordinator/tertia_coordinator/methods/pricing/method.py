"""The steps of `pricing`: discover the price, one exact round, trim, and improve where that is not enough."""

from dataclasses import replace

import numpy as np

from tertia_coordinator.coupling import Coupling
from tertia_coordinator.methods.pricing.aim import Aim
from tertia_coordinator.methods.pricing.auction import AgentsLostError, Auction
from tertia_coordinator.methods.pricing.improvement import Improvement
from tertia_coordinator.methods.pricing.search import NEARBY, PriceSearch, trim
from tertia_coordinator.pool import Dispatch, MethodError, Pool
from tertia_shared.arrays import Floats

OPENING_RADIUS_EUR_PER_MWH = 400.0
DISCOVERY_TIME_SHARE = 0.4
SAMPLE = 250
"""A pool of several times this many agents finds its rough price on a sample of them."""


async def pricing(pool: Pool, coupling: Coupling) -> Dispatch:
    auction = Auction(pool, Aim(coupling), np.arange(len(pool.present)))
    while pool.present.any():
        try:
            return await _negotiate(auction)
        except AgentsLostError:
            continue  # the book keeps what the others have said, so little is asked twice
    raise MethodError("no agent is left")


async def _negotiate(auction: Auction) -> Dispatch:
    if not auction.book.entries("exact"):
        await auction.ask("exact", await _discover(auction))
    entry = auction.book.entries("exact")[0]
    candidate = await trim(auction, auction.book.pattern[:, entry], auction.book.terms[entry].price)
    return (await Improvement(auction, candidate).run()).dispatch()


async def _discover(auction: Auction) -> Floats:
    """The price at which the agents' relaxations meet the aim."""
    keep_seconds = auction.pool.seconds_left() * (1 - DISCOVERY_TIME_SHARE)
    if not len(auction.book):
        await auction.ask("relaxed", await _opening_price(auction))
    if len(auction.book) == 1 and not _is_large(auction):
        search = PriceSearch(auction, "relaxed", OPENING_RADIUS_EUR_PER_MWH)
    else:
        search = PriceSearch(
            auction, "relaxed", NEARBY * auction.level_eur_per_mwh(auction.book.terms[-1].price)
        )
    await search.run(keep_seconds=keep_seconds)
    return search.price


async def _opening_price(auction: Auction) -> Floats:
    if not _is_large(auction):
        return auction.aim.opening_price()
    agents, coupling = len(auction.pool.present), auction.aim.coupling
    rows = np.random.default_rng(0).choice(agents, SAMPLE, replace=False)
    scaled = replace(coupling, knots_kw=coupling.knots_kw * SAMPLE / agents)
    return await _discover(Auction(auction.pool, Aim(scaled), rows))


def _is_large(auction: Auction) -> bool:
    return len(auction.book.groups.rows) >= 3 * SAMPLE
