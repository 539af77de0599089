import numpy as np
import pytest

from benchmarks.sweep import by_central, by_method
from tertia_coordinator.optimisation.pool import MethodError
from tertia_coordinator.optimisation.tightening import tightening
from tertia_lab.local_pool import LocalPool
from tests.support.pools import case_of, genset, gensets


class Recording(LocalPool):
    """Keeps the prices that it was asked."""

    def __init__(self, case, seconds=600):
        super().__init__(case.sites, case.plans, case.window, seconds)
        self.prices = []

    async def ask(self, question):
        self.prices.append(question.price_eur_per_mwh[0])
        return await super().ask(question)


@pytest.mark.parametrize("power_kw", [300, -300])
def test_it_reaches_the_band_in_either_direction(power_kw):
    case = case_of(gensets(30, 1), [power_kw, power_kw], tolerance=0.1)
    ours = by_method(case, "tightening")
    assert ours.share == 1
    assert ours.cost_eur <= 1.2 * by_central(case).cost_eur


async def test_its_prices_take_the_steps_of_equation_30():
    case = case_of([genset("a", 10, 0.5), genset("b", 10, 5.0)], [10], tolerance=0.1)
    pool = Recording(case)
    await tightening(pool, case.coupling)
    eur_per_kw = np.cumsum(0.0035 / 2 / np.array([1, 2]) ** 0.51 * 9)
    assert pool.prices[:3] == pytest.approx([60, *(60 + 4000 * eur_per_kw)])
    assert set(pool.rounds) == {"exact"}


async def test_it_restarts_with_a_wider_tolerance_when_check_32_fails():
    case = case_of([genset("only", 100, 0.2)], [85], tolerance=0.05)
    pool = Recording(case)
    dispatch = await tightening(pool, case.coupling)
    assert dispatch.power_kw.tolist() == [[100]]
    assert "widened to 20%" in dispatch.reason
    assert pool.prices.count(60) >= 3


async def test_it_fails_at_the_deadline():
    case = case_of(gensets(3, 1), [20])
    with pytest.raises(MethodError, match="deadline"):
        await tightening(Recording(case, seconds=0), case.coupling)
