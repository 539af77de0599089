"""A pool that has nothing to give."""

from tertia import api
from tests.support.command import at, write_json


def test_its_reason_has_no_negative_zero(tmp_path):
    limits = {"max_kwh": 10, "initial_kwh": 0, "max_charge_kw": 5, "max_discharge_kw": 5}
    battery = {"type": "battery", "baseline_kw": [0, 0, 0], **limits}
    write_json(tmp_path / "site.json", {"start": at("00:00"), "slot_minutes": 60, "devices": [battery]})
    [outcome] = api.dispatch(tmp_path, [{"power_kw": 1}], method="central")
    assert "the pool holds 0.0% of" in outcome.result.reason
