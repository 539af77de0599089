"""Vehicles that come and go, and limits at the meter, as a site's controller posts them."""

from types import SimpleNamespace

import pytest

from tertia_agent.runtime.gateway.mqtt.quantities import KINDS, Kind
from tertia_agent.runtime.gateway.site_gateway import SiteGateway
from tertia_agent.state.telemetry import Forecasts, Measurements
from tertia_agent.state.workers import Workers
from tertia_lab.plant import Fault, Plant, parse_fault
from tertia_shared.core.errors import InputError
from tests.agent.state.test_plan_manager import LOAD, Home
from tests.support.delivery import SLOTS, genset, minute, playing, request_at, small_site
from tests.support.sites import at, prices, window

CAR = {"type": "ev_charger", "name": "car", "arrival": "08:00", "departure": "16:00", "energy_kwh": 8}
CAR |= {"max_charge_kw": 4, "efficiency": 1}
FALLING = prices([0.5 - 0.01 * hour for hour in range(24)])


class Controlled(Home):
    """A home behind its gateway, with no pool."""

    def start(self, *devices, **fields):
        plans = super().start(*devices, tariff=FALLING, **fields)
        agent = SimpleNamespace(plan_manager=plans, joined=False, replan=self.post, replan_if_idle=self.post)
        self.gateway = SiteGateway(agent)

    async def measure(self, hour, **body):
        await self.go_to(hour)
        return await self.gateway.measure(Measurements.model_validate(body))

    def live(self, device):
        return self.gateway.setpoints_now(1).live.devices_kw[device]

    def charging(self, start=0, end=24):
        return {start + hour: round(kw, 6) for hour, kw in enumerate(self.kw("car", start, end)) if kw > 1e-6}


@pytest.fixture
async def home(tmp_path):
    workers = Workers(1, "test")
    home = Controlled(tmp_path, workers)
    home.start(CAR, LOAD)
    assert home.charging() == {14: 4, 15: 4}
    yield home
    workers.close()


async def test_a_car_that_leaves_early_leaves_the_plan_and_its_share_falls_short(home):
    await home.go_to(9)
    await home.commit(window(12, 15, free_from=10), [-2, -2, 4])
    answer = await home.measure(12.5, connected={"car": False}, energy_kwh={"car": 1})
    assert home.charging() == {12: 2}
    assert home.live("car") == 0
    assert [(each.start, each.power_kw) for each in answer.shortfalls] == [(at(13), -2)]
    assert answer.notes == []
    home.start()
    assert (await home.measure(13.5, connected={"car": False})).revision == answer.revision
    await home.go_to(23, roll_over=True)
    assert home.charging(13, 48) == {38: 4, 39: 4}


async def test_a_car_that_does_not_come_is_dropped_and_planned_again_when_it_does(home):
    assert (await home.measure(1, connected={"car": False})).revision == 0
    await home.measure(8.5, power_kw={"load": 1})
    assert home.charging() == {}
    answer = await home.measure(14.5, connected={"car": True}, energy_kwh={"car": 0})
    assert home.charging() == {15: 4}
    assert "4 kWh short of energy_kwh (8)" in answer.notes[0]
    assert (await home.measure(14.6, connected={"car": True})).revision == answer.revision


async def test_a_new_departure_and_energy_count_for_one_visit(home):
    await home.measure(2, departure={"car": at(12)})
    assert home.charging() == {10: 4, 11: 4}
    await home.measure(10.5, energy_due_kwh={"car": 1})
    assert home.charging() == {10: 4}
    await home.measure(11.5, departure={"car": at(27)}, energy_due_kwh={"car": 10})
    await home.go_to(17, roll_over=True)
    assert home.charging(10, 48) == {10: 4, 22: 2, 23: 4, 38: 4, 39: 4}


async def test_an_early_car_is_planned_and_one_that_stays_on_is_not(home):
    await home.measure(1.5, connected={"car": True}, departure={"car": at(5)}, energy_due_kwh={"car": 3})
    assert home.charging() == {4: 3, 14: 4, 15: 4}
    await home.measure(5.5, connected={"car": False})
    revision = (await home.measure(6.5, connected={"car": True}, energy_due_kwh={"car": 36})).revision
    assert home.charging(5) == dict.fromkeys(range(7, 16), 4)
    assert (await home.measure(16.5, connected={"car": True}, energy_kwh={"car": 36})).revision == revision
    home.start()
    assert (await home.measure(17, connected={"car": True})).revision == revision


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"connected": {"cat": True}}, "did you mean"),
        ({"connected": {"load": True}}, "no charger is called"),
        ({"departure": {"car": at(8)}}, "not in the future"),
        ({"departure": {"car": at(9000)}}, "more than 31 days"),
        ({"energy_due_kwh": {"car": 8000}}, "is it in kWh"),
    ],
)
async def test_a_wrong_post_changes_nothing(home, body, cause):
    with pytest.raises(InputError, match=cause):
        await home.measure(9, **body)
    assert home.plans.state.revision == 0


async def test_a_simulated_car_says_when_it_is_away(home):
    plant = Plant(home.plans.site, at(7), delay_seconds=0)
    plant.fail(parse_fault("away,from=09:00,until=10:00"))
    seen = []
    for hour in (7.5, 8.5, 9.5, 10.5):
        plant.advance(at(hour))
        (body,) = plant.readings()
        del body["export_kw"]
        await home.measure(hour, **body)
        seen.append((body["connected"]["car"], sum(home.charging(11).values())))
    assert seen == [(False, 8), (True, 6), (False, 0), (True, 6)]
    assert KINDS["connected"] == Kind(by_device=True, is_flag=True)


async def test_a_posted_limit_holds_at_once_over_a_restart_and_until_it_is_lifted(home):
    home.start({"type": "solar", "forecast_kw": 6, "curtailable": True}, LOAD, max_export_kw=4.5)
    await home.go_to(10.5)
    await home.gateway.forecast(Forecasts(start=at(10), max_export_kw=[0, 2, None, 9]))
    await home.gateway.forecast(Forecasts(start=at(30), max_export_kw=[1]))
    home.start()
    assert home.live("solar") == pytest.approx(1)
    assert home.kw("solar", 11, 15) == pytest.approx([3, 5.5, 5.5, 5.5])
    await home.gateway.forecast(Forecasts(start=at(11), max_export_kw=[1000]))
    assert home.kw("solar", 11, 12) == pytest.approx([5.5])
    await home.go_to(23, roll_over=True)
    assert home.kw("solar", 29, 32) == pytest.approx([5.5, 2, 5.5])


async def test_a_posted_limit_on_import_moves_the_car(home):
    await home.go_to(9)
    await home.gateway.forecast(Forecasts(start=at(15), max_import_kw=[2]))
    assert home.charging() == {13: 3, 14: 4, 15: 1}


async def test_the_pool_covers_for_a_car_that_leaves_during_a_request(broker, tmp_path):
    car = CAR | {"arrival": "00:00", "energy_kwh": 0, "room_kwh": 30, "baseline_kw": [0] * SLOTS}
    sites = [small_site("home", car, tariff=prices(-0.5)), small_site("works", genset())]
    async with playing(broker, tmp_path, sites) as play:
        play.plants["home"].fail(Fault("away", start=minute(20)))
        await play.rig.serve(request_at("down", -4, 15, 45))
        assert play.rig.coordinator.views.activation("down").shares_kw["home"] == pytest.approx([-4, -4])
        await play.until(45)
        result = play.rig.coordinator.views.activation("down")
    assert (result.status, result.shares_kw["works"]) == ("fulfilled", pytest.approx([0, -4], abs=0.01))
    assert play.change_kw(15, 45).reshape(2, 15).mean(axis=1) == pytest.approx([-4, -4], abs=0.05)
