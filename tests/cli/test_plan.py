"""`tertia plan`: one site's own plan, with no broker."""

import json

import pytest
from typer.testing import CliRunner

from tertia.main import app
from tertia_shared.core.errors import InputError

CAR = """
timezone: Europe/Berlin
start: 2025-01-15
zone: null
tariff: {buy_eur_per_kwh: %s}
devices:
  - {type: ev_charger, arrival: "18:00", departure: 7:00, energy_kwh: 26, max_charge_kw: 11, efficiency: 1}
  - {type: battery, max_kwh: 1, max_charge_kw: 0, max_discharge_kw: 0}
""" % ([0.1] * 6 + [0.3] * 18)


def plan(file, *options):
    return CliRunner().invoke(app, ["plan", str(file), *map(str, options)], catch_exceptions=False)


def test_it_prints_the_plan_and_its_cost_and_draws_it(tmp_path):
    (file := tmp_path / "car.yaml").write_text(CAR + "slot_minutes: 60")
    shown = plan(file, "--chart", tmp_path / "car.svg")
    # Of its 13 hours, 6 lie in the plan.
    assert "imports 12.00 kWh" in shown.stdout
    assert "Cost: 3.60 EUR" in shown.stdout
    assert "2025-01-15 23:00" in shown.stdout
    assert "<svg" in (tmp_path / "car.svg").read_text()

    rolling = json.loads(plan(file, "--roll-over", "--json").stdout)
    assert (rolling["cost_eur"], rolling["devices_kw"]["ev_charger"]) == (0, [0] * 24)
    assert rolling["slot_starts"][0] == "2025-01-15T00:00:00+01:00"


def test_a_day_of_hourly_values_in_quarter_hours_gets_a_warning(tmp_path):
    (file := tmp_path / "car.yaml").write_text(CAR)
    assert "24 values cover only 6 hours; write slot_minutes: 60" in plan(file).stderr
    file.write_text(CAR + "slot_minutes: 15")
    assert "slot_minutes" not in plan(file).stderr


@pytest.mark.parametrize(("options", "cause"), [([], "is a folder"), (["--chart", "a.gif"], "should end in")])
def test_bad_input_is_named(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        plan(tmp_path, *options)
