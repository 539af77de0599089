"""`tertia series`, and files named by sites and requests."""

import json
import re
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest

import tertia
from tertia.commands.sites.generate import write_pool
from tertia.runner.request_prices import validate_request
from tertia_agent.scheduling.load_site import load_site
from tertia_shared.core.errors import InputError
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.documents import validate
from tertia_shared.protocol.request import Request
from tertia_shared.series import SeriesFile

PRICES = (
    "Zeit;Preis [ct/kWh]\n02.03.2021 15:00;6,5\n02.03.2021 16:00;-\n02.03.2021 17:00;7\n02.03.2021 18:00;9\n"
)
REQUEST = {
    "id": "up",
    "start": "2021-03-02T17:30:00+01:00",
    "end": "2021-03-02T18:15:00+01:00",
    "power_kw": 5,
    "price_eur_per_mwh": {"file": "prices.csv", "timezone": "Europe/Berlin"},
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "prices.csv").write_text(PRICES)
    return tmp_path


def series(folder, *options):
    command = [sys.executable, "-m", "tertia", "series", "prices.csv", *options]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_it_prints_csv_in_utc_and_says_what_is_missing(folder):
    run = series(folder, "--timezone", "Europe/Berlin", "--to", "EUR/MWh")
    assert run.stdout.splitlines()[:3] == ["time,value", "2021-03-02T14:00:00Z,65.0", "2021-03-02T15:00:00Z,"]
    assert "no value from 2021-03-02T15:00:00Z to 2021-03-02T16:00:00Z" in run.stderr


def test_it_names_the_flag_that_settles_a_file(folder):
    run = series(folder)
    assert (run.returncode, run.stdout) == (2, "")
    assert "prices.csv: line 2: '02.03.2021 15:00' has no time zone; set --timezone" in run.stderr


def test_a_changed_file_is_read_anew(folder):
    source = validate(SeriesFile, "prices.csv", "site", {"folder": folder})
    assert source.read("UTC") is source.read("UTC")
    (folder / "prices.csv").write_text(PRICES.replace("6,5", "16,5"))
    assert source.read("UTC").values[0] == 16.5


def test_sites_that_scale_one_file_share_its_reading(folder):
    one, other = (
        validate(SeriesFile, {"file": "prices.csv", "scale": scale}, "site", {"folder": folder}).read("UTC")
        for scale in (2, -1)
    )
    assert (one.values[0], other.values[0], one.starts is other.starts) == (13, -6.5, True)


def test_nothing_from_a_network_can_name_a_path(folder):
    with pytest.raises(InputError, match="cannot be named here"):
        validate(SeriesFile, str(folder / "prices.csv"), "body")
    with pytest.raises(InputError, match="price_eur_per_mwh: should be a"):
        validate(Request, REQUEST, "body")


def test_a_request_takes_its_prices_from_a_file(folder):
    write_pool("paper", 1, 0, folder / "pool")
    (folder / "up.json").write_text(json.dumps(REQUEST))
    (outcome,) = tertia.dispatch(folder / "pool", folder / "up.json", method="central")
    assert outcome.result.request.price_eur_per_mwh == [70, 70, 90]


def test_a_split_slot_gets_a_price_of_its_own(folder):
    grid = TimeGrid(start="2021-03-02T00:00+01:00", slot_minutes=15, whole_slots=96)
    split = grid.split(datetime(2021, 3, 2, 17, 7, tzinfo=UTC))
    assert validate_request(REQUEST, "up.json", folder).priced(split).price_eur_per_mwh == [70, 70, 90, 90]


def write_end_stamps(path, name):
    rows = (
        f"{datetime(2021, 3, 2, tzinfo=UTC) + timedelta(hours=hour)},{60 + hour}\n" for hour in range(1, 25)
    )
    path.write_text(f"time,{name}\n" + "".join(rows))


@pytest.mark.parametrize(("kind", "field"), [("load", "forecast_kw"), ("solar", "history_kw")])
def test_a_site_notes_its_doubt_about_a_file_until_an_option_settles_it(tmp_path, caplog, kind, field):
    write_end_stamps(tmp_path / "meter.csv", "kW")

    def site(**options):
        device = {"type": kind, field: {"file": "meter.csv", **options}}
        fields = {"start": "2021-03-02T01:00Z", "slot_minutes": 60, "slots": 4, "devices": [device]}
        (tmp_path / "home.json").write_text(json.dumps(fields))
        return load_site(tmp_path / "home.json")

    (note,) = site().notes()
    assert re.match(rf"devices\[{kind}\].{field}: .*meter.csv: .* set `stamps`", note)
    assert caplog.text.count("`stamps`") == 1
    settled = site(stamps="end")
    assert (settled.notes(), settled.devices[0].forecast_kw) == ([], [62, 63, 64, 65])


def test_a_request_logs_its_doubt_about_a_price_file(tmp_path, caplog):
    write_end_stamps(tmp_path / "prices.csv", "EUR/MWh")
    validate_request(REQUEST | {"price_eur_per_mwh": "prices.csv"}, "up.json", tmp_path)
    assert "prices.csv: the times run from 01:00 to midnight" in caplog.text


def test_a_name_with_a_character_that_cannot_be_seen_is_told_which(folder):
    with pytest.raises(InputError, match=r"id: .*character 3 is U\+00A0 \(no-break space\)"):
        validate_request(REQUEST | {"id": "up\u00a01"}, "up.json", folder)


def test_a_window_that_the_prices_do_not_cover_is_refused_before_anything_runs(folder):
    with pytest.raises(InputError, match=r"up.json: price_eur_per_mwh: .* no value from 2021-03-02T15:30"):
        validate_request(REQUEST | {"start": "2021-03-02T16:30:00+01:00"}, "up.json", folder)
