import json
from datetime import datetime, timedelta
from typing import get_args

import numpy as np
import pytest

from tertia_agent.devices import AnyDevice
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.site.schema import Site
from tertia_agent.state.telemetry import Measurements
from tertia_lab import examples
from tertia_lab.plant import Fault, Plant, assign_faults, parse_fault
from tertia_lab.plant.physics import MODELS
from tertia_shared.core.errors import InputError

START, MINUTE = datetime.fromisoformat("2021-03-27T00:00:00+01:00"), timedelta(minutes=1)
LOAD = {"type": "load", "forecast_kw": 1}
BATTERY = {"type": "battery", "max_kwh": 10, "initial_kwh": 5, "max_charge_kw": 4, "max_discharge_kw": 4}


def document(*devices, id="a"):
    return {"id": id, "timezone": "Europe/Berlin", "start": START.isoformat(), "devices": list(devices)}


def plant_of(*devices, id="a", at=START, delay_seconds=0, **options):
    return Plant(Site.model_validate(document(*devices, id=id)), at, delay_seconds=delay_seconds, **options)


def run(plant, minutes, **devices_kw):
    """The export in each minute."""
    plant.follow(devices_kw, plant.time + minutes * MINUTE)
    return [plant.advance(plant.time + MINUTE) for _ in range(minutes)]


def readings(plant, minutes):
    """By the minute in which they were sent."""
    sent = {}
    for minute in range(1, minutes + 1):
        run(plant, 1, battery=2)
        if bodies := plant.readings():
            sent[minute] = bodies
    return sent


def test_every_type_of_device_has_a_model():
    classes = get_args(get_args(AnyDevice)[0])
    assert set(MODELS) == {
        name for each in classes for name in get_args(each.model_fields["type"].annotation)
    }


@pytest.mark.parametrize("kind", ["mixed", "onoff", "homes", "street"])
def test_a_plant_whose_forecasts_come_true_meters_the_plan(kind):
    for index in range(3):
        fields = examples.site_document(kind, 1, "a", index)
        for device in fields["devices"]:
            device.pop("actual_kw", None)
        site = with_baseline(Site.model_validate(fields))
        plant = Plant(site)
        for slot, end in enumerate(site.grid.edges[1:]):
            plant.follow_plan({each.name: each.baseline_kw[slot] for each in site.devices}, end)
            planned_kw = sum(each.export_sign * each.baseline_kw[slot] for each in site.devices)
            assert plant.advance(end) == pytest.approx(planned_kw, abs=0.02), (index, slot)
            assert Measurements.model_validate(plant.readings()[0]).time == end


def test_a_setpoint_acts_after_the_delay_and_until_it_expires():
    plant = plant_of(LOAD, BATTERY, delay_seconds=15)
    plant.follow({"battery": 3, "load": None}, START + 2.5 * MINUTE)
    assert [plant.advance(START + n * MINUTE) for n in range(1, 5)] == pytest.approx([1.5, 2, 1, 0])


def test_a_battery_keeps_its_limits_and_loses_energy_both_ways():
    plant = plant_of(BATTERY | {"min_kwh": 1, "charge_efficiency": 0.8, "discharge_efficiency": 0.9})
    emptying = run(plant, 90, battery=100)
    assert max(emptying) == pytest.approx(4)
    assert sum(emptying) / 60 == pytest.approx(4 * 0.9)
    assert plant.readings()[0]["energy_kwh"] == {"battery": pytest.approx(1)}
    assert sum(run(plant, 200, battery=-100)) / 60 == pytest.approx(-9 / 0.8)


def test_a_car_comes_and_goes_each_day_by_the_local_clock():
    car = {"type": "ev_charger", "name": "car", "energy_kwh": 3, "min_charge_kw": 1.4, "max_charge_kw": 6}
    times = {"arrival": "2021-03-27T22:00:00+01:00", "departure": "2021-03-28T07:00:00+02:00"}
    plant = plant_of(car | times | {"efficiency": 1}, at=datetime.fromisoformat("2021-03-28T21:58:00+02:00"))
    assert run(plant, 1, car=5) == [0]
    assert "energy_kwh" not in plant.readings()[0]
    assert run(plant, 2, car=5) + run(plant, 1, car=1) == pytest.approx([0, -5, 0])
    for day in (29, 30):
        plant.advance(datetime.fromisoformat(f"2021-03-{day}T06:59:00+02:00"))
        assert plant.readings()[0]["energy_kwh"] == {"car": pytest.approx(3)}
        plant.advance(plant.time + MINUTE)
        assert "energy_kwh" not in plant.readings()[0]
    assert plant.exported_kwh == pytest.approx(-6)


def test_a_generator_ramps_and_keeps_its_least_times():
    limits = {"min_kw": 10, "max_kw": 30, "min_up_minutes": 5, "min_down_minutes": 2, "ramp_kw_per_hour": 600}
    plant = plant_of({"type": "generator", "initial_kw": 0} | limits)
    assert run(plant, 3, generator=99) == pytest.approx([15, 25, 30])
    assert run(plant, 3, generator=0) == pytest.approx([25, 15, 0])
    assert run(plant, 2, generator=10) == pytest.approx([0, 10])


def test_loads_keep_their_levels_and_a_batch_runs_once_to_its_end():
    plant = plant_of({"type": "programmable_load", "name": "pump", "max_kw": 9, "levels": 3, "energy_kwh": 0})
    assert [run(plant, 1, pump=kw)[0] for kw in (1, 4, 50)] == pytest.approx([0, -3, -9])
    plant = plant_of({"type": "shiftable_load", "name": "oven", "run_kw": [2, 5]})
    export = run(plant, 3, oven=0) + run(plant, 1, oven=2) + run(plant, 20, oven=0) + run(plant, 20, oven=5)
    assert export == pytest.approx([0] * 3 + [-2] * 15 + [-5] * 15 + [0] * 11)


@pytest.mark.parametrize(("curtailable", "expected"), [(True, [3, 1, 3]), (False, [3, 3, 3])])
def test_a_setpoint_only_limits_solar(curtailable, expected):
    plant = plant_of({"type": "solar", "forecast_kw": 5, "actual_kw": 3, "curtailable": curtailable})
    assert [run(plant, 1, solar=kw)[0] for kw in (None, 1, 4)] == pytest.approx(expected)


@pytest.mark.parametrize("steps", [1, 7, 96, 1440, 5000])
def test_a_list_of_any_length_keeps_its_energy_and_shows_nothing_early(steps):
    actual = np.random.default_rng(steps).uniform(0, 5, steps)
    export = run(plant_of(LOAD | {"actual_kw": actual.tolist()}), 1440)
    assert np.mean(export) == pytest.approx(-actual.mean())
    later = np.where(np.arange(steps) >= steps / 2, 50, actual)
    assert run(plant_of(LOAD | {"actual_kw": later.tolist()}), 720) == export[:720]


def test_a_list_repeats_by_the_local_clock():
    noon = datetime.fromisoformat("2021-03-29T12:00:00+02:00")
    assert run(plant_of(LOAD | {"actual_kw": list(range(1440))}, at=noon), 2) == pytest.approx([-720, -721])


def test_the_forecasts_file_fills_the_gaps_of_the_actual_one_on_later_days_too(tmp_path, caplog):
    def write(name, step, values):
        rows = [f"{(START + n * step).isoformat()},{value}" for n, value in enumerate(values)]
        (tmp_path / name).write_text("\n".join(["time,power (kW)", *rows]))

    write("forecast.csv", 60 * MINUTE, range(1, 31))
    write("actual.csv", MINUTE / 2, [2, 4, 6, 8])
    load = {"type": "load", "forecast_kw": "forecast.csv", "actual_kw": "actual.csv"}
    (tmp_path / "a.json").write_text(json.dumps(document(load)))
    plant = Plant.from_file(tmp_path / "a.json")
    assert run(plant, 3) == pytest.approx([-3, -7, -1])
    assert "the forecast fills its gaps" in caplog.text
    plant.restart(START + 1799 * MINUTE)
    assert run(plant, 1) == pytest.approx([-30])
    with pytest.raises(InputError, match=r"devices\[load\]: neither actual_kw nor forecast_kw has a value"):
        run(plant, 1)


def test_a_restart_keeps_the_stored_energy():
    first, second = plant_of(BATTERY), plant_of(BATTERY)
    run(first, 60, battery=4)
    second.restart(first.time, json.loads(json.dumps(first.state())))
    assert run(second, 30, battery=4) == pytest.approx(run(first, 30, battery=4))


@pytest.mark.parametrize(
    ("kind", "expected"), [("deaf", [2, 0, 0, 2]), ("tripped", [2, -1, -1, 2])], ids=["deaf", "tripped"]
)
def test_a_device_fails_for_a_time(kind, expected):
    plant = plant_of(LOAD, BATTERY)
    plant.fail(parse_fault(f"{kind}, device=battery, from=0:01, until=2021-03-27T00:03"))
    assert run(plant, 4, battery=3) == pytest.approx(expected)


def test_readings_fail_while_the_meter_counts_on():
    def sent(text, seed=0):
        plant = plant_of(LOAD, BATTERY, seed=seed)
        plant.fail(parse_fault(text))
        found = readings(plant, 30)
        assert plant.exported_kwh == pytest.approx(0.5)
        return found

    sound = readings(plant_of(LOAD, BATTERY), 30)
    assert list(sent("silent,from=00:03,until=00:29")) == [1, 2, 29, 30]
    assert sent("late,seconds=180") == {minute + 3: sound[minute] for minute in range(1, 28)}
    assert sent("sparse") == {15: sound[15], 30: sound[30]}
    assert sent("meter-only")[1] == [{"time": sound[1][0]["time"], "export_kw": 1}]
    noisy = sent("noisy,kw=0.5")
    assert noisy == sent("noisy,kw=0.5") != sent("noisy,kw=0.5", seed=1)
    assert 0.3 < np.std([bodies[0]["export_kw"] for bodies in noisy.values()]) < 0.7


def test_a_fault_goes_to_its_share_of_the_sites_that_have_the_device():
    plants = [plant_of(LOAD, *[BATTERY] * (n % 2), id=f"p{n}") for n in range(20)]
    assign_faults(plants, [Fault("tripped", device="battery", share=0.2)])
    assert [round(run(plant, 1, battery=3)[0]) for plant in plants].count(2) == 8
    with pytest.raises(InputError, match=r"no site has a device called 'batery'.*'battery'"):
        assign_faults(plants, [Fault("deaf", device="batery")])
    with pytest.raises(InputError, match="no site is called 'q1'"):
        assign_faults(plants, [Fault("silent", site="q1")])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("daef", "did you mean 'deaf'"),
        ("silent,device=pv", "one of site, share, from, until as its name"),
        ("deaf,share=20", "share: should be a number above 0 and at most 1"),
        ("noisy,kw=nan", "kw: should be a number"),
        ("deaf,from=soon", "from: should be a time like 19:05"),
    ],
)
def test_a_bad_fault_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_fault(text)
