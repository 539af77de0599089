"""Agents that stay lost: how often they are told so, and removing them."""

import numpy as np
import pytest

from tertia_coordinator.agents.membership import LOST_CALLS
from tests.support.broker import until

pytestmark = pytest.mark.usefixtures("few_rounds")


@pytest.fixture
async def lost(rig):
    """An agent that died an hour into a request, and whose share the others have taken over."""
    await rig.serve(rig.request("up", 30, hour=15, hours=2))
    shares = rig.coordinator.views.activation("up").shares_kw
    site = max(shares, key=lambda site: sum(shares[site][4:]))
    await rig.set_clock(15.8)
    await rig.stop_agent(site)
    assert (await rig.result("up", lambda result: result.revision)).status == "fulfilled"
    return site


def heard(rig, kind):
    return sum(message.kind == kind for message in rig.traffic)


async def restart(rig, roll_calls):
    await rig.crash_coordinator()
    rig.traffic.clear()
    await rig.start_coordinator()
    await until(lambda: heard(rig, "roll_call") > roll_calls)
    await rig.all_present()


async def test_after_a_restart_a_lost_agent_is_released_once_and_again_when_it_speaks(rig, lost):
    await restart(rig, LOST_CALLS + 4)
    assert heard(rig, "release") == 1
    rig.start_agent(lost)
    await rig.all_present()
    np.testing.assert_allclose(rig.change_kw(lost)[rig.grid.slot_at(rig.time(16)) :], 0, atol=1e-6)


async def test_a_removed_agent_keeps_its_past_and_cannot_deliver_twice(rig, lost):
    def records():
        views = rig.coordinator.views
        change_kw = np.subtract(views.pool().plan_kw, views.pool().baseline_kw).round(3).tolist()
        return views.activation("up"), views.delivery("up"), change_kw

    before, baseline_kw = records(), rig.coordinator.views.pool().baseline_kw
    rig.coordinator.remove_agents([lost])
    assert rig.coordinator.not_ready() == []
    await restart(rig, 2)
    assert (lost in rig.states(), rig.coordinator.views.known) == (False, len(rig.sites) - 1)
    assert (records(), heard(rig, "release")) == (before, 0)
    assert rig.coordinator.views.pool().baseline_kw != baseline_kw
    await rig.serve(rig.request("later", 5, hour=20, issued_at=rig.time(15.8)))
    assert lost not in rig.coordinator._ledger.commitments["later"].baseline.sites

    rig.start_agent(lost)  # Its disk still has the share that the others now deliver.
    await rig.all_present()
    await rig.result("up", lambda result: result.revision > 1)
    await until(lambda: not rig.coordinator.views.pending())
    rig.assert_books_balance()
    assert rig.coordinator.views.pool().baseline_kw == pytest.approx(baseline_kw)
