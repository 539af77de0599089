"""Crashes around the decision, and rival coordinators."""

import asyncio
import shutil

import pytest

from tertia_coordinator.state.leadership import NotLeaderError
from tests.support.broker import until

pytestmark = pytest.mark.usefixtures("few_rounds")


def hold_up(owner, name):
    """Make an async method wait. Returns events: `reached`, and `go` to let it run."""
    reached, go, method = asyncio.Event(), asyncio.Event(), getattr(owner, name)

    async def held(*arguments):
        reached.set()
        await go.wait()
        return await method(*arguments)

    setattr(owner, name, held)
    return reached, go


async def until_all_prepared(rig, request):
    """Stop the coordinator just short of its decision. Returns the event that lets it go on."""
    await rig.submit(request)
    await until(lambda: any(each.state != "queued" for each in rig.coordinator.views.pending()))
    _, go = hold_up(rig.coordinator._leadership, "confirm")
    await until(lambda: all(rig.agent(site_id).plan_manager.prepared for site_id in rig.sites))
    return go


def assert_applied_once(rig, result):
    assert result.status == "fulfilled"
    assert all(each == result for each in rig.published)
    assert [(state.revision, state.prepared) for state in map(rig.stored, rig.sites)] == [(1, None)] * 4
    rig.assert_books_balance()


async def test_a_crash_before_the_decision_serves_the_request_afresh(rig):
    await until_all_prepared(rig, rig.request("up", 30))
    await rig.crash_coordinator()
    assert not any(rig.change_kw(site_id).any() for site_id in rig.sites)

    await rig.start_coordinator()
    assert_applied_once(rig, await rig.result("up"))


async def test_a_crash_after_the_decision_commits_it_even_for_agents_that_restart(rig):
    reached, _ = hold_up(rig.coordinator._two_phase, "_announce")
    await rig.submit(rig.request("up", 30))
    await reached.wait()
    [decided] = rig.coordinator.views.results()
    await rig.crash_coordinator()
    for site_id in list(rig.sites)[:2]:
        await rig.stop_agent(site_id)
        rig.start_agent(site_id)

    await rig.start_coordinator()
    assert await rig.result("up") == decided
    assert_applied_once(rig, decided)


async def test_an_agent_that_dies_between_prepare_and_commit_is_made_up_for_before_the_result(rig):
    go = await until_all_prepared(rig, rig.request("up", 30))
    promised = {
        site_id: abs(
            rig.stored(site_id).prepared.plan.export_kw(site) - rig.stored(site_id).plan.export_kw(site)
        )
        for site_id, site in rig.sites.items()
    }
    victim = max(promised, key=lambda site_id: promised[site_id].sum())
    await rig.stop_agent(victim)
    go.set()

    result = await rig.result("up")
    assert result.status == "fulfilled"
    assert victim in {each.agent for each in result.incidents}
    rig.assert_books_balance()

    rig.start_agent(victim)
    await rig.all_present()
    assert not rig.change_kw(victim).any()
    rig.assert_books_balance()


async def test_a_broker_restart_in_the_middle_loses_nothing(rig):
    await rig.submit(rig.request("up", 30))
    await until(lambda: any(each.history for each in rig.coordinator.views.pending()))
    rig.broker.kill()
    await until(lambda: rig.coordinator.not_ready() == ["the broker is away"])
    await asyncio.to_thread(rig.broker.start)

    assert (await rig.result("up")).status == "fulfilled"
    await rig.all_present()
    rig.assert_books_balance()


async def test_a_second_coordinator_is_refused(rig):
    with pytest.raises(NotLeaderError, match="another coordinator is running in this folder"):
        await rig.new_coordinator()
    shutil.copytree(rig.folder / "coordinator", rig.folder / "backup")
    result = await rig.serve(rig.request("up", 30))

    for folder in ("empty", "backup"):
        _, running = await rig.new_coordinator(folder)
        with pytest.raises(NotLeaderError, match="another coordinator leads"):
            await running
    assert not rig.coordinating.done()
    assert_applied_once(rig, result)


async def test_a_coordinator_that_was_taken_over_cannot_commit(rig):
    go = await until_all_prepared(rig, rig.request("up", 30))
    old = rig.coordinator
    rig.coordinator, _ = await rig.new_coordinator("successor", take_over=True)
    await rig.all_present()
    go.set()

    with pytest.raises(NotLeaderError, match="taken over"):
        await rig.coordinating
    assert old.views.results() == []
    await until(lambda: not any(rig.stored(site_id).prepared for site_id in rig.sites))
    assert_applied_once(rig, await rig.serve(rig.request("again", 30)))


async def test_agents_whose_fallback_began_before_the_decision_are_not_committed(rig):
    await rig.serve(rig.request("first", 20, hour=15))
    site_id = next(iter(rig.coordinator.views.activation("first").shares_kw))
    await rig.submit(rig.request("second", 5, hour=20, issued_at=rig.time(14.75)))
    await until(lambda: any(each.state != "queued" for each in rig.coordinator.views.pending()))
    _, go = hold_up(rig.coordinator._leadership, "confirm")
    await until(lambda: all(rig.agent(each).plan_manager.prepared for each in rig.sites))

    rig.intercept(site_id, incoming=lambda message: None if message.kind == "release" else message)
    await until(lambda: rig.agent(site_id).plan_manager.now == rig.time(14.75))
    rig.coordinator._ledger.clock.advance(rig.time(15))  # As a wall clock would move on.
    assert await rig.agent(site_id).plan_manager.fall_back()
    await until(lambda: rig.states()[site_id] != "present")
    go.set()

    assert site_id in {
        each.agent for each in (await rig.result("second")).incidents if each.kind == "left_out"
    }
    rig.intercept(site_id)
    await rig.all_present()
    await until(
        lambda: rig.coordinator._next_redispatch() is None and not rig.coordinator._membership.awaited
    )
    rig.assert_books_balance()


@pytest.mark.parametrize("place", ["dispatch.eligibility.job_for", "dispatch.bus_pool.BusPool.prepare"])
async def test_a_request_that_trips_the_coordinator_fails_and_the_next_is_served(rig, monkeypatch, place):
    with monkeypatch.context() as patch:
        patch.setattr(f"tertia_coordinator.{place}", lambda *_: 1 / 0)
        result = await rig.serve(rig.request("poison", 30))
    assert (result.status, "internal error" in result.reason) == ("failed", True)
    assert (await rig.serve(rig.request("next", 30))).status == "fulfilled"
