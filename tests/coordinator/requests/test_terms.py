"""The terms of a request, in cases worked out by hand."""

import json

import numpy as np
import pytest

from tertia.runner.engines.central import CentralEngine
from tertia_coordinator.requests import admission, terms
from tertia_coordinator.requests.admission import RejectedError
from tertia_coordinator.settings import CoordinatorSettings
from tertia_shared.market.orders import read_order
from tertia_shared.protocol.request import Request, Terms
from tests.support.market import SLOTS, at, generator, order_xml, site, site_document
from tests.support.rig import Rig

BATTERY = {
    "type": "battery",
    "max_kwh": 100,
    "initial_kwh": 50,
    "min_final_kwh": 50,
    "max_charge_kw": 100,
    "max_discharge_kw": 100,
    "charge_efficiency": 1,
    "discharge_efficiency": 1,
    "baseline_kw": [0] * SLOTS,
}
"""It must end as full as it began, so it can deliver nothing without rebound."""
TRADERS = {"cheap": generator(100, 0, 0.1), "dear": generator(100, 50, 0.3)}
"""Left free, the cheap one takes over the dear one's 50 kW."""


def request(id, power_kw, start=60, end=75, **fields):
    return Request(id=id, power_kw=power_kw, issued_at=at(1), start=at(start), end=at(end), **fields)


def order(*series, id="order", method=None, **own):
    asked = read_order(order_xml(*series, id=id, created=1)).request()
    return asked.model_copy(update={"method": method, "order_terms": Terms(**own) if own else None})


def pool_of(devices):
    return [site(name, device) for name, device in devices.items()]


def central(folder, devices):
    for name, device in devices.items():
        (folder / f"{name}.json").write_text(json.dumps(site_document(name, device)))
    return CentralEngine(folder, 60, lambda text: None, CoordinatorSettings().terms())


def forget_limits(message):
    """What an agent of the first release sees."""
    body = json.loads(message.data)
    body.get("window", {}).pop("limits", None)
    return message._replace(data=json.dumps(body).encode())


def test_an_order_takes_its_own_terms_and_then_those_of_the_pool_that_its_method_serves():
    pool_terms = CoordinatorSettings(allow_rebound=True).terms()

    def taken(**fields):
        filled = terms.of_order(order(("a", 1, 60, 75), **fields), pool_terms)
        return filled.allow_rebound, filled.one_way, filled.aim, filled.ramp_minutes

    assert taken(method="pricing") == (True, False, "centre", 10)
    assert taken(allow_rebound=False, one_way=True, ramp_minutes=0) == (False, True, "centre", 0)
    assert taken(method="flexibility") == (False, False, "centre", 10)
    assert taken(method="tightening") == (False, False, "cheapest", 10)
    assert taken(method="tightening", aim="centre")[2] == "centre"


def test_tightening_rejects_the_centre():
    with pytest.raises(RejectedError, match=r"tightening .* cannot aim at the centre"):
        admission.admit(request("up", 10, aim="centre"), site("a", BATTERY).grid, at(0), "tightening")


async def test_each_method_keeps_one_way(broker, tmp_path):
    async with Rig(broker, tmp_path, pool_of(TRADERS)) as rig:
        await rig.serve(request("free", 20, 15, 30, aim="centre"))
        assert [rig.change_kw(name)[1] for name in TRADERS] == pytest.approx([70, -50], abs=0.01)
        for slot, method in enumerate(("pricing", "admm", "flexibility"), 1):
            window = 30 * slot, 30 * slot + 30
            result = await rig.serve(
                request(method, [20, -10], *window, aim="centre", one_way=True, method=method)
            )
            assert (result.status, result.incidents) == ("fulfilled", [])
            changes = np.array([rig.change_kw(name)[2 * slot :][:2] for name in TRADERS])
            np.testing.assert_allclose(changes, [[20, 0], [0, -10]], atol=0.05)
        result = await rig.serve(order(("a", 0.1, 180, 195), method="tightening", one_way=True))
        assert (result.status, result.request.aim) == ("fulfilled", "cheapest")
        assert [rig.change_kw(name)[12] for name in TRADERS] == pytest.approx([100, 0], abs=0.01)


async def test_an_older_agent_keeps_one_way_by_the_corridor(broker, tmp_path):
    async with Rig(broker, tmp_path, pool_of(TRADERS)) as rig:
        rig.intercept("dear", incoming=forget_limits)
        result = await rig.serve(request("up", 120, aim="centre", one_way=True))
        assert (result.status, result.incidents) == ("fulfilled", [])
        await rig.serve(request("less", 20, 90, 105, aim="centre", one_way=True))
        assert rig.change_kw("dear")[[4, 6]] == pytest.approx([20, 0], abs=0.01)


@pytest.mark.parametrize("kind", ["Answer", "Prepared"])
async def test_an_agent_that_goes_against_the_request_is_left_out(broker, tmp_path, kind):
    def against(said):
        if type(said).__name__ != kind:
            return said
        if kind == "Prepared":  # Too little to count as another profile.
            return said.model_copy(update={"power_kw": [-0.001]})
        return said.model_copy(update={"proposal": said.proposal.model_copy(update={"power_kw": [-50.0]})})

    async with Rig(broker, tmp_path, pool_of(TRADERS)) as rig:
        rig.intercept("dear", outgoing=against)
        result = await rig.serve(request("up", 20, one_way=True))
        [incident] = result.incidents
        assert (result.status, incident.kind, incident.agent) == ("fulfilled", "left_out", "dear")
        assert "against the request" in incident.detail
        assert not rig.change_kw("dear").any()


async def test_under_one_way_a_site_may_give_back_a_share_that_the_request_takes_over(broker, tmp_path):
    async with Rig(broker, tmp_path, pool_of(TRADERS)) as rig:
        await rig.serve(request("low", 80, aim="centre", one_way=True))
        high = await rig.serve(request("high", 30, aim="centre", one_way=True, priority=1))
        assert high.delivered_kw == pytest.approx([30], abs=0.01)
        low = await rig.result("low", lambda result: result.revision)
        assert low.delivered_kw == pytest.approx([80], abs=0.01)
        assert [rig.change_kw(name)[4] for name in TRADERS] == pytest.approx([100, 10], abs=0.01)


async def test_an_acceptance_takes_the_terms_of_its_offer(broker, tmp_path):
    async with Rig(broker, tmp_path, pool_of(TRADERS)) as rig:
        await rig.serve(request("offer", 40, offer_only=True, aim="centre", one_way=True, ramp_minutes=4))
        result = await rig.serve(Request(id="half", accepts="offer", power_kw=20))
        assert result.request.ramp_minutes == 4
        assert [rig.change_kw(name)[4] for name in TRADERS] == pytest.approx([20, 0], abs=0.01)
        refused = await rig.serve(request("json", 1, order_terms=Terms(one_way=True)))
        assert (refused.status, "only an activation order" in refused.reason) == ("rejected", True)


async def test_redispatch_returns_to_the_centre_from_inside_the_band_and_clear_of_the_ramps(broker, tmp_path):
    devices = {"small": generator(2, 0, -0.1), "battery": BATTERY}
    async with Rig(broker, tmp_path, pool_of(devices)) as rig:
        held = {"aim": "centre", "allow_rebound": True, "ramp_minutes": 10, "one_way": True}
        await rig.serve(request("up", 60, **held))
        assert rig.change_kw("small")[4] == pytest.approx(2, abs=0.01)
        await rig.stop_agent("small")
        amended = await rig.result("up", lambda result: result.revision)
        assert amended.delivered_kw == pytest.approx([60], abs=0.01)
        assert rig.change_kw("battery")[3:6] == pytest.approx([0, 60, 0], abs=0.01)


@pytest.mark.parametrize("method", ["pricing", "central"])
async def test_a_direct_order_rebounds_after_its_ramp_and_before_that_of_another(broker, tmp_path, method):
    later = order(("a", 0.01, 150, 165), ("b", -0.01, 165, 180), id="later", method=method)
    refused = order(("a", 0.08, 69, 90), id="refused", method=method)
    direct = order(("a", 0.08, 69, 90), ("b", 5, 69, 90), method=method, allow_rebound=True)
    if method == "central":
        results = list(map(central(tmp_path, {"battery": BATTERY}).serve, (refused, later, direct)))
    else:
        async with Rig(broker, tmp_path, [site("battery", BATTERY)]) as rig:
            results = [await rig.serve(each) for each in (refused, later, direct)]
    assert results[0].reason == "the pool can hold 0 MW of the 0.08 MW ordered"
    result = results[2]
    assert [bid.status for bid in result.bids] == ["activated", "unavailable"]
    assert result.delivered_kw == pytest.approx([80, 80], abs=0.01)
    # The order's own ramp reaches into the slot from 90, and that of the later one into the slot from 135.
    assert (result.rebound.start, result.rebound.end) == (at(69), at(135))
    assert result.rebound.power_kw[:3] == [0, 0, 0]
    assert sum(result.rebound.power_kw) / 4 == pytest.approx(-80 * 21 / 60, abs=0.01)


def test_central_keeps_one_way_and_never_holds_minus_zero(tmp_path):
    engine = central(tmp_path, TRADERS)
    engine.serve(request("up", 20, aim="centre", one_way=True, method="central"))
    assert [plan.devices["generator"][4] for plan in engine.plans().values()] == pytest.approx([20, 50])
    engine.serve(request("all", -50, 90, 105, tolerance=0, method="central"))
    assert "holds 0.0% of" in engine.serve(request("more", -10, 90, 105, method="central")).reason
