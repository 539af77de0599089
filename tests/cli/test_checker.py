"""The tests' own checker, on schedules written by hand: it passes good ones, and names what spoils one."""

import subprocess
import sys

import pytest

from tests.support import checker
from tests.support.command import at, write_json

GENERATOR = {"min_kw": 10, "max_kw": 50, "min_up_minutes": 30, "min_down_minutes": 30}
BATTERY = {"min_kwh": 1, "max_kwh": 8, "initial_kwh": 5, "min_final_kwh": 4}
BATTERY |= {"max_charge_kw": 10, "max_discharge_kw": 8, "charge_efficiency": 0.8, "discharge_efficiency": 0.5}
LOAD = {"max_kw": 8, "levels": 2, "flexible_from": at("00:30"), "flexible_until": at("01:45")}
BATCH = {"earliest_start": at("00:30"), "latest_start": at("01:15")}
DEVICES = {
    "generator": GENERATOR | {"cost_eur_per_kwh": 0.2, "baseline_kw": [20] * 8},
    "battery": BATTERY | {"swing_cost_eur_per_kw": 0.1, "baseline_kw": [0] * 8},
    "programmable_load": LOAD | {"deviation_cost_eur_per_kwh": 3, "baseline_kw": [4] * 8},
    "shiftable_load": BATCH | {"shift_cost_eur_per_hour": 2, "baseline_kw": [0, 0, 3, 1, 0, 0, 0, 0]},
}
REQUEST = {"id": "up", "issued_at": at("00:20"), "start": at("00:30"), "end": at("01:00")}
REQUEST |= {"power_kw": 20, "tolerance": 0.05, "price_eur_per_mwh": [100, 200]}
GOOD = {
    "generator": [20, 20, 29, 38, 29, 23, 21, 20],
    "battery": [0, 0, 4, 0, -5, 0, 0, 0],
    "programmable_load": [4, 4, 0, 4, 8, 4, 4, 4],
    "shiftable_load": [0, 0, 0, 0, 0, 3, 1, 0],
}


def write_case(folder, schedules=None, result=None, **generator):
    devices = [{"type": name, "name": name} | fields for name, fields in DEVICES.items()]
    devices[0] |= generator
    site = {"id": "a", "start": at("00:00"), "slot_minutes": 15, "devices": devices}
    write_json(folder / "pool/a.json", site)
    write_json(folder / "up/schedules/a.json", {"devices": GOOD | (schedules or {})})
    write_json(folder / "up/result.json", {"status": "fulfilled", "delivered_kw": [20, 19]} | (result or {}))
    return folder / "pool", folder, [REQUEST]


def test_good_schedules_pass_at_the_cost_worked_out_by_hand(tmp_path):
    [report] = checker.check_dispatch(*write_case(tmp_path))
    fuel, swing, deviation, shift, earned = 0.2 * 40, 0.1 * 18, 3 * 2, 2 * 0.75, 0.1 * 5 + 0.2 * 4.75
    assert report.cost_eur == pytest.approx(fuel + swing + deviation + shift - earned)
    assert report.delivered_kw == pytest.approx([20, 19])


@pytest.mark.parametrize(
    ("device", "changes", "fault"),
    [
        ("generator", {3: 50.01}, "a: generator: power limit in slot 3"),
        ("generator", {3: 9.99}, "a: generator: power limit in slot 3"),
        ("generator", {3: 0}, "a: generator: minimum down time in slot 4"),
        ("generator", {2: 0, 3: 0, 5: 0, 6: 0}, "a: generator: minimum up time in slot 5"),
        ("generator", {1: 21}, "a: generator: changed past in slot 1"),
        ("generator", {7: 20.01}, "a: rebound in slot 7"),
        ("generator", {7: float("nan")}, "a: generator: not a number in slot 7"),
        ("generator", {3: 37.99}, "fulfilled, but outside the band"),
        ("generator", {2: 30.01}, "fulfilled, but outside the band"),
        ("battery", {2: 8.01}, "a: battery: power limit in slot 2"),
        ("battery", {4: -10.01}, "a: battery: power limit in slot 4"),
        ("battery", {3: 4.01}, "a: battery: energy limit in slot 3"),
        ("battery", {5: -10, 6: -10, 7: -0.01}, "a: battery: energy limit in slot 7"),
        ("battery", {4: -4.99}, "a: battery: final energy"),
        ("programmable_load", {2: 1, 3: 3}, "a: programmable_load: power level in slot 2"),
        ("programmable_load", {3: 0, 4: 12}, "a: programmable_load: power level in slot 4"),
        ("programmable_load", {4: 4, 7: 8}, "a: programmable_load: fixed hours in slot 7"),
        ("programmable_load", {4: 4}, "a: programmable_load: daily energy"),
        ("shiftable_load", {5: 1, 6: 3}, "a: shiftable_load: not its profile at an allowed start"),
        ("shiftable_load", {5: 0, 6: 0}, "a: shiftable_load: not its profile at an allowed start"),
        ("shiftable_load", {5: 0, 6: 3, 7: 1}, "a: shiftable_load: not its profile at an allowed start"),
    ],
)
def test_a_spoiled_schedule_is_named(tmp_path, device, changes, fault):
    spoiled = [changes.get(slot, power_kw) for slot, power_kw in enumerate(GOOD[device])]
    [report] = checker.review(*write_case(tmp_path, {device: spoiled}))
    assert fault in report.faults


@pytest.mark.parametrize(
    ("result", "fault"),
    [
        ({"status": "partial"}, "partial, but inside the band"),
        ({"status": "rejected"}, "rejected, but a schedule changed"),
        ({"delivered_kw": [20, 20]}, "delivered_kw is not"),
        ({"delivered_kw": []}, "delivered_kw is not"),
    ],
)
def test_an_untrue_result_fails_the_test(tmp_path, result, fault):
    with pytest.raises(AssertionError, match=fault):
        checker.check_dispatch(*write_case(tmp_path, result=result))


def test_a_limit_that_it_does_not_know_is_not_overlooked(tmp_path):
    with pytest.raises(TypeError, match="ramp_kw"):
        checker.review(*write_case(tmp_path, ramp_kw=1))


def test_it_loads_nothing_of_the_product():
    code = f"import runpy, sys; runpy.run_path({checker.__file__!r}); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "numpy" in loaded
    assert [name for name in loaded if name.startswith("tertia")] == []
