"""Agents that drop out after the commit."""

import asyncio
import signal

import numpy as np
import pytest

from tertia_coordinator.agents.membership import LOST_CALLS
from tertia_shared.protocol import messages, subjects
from tests.support.broker import until

pytestmark = pytest.mark.usefixtures("few_rounds")


@pytest.fixture
async def committed(rig):
    """A request from 15:00 to 17:00 is fulfilled. Gives the agent with the largest share of its last hour."""
    assert (await rig.serve(rig.request("up", 30, hour=15, hours=2))).status == "fulfilled"
    shares = rig.coordinator.views.activation("up").shares_kw
    return max(shares, key=lambda site_id: sum(shares[site_id][4:]))


def has(kind):
    return lambda result: any(each.kind == kind for each in result.incidents)


async def redispatched(rig):
    await rig.all_present()
    await until(
        lambda: not any(each.needs_redispatch for each in rig.coordinator._ledger.commitments.values())
    )
    await until(
        lambda: (
            not rig.coordinator.views.pending() and rig.published[-1] == rig.coordinator.views.results()[0]
        )
    )
    rig.assert_books_balance()
    return rig.published[-1]


async def test_the_rest_of_a_dead_agents_share_is_dispatched_again(rig, committed):
    await rig.set_clock(15.8)
    past = slice(0, rig.grid.slot_at(rig.time(16)))
    before = {site_id: rig.change_kw(site_id) for site_id in rig.sites}
    await rig.stop_agent(committed)

    amended = await rig.result("up", has("dispatched_again"))
    assert (amended.status, amended.revision) == ("fulfilled", 1)
    assert [(each.kind, each.agent, each.start) for each in amended.incidents] == [
        ("lost", committed, rig.time(16)),
        ("dispatched_again", None, rig.time(16)),
    ]
    assert rig.states()[committed] == "lost"

    rig.start_agent(committed)
    final = await redispatched(rig)
    assert final.status == "fulfilled"
    assert has("returned")(final)
    np.testing.assert_allclose(final.delivered_kw, 30, rtol=0.0501)
    for site_id, change in before.items():
        np.testing.assert_allclose(rig.change_kw(site_id)[past], change[past], atol=1e-3)


async def test_a_cut_off_agent_stops_delivering_before_the_others_start(rig, committed):
    rig.cut_off(committed)
    await until(lambda: rig.states()[committed] == "lost")
    await until(lambda: rig.stored(committed).fallback)
    assert not rig.change_kw(committed).any()

    assert (await rig.result("up", has("dispatched_again"))).status == "fulfilled"
    rig.assert_books_balance()

    rig.intercept(committed)
    assert (await redispatched(rig)).status == "fulfilled"
    assert not rig.change_kw(committed).any()
    assert rig.stored(committed).fallback is None


async def test_an_agent_that_hears_but_is_not_heard_is_told_to_stop(rig, committed):
    rig.intercept(committed, outgoing=lambda _: None)
    await rig.result("up", has("dispatched_again"))
    await until(lambda: not rig.change_kw(committed).any())
    rig.assert_books_balance()


async def test_agents_take_up_their_plans_again_after_a_long_outage(rig, committed):
    before = {site_id: rig.stored(site_id).plan for site_id in rig.sites}
    await rig.crash_coordinator()
    await until(lambda: rig.stored(committed).fallback)

    await rig.start_coordinator()
    await until(lambda: not any(rig.stored(site_id).fallback for site_id in rig.sites))
    assert (await redispatched(rig)).revision == 0
    assert {site_id: rig.stored(site_id).plan for site_id in rig.sites} == before


async def test_slots_that_passed_while_an_agent_was_cut_off_are_reported_short(rig, committed):
    share = rig.coordinator.views.activation("up").shares_kw[committed]
    first = rig.published[0]
    await rig.set_clock(15.8)
    await until(lambda: rig.agent(committed).plan_manager.now == rig.time(15.8))
    rig.cut_off(committed)
    await rig.tso.publish(subjects.CLOCK, messages.Clock(now=rig.time(18)))
    await until(lambda: rig.states()[committed] == "lost" and rig.stored(committed).fallback)
    rig.intercept(committed)

    final = await redispatched(rig)
    assert final.status == "partial"
    assert "dropped out" in final.reason
    np.testing.assert_allclose(final.delivered_kw[:4], first.delivered_kw[:4])
    assert 0 < sum(first.delivered_kw) - sum(final.delivered_kw) <= sum(np.abs(share[4:])) + 0.01


async def test_a_pool_that_cannot_cover_says_so_and_tries_again_when_agents_return(rig, committed):
    for site_id in rig.sites:
        await rig.stop_agent(site_id)
    short = await rig.result("up", lambda result: not any(result.delivered_kw))
    assert short.status == "partial"
    assert rig.coordinator.not_ready() == ["no agent is present"]

    for site_id in rig.sites:
        rig.start_agent(site_id)
    assert (await redispatched(rig)).status == "fulfilled"


async def test_an_agent_that_lost_its_store_is_believed_and_covered_for(rig, committed):
    await rig.stop_agent(committed)
    (rig.folder / "agent" / "agents" / committed / "plan.sqlite").unlink()
    rig.start_agent(committed)

    await rig.result("up", has("dispatched_again"))
    assert (await redispatched(rig)).status == "fulfilled"


async def test_a_broker_that_hangs_loses_no_agent(rig, committed):
    rig.broker.process.send_signal(signal.SIGSTOP)
    try:
        await until(lambda: rig.stored(committed).fallback)
        await asyncio.sleep(LOST_CALLS * rig.settings["heartbeat_seconds"])
        assert rig.coordinator.counters.agents_lost == 0
    finally:
        rig.broker.process.send_signal(signal.SIGCONT)
    await until(lambda: not any(rig.stored(site_id).fallback for site_id in rig.sites))
    assert (await redispatched(rig)).revision == 0


async def test_a_redispatch_that_nobody_could_serve_is_tried_again(rig, committed):
    others = [site_id for site_id in rig.sites if site_id != committed]
    failed = set()

    def failing_once(site_id):
        def outgoing(message):
            if isinstance(message, messages.Answer) and site_id not in failed:
                failed.add(site_id)
                return b"{}"
            return message

        return outgoing

    for site_id in others:
        rig.intercept(site_id, outgoing=failing_once(site_id))
    await rig.stop_agent(committed)

    await rig.result("up", lambda result: result.status == "partial")
    await rig.result("up", lambda result: result.revision and result.status == "fulfilled")
