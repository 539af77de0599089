"""The dispatch (13), against values worked out by hand and against its optimality conditions."""

import numpy as np
import pytest

from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.optimisation.flexibility import shape_of, share_out
from tertia_coordinator.optimisation.merit_order import MeritOrder
from tertia_shared.protocol.flexibility import FlexibilityFunction


def function(power_kw, cost_eur, between="lines"):
    return FlexibilityFunction(power_kw=power_kw, cost_eur=cost_eur, between=between)


def test_parabolas_share_at_one_marginal_cost():
    # 0.01 x² and 0.03 x² upward; the second has no lower branch.
    pool = MeritOrder(
        [function([-50, 0, 100], [100, 0, 100], "parabolas"), function([0, 100], [0, 300], "parabolas"), None]
    )
    assert pool.dispatch(80) == pytest.approx([60, 20, 0])
    assert pool.cost_eur(80) - pool.cost_eur(0) == pytest.approx(36 + 12)
    assert pool.dispatch(-25) == pytest.approx([-25, 0, 0])
    assert pool.cost_eur(-25) - pool.cost_eur(0) == pytest.approx(25)
    assert pool.dispatch(1000) == pytest.approx([100, 100, 0])


def test_a_dent_is_bridged():
    dented = MeritOrder([function([0, 10, 20], [0, 90, 100]), function([0, 20], [0, 140])])
    assert dented.dispatch(20) == pytest.approx([20, 0])


@pytest.mark.parametrize("total_kw", [25, -25])
def test_equal_sites_do_not_trade_and_only_one_is_split(total_kw):
    shares = MeritOrder([function([-10, 10], [0, 20])] * 5).dispatch(total_kw)
    assert shares == pytest.approx(np.sign(total_kw) * np.array([10, 10, 5, 0, 0]))


@pytest.mark.parametrize("seed", range(20))
def test_no_exchange_between_two_sites_is_cheaper(seed):
    rng = np.random.default_rng(seed)
    functions = []
    for _ in range(6):
        power_kw = np.sort([*rng.uniform(-50, 0, 1), *rng.uniform(-20, 20, 1), *rng.uniform(20, 60, 1)])
        cost_eur = rng.uniform(1, 90, 3) * [1, 0, 1]
        functions.append(
            function(power_kw.tolist(), cost_eur.tolist(), rng.choice(["lines", "parabolas"]).item())
        )
    pool = MeritOrder(functions)
    total_kw = rng.uniform(pool.least_kw, pool.most_kw)
    shares = pool.dispatch(total_kw)

    def cost(each, power_kw):
        if not each.power_kw[0] - 1e-9 <= power_kw <= each.power_kw[-1] + 1e-9:
            return np.inf
        end = 0 if power_kw < each.power_kw[1] else 2
        way = (power_kw - each.power_kw[1]) / (each.power_kw[end] - each.power_kw[1])
        return each.cost_eur[end] * way ** (2 if each.between == "parabolas" else 1)

    pairs = list(zip(functions, shares, strict=True))
    more, less = ([cost(each, kw + step) - cost(each, kw) for each, kw in pairs] for step in (0.01, -0.01))
    assert shares.sum() == pytest.approx(total_kw)
    assert min(more) + min(less) > -1e-6


@pytest.mark.parametrize(("price", "total_kw"), [(0, 95), (500, 100), (5000, 105)])
def test_the_price_decides_where_in_the_band_the_total_lies(price, total_kw):
    band = Coupling.band(np.array([0.5, 0.5]), np.array([100.0, 100.0]), 0.05, np.full(2, float(price)))
    functions = [function([0, 100], [0, 10]), function([0, 100], [0, 100])]
    assert share_out(functions, shape_of(band), band, np.zeros(2)).sum() == pytest.approx(total_kw)


def test_a_downward_shaped_request_is_a_negative_multiple():
    band = Coupling.band(np.ones(3), np.array([-40.0, -80.0, 0.0]), 0.0, np.zeros(3))
    assert shape_of(band) == pytest.approx([0.5, 1, 0])
    assert share_out([function([-100, 0], [5, 0])], shape_of(band), band, np.zeros(3)) == pytest.approx([-80])
