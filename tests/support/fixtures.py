import numpy as np
import pytest

from tertia_coordinator.optimisation.methods import METHODS
from tertia_coordinator.optimisation.pool import Dispatch
from tertia_lab.examples import generate
from tertia_shared.protocol.questions import Corridor, Question
from tests.support.rig import Rig


@pytest.fixture(scope="session")
def sites():
    return generate("paper", 4, seed=3)


@pytest.fixture
async def rig(broker, tmp_path, sites):
    async with Rig(broker, tmp_path, sites, agent_timeout_seconds=2) as running:
        yield running


async def in_turn(pool, coupling):
    """Each agent takes an equal part of what is still lacking; then each may take all of it."""
    free = [0.0] * coupling.slots
    for _ in range(3):
        await pool.ask(Question(mode="relaxed", price_eur_per_mwh=free))
    power_kw, hold = np.zeros((len(pool.present), coupling.slots)), np.zeros(len(pool.present), dtype=int)
    target = (coupling.lower_kw + coupling.upper_kw) / 2
    for equal_parts in (True, False):
        rows = np.flatnonzero(pool.present)
        for turn, row in enumerate(rows):
            if coupling.allows(power_kw.sum(axis=0)):
                break
            part = power_kw[row] + (target - power_kw.sum(axis=0)) / (len(rows) - turn if equal_parts else 1)
            corridor = Corridor(lower_kw=part.tolist(), upper_kw=part.tolist())
            question = Question(
                mode="exact", price_eur_per_mwh=free, corridor=corridor, time_limit_seconds=0.5
            )
            answers = await pool.ask({row: question})
            power_kw[row], hold[row] = answers.power_kw[row], answers.round
    return Dispatch(power_kw, hold)


@pytest.fixture
def few_rounds(monkeypatch):
    """For tests of the protocol, to which the method's rounds add nothing but time."""
    monkeypatch.setitem(METHODS, "pricing", in_turn)
