from datetime import date, timedelta
from functools import partial

import numpy as np
import pytest

from tertia_agent.scheduling.load_site import load_site, read_outlook
from tertia_agent.scheduling.rollover import plan_until
from tertia_agent.site.plan import Plan, plan_violations
from tertia_agent.site.schema import Site
from tertia_lab import examples
from tertia_lab.examples.street import Street
from tests.support.command import write_json


def profiles(homes, name, field):
    return np.array([each[field] for home in homes for each in home["devices"] if each["name"] == name])


def test_the_forecasts_know_the_mean_but_not_the_spikes_or_the_shared_clouds():
    homes = list(examples.pool_documents("street", 40, 3))
    assert homes[:2] == list(examples.pool_documents("street", 2, 3))
    errors = {}
    for name in ("load", "pv"):
        actual, forecast = profiles(homes, name, "actual_kw"), profiles(homes, name, "forecast_kw")
        assert actual.sum() / 15 == pytest.approx(forecast.sum(), rel=0.15)
        errors[name] = actual - forecast.repeat(15, axis=1)
    assert np.median(errors["load"].max(axis=1)) > 2
    assert np.corrcoef(errors["pv"]).mean() > 0.7
    assert np.corrcoef(errors["load"]).mean() < 0.1
    other = profiles(list(examples.pool_documents("street", 1, 4)), "pv", "actual_kw")[0]
    assert np.corrcoef(np.diff(other), np.diff(errors["pv"][0]))[0, 1] < 0.3


@pytest.mark.parametrize(("day", "slots"), [(date(2024, 3, 31), 92), (date(2024, 10, 27), 100)])
def test_a_street_can_start_on_a_day_with_a_clock_change(day, slots):
    site = Site.model_validate(examples.site_document("street", 0, "a", draw=Street(day)))
    assert site.grid.slots == slots
    assert len(site.devices[0].actual_kw) == 15 * slots


def test_a_home_with_a_car_plans_day_after_day(tmp_path):
    home = next(each for each in examples.pool_documents("street", 40, 0) if len(each["devices"]) == 4)
    site = load_site(file := write_json(tmp_path / "home.json", home))
    source, end = partial(read_outlook, file), site.grid.end
    later = plan_until(source, site, Plan.baseline(site), end, end + timedelta(days=2), {}).site
    assert later.grid.end >= site.grid.end + timedelta(days=2)
    assert plan_violations(later, Plan.baseline(later)) == []
    assert site.notes() == later.notes() == []
