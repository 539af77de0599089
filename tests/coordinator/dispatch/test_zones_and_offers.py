"""Requests from a distribution operator or a balance party."""

import numpy as np
import pytest

from tertia_shared.protocol import subjects
from tertia_shared.protocol.request import Request
from tests.support.rig import Rig

NORTH, SOUTH = ("p0001", "p0002"), ("p0003", "p0004")


@pytest.fixture
async def rig(broker, tmp_path, sites):
    zoned = [site.model_copy(update={"zone": "north" if site.id in NORTH else "south"}) for site in sites]
    async with Rig(broker, tmp_path, zoned) as running:
        yield running


def zone_kw(rig, zone, result):
    return sum(map(rig.change_kw, zone))[rig.grid.between(result.start, result.end)]


async def test_an_offer_changes_nothing_and_can_be_accepted_once_in_part_or_in_full(rig):
    offer = await rig.serve(rig.request("offer", 5000, hour=21, hours=0.25, offer_only=True))
    [offered] = offer.offered_kw
    assert (offer.status, offer.delivered_kw) == ("offered", [0])
    assert 0 < offered < 5000
    assert all(rig.stored(site_id) is None for site_id in rig.sites)

    refusals = {
        "is not part of": Request(id="more", accepts="offer", power_kw=offered + 1),
        "not part of the": Request(id="down", accepts="offer", power_kw=-1),
        "start differs": Request(id="moved", accepts="offer", power_kw=1, start=rig.time(22)),
        "there is no offer": Request(id="unknown", accepts="nothing", power_kw=1),
    }
    for reason, request in refusals.items():
        result = await rig.serve(request)
        assert result.status == "rejected"
        assert reason in result.reason

    full = await rig.serve(Request(id="full", accepts="offer", power_kw=offered))
    assert (full.status, full.start, full.request.price_eur_per_mwh) == ("fulfilled", offer.start, 60)
    assert "already accepted" in (await rig.serve(Request(id="again", accepts="offer", power_kw=1))).reason

    small = await rig.serve(rig.request("small", -20, hour=22, hours=0.25, offer_only=True))
    assert small.offered_kw == [-20]
    half = await rig.serve(Request(id="half", accepts="small", power_kw=-10))
    np.testing.assert_allclose(half.delivered_kw, -10, rtol=0.0501)
    rig.assert_books_balance()


async def test_a_request_for_a_zone_reaches_only_its_sites(rig, few_rounds):
    result = await rig.serve(rig.request("local", 15, zone="north"))

    assert result.status == "fulfilled"
    np.testing.assert_allclose(zone_kw(rig, NORTH, result), result.delivered_kw, atol=1e-3)
    addresses = [subjects.parse(each.subject) for each in rig.traffic if b'"request":"local"' in each.data]
    assert {each.recipient for each in addresses} == {*NORTH, "coordinator"}
    assert "no site is in zone" in (await rig.serve(rig.request("nowhere", 15, zone="west"))).reason


async def test_a_higher_priority_displaces_a_lower_one_which_moves_to_the_other_zone(rig, few_rounds):
    await rig.serve(rig.request("balance", 10))
    grid = await rig.serve(rig.request("congestion", -10, zone="north", priority=1))
    balance = await rig.result("balance", lambda result: result.revision)

    assert (grid.status, balance.status) == ("fulfilled", "fulfilled")
    assert [each.kind for each in balance.incidents] == ["displaced", "dispatched_again"]
    np.testing.assert_allclose(zone_kw(rig, NORTH, grid), -10, rtol=0.0501)
    np.testing.assert_allclose(zone_kw(rig, SOUTH, grid), 10, rtol=0.0501)

    against = await rig.serve(rig.request("against", 5, zone="north"))
    assert (against.status, "higher priority" in against.reason) == ("rejected", True)
    assert (await rig.serve(rig.request("elsewhere", 2))).status == "fulfilled"
    np.testing.assert_allclose(zone_kw(rig, NORTH, grid), -10, rtol=0.0501)
    rig.assert_books_balance()


async def test_rebound_stays_under_the_peak_and_clear_of_other_commitments(rig):
    earlier = await rig.serve(rig.request("earlier", 10, hour=23.75, hours=0.25, issued_at=rig.time(21)))
    before = np.array(rig.coordinator.views.pool().plan_kw)
    fields = {"issued_at": rig.time(21.75), "allow_rebound": True, "max_peak_kw": "planned"}
    result = await rig.serve(rig.request("rebound", 30, hour=22.5, hours=0.25, **fields))

    assert result.status == "fulfilled"
    assert (result.rebound.start, result.rebound.end) == (rig.time(22), earlier.start)
    assert np.abs(result.rebound.power_kw).max() > 1
    after, slot = np.array(rig.coordinator.views.pool().plan_kw), rig.grid.slot_at(result.start)
    around = rig.grid.between(result.rebound.start, result.rebound.end)
    aim = before + 30 * (np.arange(len(before)) == slot)
    assert (
        np.abs(np.delete(after, slot)[around.start : around.stop - 1]).max()
        <= np.abs(aim[around]).max() + 0.01
    )
    rig.assert_books_balance()
