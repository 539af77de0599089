"""Premiums against real agents, whose costs the test works out from their schedules."""

import numpy as np
import pytest

from tertia_agent.site.plan import plan_cost_eur
from tertia_coordinator.optimisation.pool import Dispatch
from tertia_coordinator.optimisation.pricing.heuristics.cost_bisection import Appraisal
from tertia_coordinator.optimisation.pricing.objective import MasterObjective
from tertia_coordinator.optimisation.pricing.oracle import AgentsLostError, Oracle
from tertia_lab.examples import generate
from tertia_lab.local_pool import LocalPool
from tests.support.pools import case_of, gensets

ACCURACY_EUR = 0.05


async def two_patterns_each(case):
    pool = LocalPool(case.sites, case.plans, case.window)
    auction, shape = (
        Oracle(pool, MasterObjective(case.coupling), np.arange(len(case.sites))),
        (len(case.sites), 2),
    )
    price = 2500 * case.coupling.eur_per_kw
    await auction.ask("exact", price)
    await auction.ask_near(pool.present, price, np.full(shape, -500.0), np.full(shape, -500.0), 1e5)
    return auction


def costs_eur(case, pool, answers, asked):
    plans = pool.plans(Dispatch(answers.power_kw, np.full(len(case.sites), answers.round) * asked))
    return np.array(
        [plan_cost_eur(*each, case.window) for each in zip(case.sites, case.plans, plans, strict=True)]
    )


@pytest.mark.parametrize(("kind", "seed"), [("paper", 1), ("cheap-loads", 2), ("paper", 3)])
async def test_premiums_narrow_the_cost_of_a_pattern_and_keep_the_truth_inside(kind, seed):
    case = case_of(generate(kind, 3, seed), [30, 30], first=86)
    auction = await two_patterns_each(case)
    book = auction.book
    base_eur = costs_eur(case, auction.pool, book.answers[0], True)
    await Appraisal(auction).run(ACCURACY_EUR, hopeless_eur=1e4, keep_seconds=0)
    for entry in range(2, len(book)):
        asked = book.asked[:, entry]
        truth = costs_eur(case, auction.pool, book.answers[entry], asked) - base_eur
        assert (-book.dearer_eur[:, 0, entry] - 1e-3 <= truth)[asked].all()
        assert (truth <= book.dearer_eur[:, entry, 0] + 1e-3)[asked].all()
    doubt_eur = book.dearer_eur[:, 0] + book.dearer_eur[:, :, 0]
    assert (doubt_eur[:, 2] < 0.05 * doubt_eur[:, 1])[book.asked[:, 2]].all()


async def test_an_agent_lost_during_an_offer_is_struck_from_the_book():
    auction = await two_patterns_each(case_of(gensets(3, 0), [30, 30]))
    auction.pool.present[0] = False
    with pytest.raises(AgentsLostError):
        await auction.ask_to_switch(0, {0: (1, 5.0), 1: (1, 5.0)})
    assert not auction.book.power_kw[0].any()
