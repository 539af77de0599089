"""Clock changes, resolutions and gaps, from the file to the plan's slots."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tertia_shared.core.errors import InputError
from tertia_shared.core.time_grid import TimeGrid

BERLIN = ZoneInfo("Europe/Berlin")
QUARTER = timedelta(minutes=15)
DAYS = {(3, 31): 92, (6, 28): 96, (10, 27): 100}


def quarters(month, day):
    start = datetime(2024, month, day, tzinfo=BERLIN).astimezone(UTC)
    return [start + n * QUARTER for n in range(DAYS[month, day])]


def wall(time):
    return time.astimezone(BERLIN).replace(tzinfo=None)


LABELS = {
    "starts": ("time", lambda t, n: f"{wall(t)}"),
    "ends": ("end", lambda t, n: f"{wall(t + QUARTER)}"),
    "starts plus the step": ("end", lambda t, n: f"{wall(t) + QUARTER}"),
    "both": ("from,to", lambda t, n: f"{wall(t)},{wall(t + QUARTER)}"),
    "periods": ("date,period", lambda t, n: f"{wall(t):%Y-%m-%d},{n + 1}"),
}


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize("order", [list, reversed])
def test_a_local_day_has_92_96_or_100_quarter_hours(read, day, labels, order):
    header, label = LABELS[labels]
    times = quarters(*day)
    rows = [f"{label(time, n)},{n}.5" for n, time in enumerate(times)]
    series = read("\n".join([f"{header},value", *order(rows)]), timezone="Europe/Berlin")
    assert series.starts.tolist() == [time.timestamp() for time in times]
    grid = TimeGrid(start=times[0], slot_minutes=15, whole_slots=len(times))
    assert series.on(grid).tolist() == [n + 0.5 for n in range(DAYS[day])]


def test_a_meter_that_ignores_summer_time_is_not_shifted_silently(read):
    content = "t,v\n" + "".join(f"2024-03-31 {hour:02}:00,1\n" for hour in range(5))
    with pytest.raises(InputError, match=r"line 4: .* does not exist in Europe/Berlin.*offset, like \+01:00"):
        read(content, timezone="Europe/Berlin")
    assert len(read(content, timezone="+01:00").values) == 5
    assert len(read(content.replace("02:00,1", "02:00,"), timezone="Europe/Berlin").values) == 4


def test_a_repeated_hour_that_is_given_once_leaves_a_gap(read):
    series = read("t,v\n" + "".join(f"2024-10-27 {hour:02}:00,1\n" for hour in range(6)), timezone="CET")
    assert [end - start for start, end in series.holes()] == [3600]
    assert "comes twice" in series.notes[0]


def test_the_zone_that_a_file_states_comes_before_the_option(read):
    series = read("time_utc,v\n2024-06-01 00:00,1\n2024-06-01 01:00,2\n", timezone="europe/berlin")
    assert series.start == datetime(2024, 6, 1, tzinfo=UTC)
    assert "`timezone` is not used" in series.notes[0]
    with pytest.raises(InputError, match="did you mean 'Europe/Berlin'"):
        read("", timezone="Berlin")


def at_minutes(minutes, header="t,v"):
    start = datetime(2024, 1, 1, tzinfo=UTC)
    return "\n".join([header, *(f"{start + timedelta(minutes=m)},{n + 1}" for n, m in enumerate(minutes))])


def grid(minutes, slots):
    return TimeGrid(start="2024-01-01T00:00Z", slot_minutes=minutes, whole_slots=slots)


def test_an_end_may_be_the_intervals_last_minute(read):
    series = read(
        "from,to,v\n2024-01-01T00:00Z,2024-01-01T00:14Z,1\n2024-01-01T00:15Z,2024-01-01T00:29:59Z,2"
    )
    assert series.on(grid(30, 1)).tolist() == [1.5]


def test_a_feed_may_go_from_hours_to_quarter_hours(read):
    series = read(at_minutes([0, 60, 120, 135, 150, 165]))
    assert series.on(grid(60, 3)).tolist() == [1, 2, 4.5]
    assert series.on(grid(30, 6)).tolist() == [1, 1, 2, 2, 3.5, 5.5]


@pytest.mark.parametrize("minutes", [[0, 15, 45, 60, 75], [0, 15, 45, 75, 90, 105, 120]])
def test_a_missing_row_is_a_gap(read, minutes):
    with pytest.raises(InputError, match="no value from 2024-01-01T00:30:00Z to 2024-01-01T00:45:00Z"):
        read(at_minutes(minutes)).on(grid(60, 1))


def test_a_feed_that_leaves_out_repeats_holds_its_values_on_request(read):
    assert read(at_minutes([0, 15, 45, 60]), step_minutes=60).on(grid(15, 4)).tolist() == [1, 2, 2, 3]


def test_slots_beyond_the_file_are_not_covered(read):
    with pytest.raises(InputError, match=r"no value from 2024-01-01T02:00:00Z .* runs from 2024-01-01T00:00"):
        read(at_minutes([0, 60])).on(grid(60, 3))


def test_energy_and_power_give_the_same_slots_and_keep_the_energy(read):
    energy = read(at_minutes(range(0, 120, 20), "t,Wh"))
    uneven = grid(15, 8).split(datetime(2024, 1, 1, 0, 7, tzinfo=UTC))
    assert energy.on(uneven, "kW") @ uneven.hours == pytest.approx(0.021)
    assert energy.on(uneven).sum() == pytest.approx(21)
    assert np.allclose(energy.on(uneven, "W"), 3 * read(at_minutes(range(0, 120, 20), "t,W")).on(uneven))


def test_prices_are_converted_and_a_wrong_unit_is_named(read):
    hours = grid(60, 2)
    assert read(at_minutes([0, 60], "t,ct/kWh")).on(hours, "EUR/MWh").tolist() == [10, 20]
    with pytest.raises(InputError, match=r"prices around 75 EUR/kWh are unlikely.*set `unit`"):
        read(at_minutes([0, 60]), scale=50).on(hours, "EUR/kWh")
    with pytest.raises(InputError, match=r"prices around 0.15 EUR/MWh are unlikely.*set `unit`"):
        read(at_minutes([0, 60]), scale=0.1).on(hours, "EUR/MWh")
    with pytest.raises(InputError, match="is in NOK/MWh, not EUR; set `scale`"):
        read(at_minutes([0, 60], "t,NOK/MWh")).on(hours, "EUR/MWh")
    with pytest.raises(InputError, match="is in kW, which cannot become EUR/MWh"):
        read(at_minutes([0, 60], "t,kW")).on(hours, "EUR/MWh")
