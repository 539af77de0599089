"""Agents and messages that fail before anything is decided."""

import json
import threading
from itertools import count

import pytest

from tertia_agent.scheduling.subproblem import Subproblem
from tertia_shared.protocol import messages, subjects
from tertia_shared.transport.bus import Role
from tests.support.broker import until


def left_out(result):
    return {each.agent: each.detail for each in result.incidents if each.kind == "left_out"}


def spoil(change, from_round=3):
    def outgoing(message):
        if not isinstance(message, messages.Answer) or message.round < from_round:
            return message
        document = message.model_dump()
        change(document["proposal"])
        return json.dumps(document).encode()

    return outgoing


async def test_agents_that_talk_nonsense_are_left_on_their_plan(rig):
    culprit, *_ = rig.sites
    kinds = {
        "malformed": lambda proposal: proposal.update(power_kw=[float("nan")] * 2),
        "3 values for 2 slots": lambda proposal: proposal["power_kw"].append(0.0),
        "more than 100000 kW": lambda proposal: proposal.update(power_kw=[1e9] * 2),
        "switches": lambda proposal: proposal.update(pattern=10**6),
    }
    for hour, (complaint, change) in enumerate(kinds.items(), start=10):
        await rig.all_present()
        rig.intercept(culprit, outgoing=spoil(change))
        result = await rig.serve(rig.request(f"at-{hour}", 15, hour=hour, hours=0.5))
        assert result.status == "fulfilled"
        assert complaint in left_out(result)[culprit]
    assert rig.stored(culprit) is None
    rig.assert_books_balance()


@pytest.mark.parametrize("fault", ["dies", "hangs"])
async def test_the_others_cover_for_an_agent_that_stops(rig, monkeypatch, fault):
    culprit, *_ = rig.sites
    reached, unblock, answer = threading.Event(), threading.Event(), Subproblem.answer

    def stuck(self, round, question):
        if round == 3 and self._site.id == culprit:
            reached.set()
            unblock.wait(120)
        return answer(self, round, question)

    monkeypatch.setattr(Subproblem, "answer", stuck)
    await rig.submit(rig.request("up", 30))
    await until(reached.is_set)
    assert rig.coordinator.views.progress("up").state == "negotiating"
    if fault == "dies":
        await rig.stop_agent(culprit)
    result = await rig.result("up")
    unblock.set()

    assert result.status == "fulfilled"
    assert culprit in left_out(result)
    assert not rig.change_kw(culprit).any()
    rig.assert_books_balance()


async def test_a_failure_at_prepare_runs_the_method_again_without_that_agent(rig):
    culprit, *_ = rig.sites

    def overstate(message):
        if isinstance(message, messages.Prepared):
            return message.model_copy(update={"power_kw": [value + 1 for value in message.power_kw]})
        return message

    rig.intercept(culprit, outgoing=overstate)
    result = await rig.serve(rig.request("up", 30))

    assert result.status == "fulfilled"
    assert left_out(result) == {culprit: "it prepared another profile"}
    assert (rig.stored(culprit).revision, rig.stored(culprit).prepared) == (0, None)
    rig.assert_books_balance()


async def test_lost_messages_are_made_up_for(rig):
    unlucky, *_ = rig.sites

    def losing_the_first(*kinds):
        seen = {kind: count() for kind in kinds}

        def pass_on(message):
            kind = getattr(message, "kind", None) or messages.kind_of(message)
            return None if kind in seen and next(seen[kind]) == 0 else message

        return pass_on

    rig.intercept(
        unlucky,
        incoming=losing_the_first("ask", "prepare", "commit"),
        outgoing=losing_the_first("answer", "prepared", "committed"),
    )
    result = await rig.serve(rig.request("up", 30))

    assert (result.status, result.incidents) == ("fulfilled", [])
    assert rig.stored(unlucky).revision == 1
    rig.assert_books_balance()


async def test_replaying_all_past_traffic_in_any_order_changes_nothing(rig):
    await rig.serve(rig.request("first", 30, hour=12, hours=0.5))
    await rig.serve(rig.request("second", -20, hour=12.25, hours=0.5))
    past = [each for each in rig.traffic if subjects.parse(each.subject).kind not in ("request", "result")]

    def everything():
        plans = {site_id: rig.stored(site_id) for site_id in rig.sites}
        return plans, rig.coordinator.views.pool(), rig.coordinator.views.results()

    before = everything()
    coordinator = await rig.connect(Role.COORDINATOR)
    for order in (past[::-1], past):
        for message in order:
            address = subjects.parse(message.subject)
            bus = rig.agent(address.sender)._bus if address.role == Role.AGENT else coordinator
            await bus.publish(*message)
    calls = sum(each.kind == "roll_call" for each in rig.traffic + 2 * past)
    await until(lambda: sum(each.kind == "roll_call" for each in rig.traffic) >= calls + 3)
    await rig.all_present()

    assert everything() == before
    assert (await rig.serve(rig.request("third", 10, hour=14, hours=0.25))).status == "fulfilled"
    rig.assert_books_balance()
