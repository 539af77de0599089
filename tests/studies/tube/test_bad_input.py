"""Histories and options as they go wrong."""

import re
from datetime import date

import numpy as np
import pytest

from tertia.commands.studies.tube import tube
from tertia.launcher.pool_files import site_files
from tertia.studies.tube.study import notes
from tertia_agent.scheduling.load_site import load_site
from tertia_coordinator.studies.tube.terms import Wishes
from tertia_lab.studies.tube import example
from tertia_lab.studies.tube.fleet import Fleet, read_plants
from tertia_shared.core.errors import InputError
from tests.support.command import read_json, write_json
from tests.support.tube import smooth_kw

SOLAR = {"type": "solar", "history_kw": "site-02.csv"}


@pytest.fixture
def sites(tmp_path):
    return example.write_sites(tmp_path / "sites", smooth_kw(0, 2))


def keep_rows(file, is_kept):
    header, *rows = file.read_text().splitlines()
    file.write_text("\n".join([header, *(row for hour, row in enumerate(rows) if is_kept(hour))]))


def change(sites, **fields):
    write_json(sites / "site-02.json", read_json(sites / "site-02.json") | fields)


def refused(sites, message, **options):
    out = sites.parent / "out"
    with pytest.raises(InputError, match=message):
        tube(out, sites, **options)
    assert not out.exists()


def read(sites):
    return Fleet(read_plants(site_files(sites), Wishes()), Wishes(), 0)


@pytest.mark.parametrize(
    ("is_kept", "message"),
    [
        (lambda hour: hour < 24 * 9, "too little history: it has 9 whole days .* at least 28"),
        (lambda hour: hour < 24, "it has 1 whole day "),
        (lambda hour: 4 < hour % 24 < 20, "39 gaps, the first from 2023-03-15T20:00:00Z .* write zeros"),
    ],
)
def test_a_thin_history_is_refused(sites, is_kept, message):
    keep_rows(sites / "site-02.csv", is_kept)
    refused(sites, rf"site-02\.json: .*history_kw: .*{message}")


def test_histories_that_hardly_overlap_are_refused(sites):
    keep_rows(sites / "site-01.csv", lambda hour: hour < 24 * 30)
    keep_rows(sites / "site-02.csv", lambda hour: hour >= 24 * 10)
    refused(
        sites, r"20 days without a gap in common.*02\.json begins on 2023-03-25.*01\.json ends on 2023-04-13"
    )


def test_a_day_with_a_gap_is_left_out_at_every_site_and_named(sites):
    keep_rows(sites / "site-02.csv", lambda hour: hour not in (36, 37))
    fleet = read(sites)
    assert len(fleet.days) == 39
    assert date(2023, 3, 16) not in fleet.days
    [note] = notes(fleet)
    assert re.match("site-02: .* a gap from 2023-03-16T12:00:00Z to 2023-03-16T14:00:00Z.* 39 remain", note)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"id": "site-01"}, "is also the id of"),
        ({"slot_minutes": 30}, "slot_minutes: is 30, but 60"),
        ({"slot_minutes": 7}, "does not divide a day"),
        ({"timezone": "Asia/Tokyo"}, "timezone: its days begin at another time"),
        ({"devices": [SOLAR, example.BATTERY, example.BATTERY]}, "has 2 batteries"),
        ({"start": "2024-01-01T00:00Z", "devices": [example.BATTERY]}, "needs a `solar` device"),
        (
            {"start": "2024-01-01T00:00Z", "devices": [{"type": "solar", "forecast_kw": 1}]},
            "history_kw: is missing",
        ),
        ({"devices": [SOLAR | {"history_kw": {"file": "site-02.csv", "scale": -1}}]}, "shows no production"),
        ({"devices": [SOLAR, example.BATTERY | {"standing_loss_kw": 5}]}, "leaves 0% of the charge"),
        ({"devices": [SOLAR, example.BATTERY | {"max_charge_kw": 0}]}, "cannot stay within its limits"),
    ],
)
def test_a_site_that_will_not_do_is_named(sites, fields, message):
    change(sites, **fields)
    refused(sites, rf"site-02\.json: .*{message}")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": 10}, "--epsilon: 10 is not a share"),
        ({"beta": float("nan")}, "--beta: nan"),
        ({"epsilon": 1e-6}, "needs .* scenarios, and the limit for this fleet is 31,250"),
        ({"months": "may"}, "--months: 'may'"),
        ({"months": "03"}, "17 whole days without a gap in the chosen --months"),
    ],
)
def test_a_bad_option_is_named(sites, options, message):
    refused(sites, message, **options)


def test_what_is_assumed_or_left_out_is_said(sites):
    battery = example.BATTERY | {"standing_loss_kw": 0}
    change(sites, devices=[SOLAR, SOLAR, battery, {"type": "load", "forecast_kw": 1}])
    fleet = read(sites)
    assert re.search(r"leaves out 'load'.*taken to lose 9\.6% of its charge a day", " ".join(notes(fleet)))
    np.testing.assert_allclose(fleet.plants[1].production_kwh(fleet.days), 2 * smooth_kw(0, 2)[1], atol=1e-5)


def test_days_ignore_summer_time(sites):
    (sites / "site-01.json").unlink()
    change(sites, timezone="Europe/London")  # The history crosses 26 March.
    fleet = read(sites)
    np.testing.assert_allclose(fleet.plants[0].production_kwh(fleet.days), smooth_kw(0, 2)[1], atol=1e-5)


def test_solar_with_only_a_history_expects_its_usual_day(sites):
    solar = load_site(sites / "site-01.json").devices[0]
    np.testing.assert_allclose(solar.baseline_kw, smooth_kw(0, 2)[0].mean(axis=0), atol=1e-5)
