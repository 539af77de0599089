import numpy as np

from tertia_coordinator.optimisation.coupling import Coupling


def test_a_solvers_rounding_of_a_free_slots_price_leaves_the_dual_finite():
    """An infinite dual would turn the next price into NaN, on which HiGHS never returns."""
    rebound = Coupling(np.full(1, 0.25), np.array([[-np.inf, np.inf]]), np.zeros((1, 1)))
    assert rebound.dual_eur(np.array([[3e-8], [-3e-8], [1e-3]])).tolist() == [0, 0, -np.inf]
