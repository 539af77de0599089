"""Heat in the live loops, against simulated plants."""

import numpy as np
import pytest

from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.state.telemetry import Forecasts, Measurements
from tertia_shared.core.errors import InputError
from tests.support.delivery import load, minute, playing, request_at, small_site
from tests.support.heat import house, tank
from tests.support.sites import battery, prices, site_of


async def test_a_temperature_plans_again_once_it_has_drifted_and_so_does_the_weather(broker, tmp_path):
    home = with_baseline(site_of(house(name="rooms"), battery(), id="a", slots=6, tariff=prices(0.2)))
    async with playing(broker, tmp_path, [home]) as play:
        gateway = play.gateway("a")

        async def planned_kw():
            return [slot.devices_kw["rooms"] for slot in (await gateway.setpoints(4)).slots]

        assert (await gateway.measure(Measurements(temperature_c={"rooms": 19.9}))).revision == 0
        for body, cause in [
            ({"temperature_c": {"rooms": 68}}, "temperature_c.rooms: 68 .* is it in °C"),
            ({"temperature_c": {"battery": 5}}, "no device with a temperature is called 'battery'"),
            ({"energy_kwh": {"rooms": 20}}, "no battery or charger is called 'rooms'"),
        ]:
            with pytest.raises(InputError, match=cause):
                await gateway.measure(Measurements(**body))
        with pytest.raises(ValueError, match="is it in °C"):
            Forecasts(start=minute(0), outside_c=[275.0])

        await gateway.forecast(Forecasts(start=minute(120), outside_c=[-7.0, None]))
        assert await planned_kw() == pytest.approx([1.25, 3, 0, 1.25], abs=0.05), "it heats ahead of the cold"
        answer = await gateway.measure(Measurements(temperature_c={"rooms": 17}))
        assert answer.revision == 2
        assert "below min_c" in answer.notes[0]
        assert (await planned_kw())[1:3] == pytest.approx([3, 3])
        assert (await gateway.setpoints(1)).live.devices_kw["rooms"] == 3


async def test_heat_corrects_a_load_that_was_not_forecast_but_never_leaves_its_band(broker, tmp_path):
    """The request fills the tank. When the load then drops out, the building takes up the error."""
    water = tank(name="water", initial_c=62, draw_litres_per_hour=10, standing_loss_w=60)
    rooms = house(name="rooms", min_kw=0.5, baseline_kw=[1.25] * 8)
    sites = [
        small_site("a", water, load(1.0, [1, 0, 0, 1, 1, 1, 1, 1]), tariff=prices([0.2] * 7 + [0.1])),
        small_site("b", rooms, tariff=prices(0.21)),
    ]
    async with playing(broker, tmp_path, sites) as play:
        result = await play.rig.serve(request_at("down", -2, 15, 45))
        assert result.status == "fulfilled"
        hottest = 0
        for end in range(1, 46):
            await play.until(end)
            hottest = max(hottest, play.plants["a"].devices["water"].celsius)
        assert np.mean(play.change_kw(15, 30)) == pytest.approx(-2, abs=0.1)
        assert 64.5 < hottest < 65.01
        assert play.plants["b"].devices["rooms"].celsius > 20.3
