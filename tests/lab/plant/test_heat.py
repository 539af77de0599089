"""The plants' heat, which has its own equations, against the plans."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.scheduling.load_site import load_site
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_lab import examples
from tertia_lab.examples.street import WINTER_DAY, Street
from tertia_lab.plant import Plant
from tests.support.command import write_json
from tests.support.heat import chp, freezer, house, tank
from tests.support.sites import START, at, site_of

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.mark.parametrize(
    "file", ["cold-store/cold-store.yaml", "factory/factory.yaml", "home-with-heat/home.yaml"]
)
def test_a_plant_that_follows_an_examples_plan_has_its_temperatures(file):
    site, plant = load_site(EXAMPLES / file), Plant.from_file(EXAMPLES / file)
    plan, stores = Plan.baseline(site), [each for each in site.devices if hasattr(each, "min_c")]
    exports, seen = [], []
    for slot, end in enumerate(plan.grid.edges[1:]):
        plant.follow_plan({name: kw[slot] for name, kw in plan.devices.items()}, end)
        exports.append(plant.advance(end))
        readings = plant.readings()[0]["temperature_c"]
        seen.append([readings[each.name] for each in stores])
    assert site.notes() == []
    assert exports == pytest.approx(plan.export_kw(site), abs=1e-3)
    for store, celsius in zip(stores, np.transpose(seen), strict=True):
        assert np.ptp(celsius) > 1
        assert celsius == pytest.approx(
            store.temperatures_c(plan.grid, plan.power_kw(store.name))[1], abs=0.01
        )


@pytest.mark.parametrize("setpoint_kw", [None, 0, 99])
@pytest.mark.parametrize(
    "device", [house(min_kw=1.5, min_up_minutes=20), tank(draw_litres_per_hour=20), freezer(), chp()]
)
def test_a_thermostat_holds_the_band_alone_and_overrules_a_setpoint_far_outside_it(device, setpoint_kw):
    plant, name = Plant(site_of(device)), device["type"]
    plant.follow({name: setpoint_kw}, at(24))
    plant.advance(at(12))
    margin = 0 if setpoint_kw is None else 2.5
    assert device["min_c"] - margin < plant.devices[name].celsius < device["max_c"] + margin


def test_the_weather_comes_from_its_file_on_later_days_and_from_what_really_happens(tmp_path):
    rows = [f"{(START + timedelta(hours=hour)).isoformat()},{-7 * (hour >= 24)}" for hour in range(48)]
    (tmp_path / "air.csv").write_text("\n".join(["time,air (°C)", *rows]), encoding="utf-8")
    for fields, kw in [({}, 0.2 * 28.5 / (4 * 28 / 42)), ({"actual_outside_c": 7}, 0.2 * 14.5 / 4)]:
        device = house(outside_c="air.csv", initial_c=21.5, **fields)
        plant = Plant.from_file(write_json(tmp_path / "a.json", {"devices": [device]}), at(30))
        assert plant.advance(at(31)) == pytest.approx(-kw)


def test_a_winter_street_adds_heat_to_the_same_homes():
    plain, winter = (
        list(examples.pool_documents("street", 6, 0, Street(WINTER_DAY, heat=h))) for h in (0, 1)
    )
    for old, new in zip(plain, winter, strict=True):
        assert new["devices"][: len(old["devices"])] == old["devices"]
    home = next(each for each in winter if {"heating", "water"} <= {d["name"] for d in each["devices"]})
    site = with_baseline(Site.model_validate(home))
    assert site.notes() == []
    assert 10 < sum(Plan.baseline(site).devices["heating"]) / 4 < 50
