"""Whoever does what an error says gets the right numbers or another error, and never wrong numbers."""

import ast
import random
import re
from datetime import UTC, datetime, timedelta

import pytest

from tertia_shared.core.errors import InputError

START = datetime(2025, 2, 20, tzinfo=UTC)
HOUR = timedelta(hours=1)
# What the user knows of every file below, for advice that lists no choices.
KNOWN = {"timezone": "UTC", "step_minutes": 60, "start": "2025-02-20", "stamps": "start"}

WHEN = {
    "time": lambda t: f"{t:%Y-%m-%d %H:%M}",
    "day;clock": lambda t: f"{t:%d.%m.%Y;%H:%M}",
    "day;Hours": lambda t: f"{t:%d-%m-%Y;%H} - {t + HOUR:%H}",
    "day;hour": lambda t: f"{t:%Y-%m-%d};{t.hour + 1}",
    "day;periodo": lambda t: f"{t:%Y-%m-%d};H{t.hour + 1}",
    # Forms that the reader does not know.
    "day;Nr": lambda t: f"{t:%Y-%m-%d};{t.hour + 1}",
    "day;Tid": lambda t: f"{t:%Y-%m-%d;%H%M}",
    "day;product": lambda t: f"{t:%Y-%m-%d};POS_{t:%H}_{t.hour + 1:02}",
}
NAMES = [
    ["load"],
    ["Offtake", "Injection"],
    ["A+", "A-"],
    ["Oslo, east", "Oslo, west", "Bergen"],
    ["11", "12"],
]


def made_up(seed):
    """A file in a random layout, and the true series in it."""
    draw = random.Random(seed)
    header, when = draw.choice(list(WHEN.items()))
    names, homes = draw.choice(NAMES), draw.choice([[""], ["", ""]])
    times = [START + hour * HOUR for hour in range(24 * draw.randint(1, 2))]
    keys = [(home, name) for home in range(len(homes)) for name in names]
    truth = {key: [draw.randint(10, 9999) + 0.5 for _ in times] for key in keys}
    layout = draw.choice(["columns", "rows", "registers", "across"])
    if layout == "columns":
        head = ";".join([header, *(f"{name} of {'xy'[home]}" for home, name in keys)])
        rows = [";".join([when(t), *(str(truth[key][n]) for key in keys)]) for n, t in enumerate(times)]
    elif layout == "across":
        label = draw.choice(["{}", "H{:02}", "{}:00", "kWh_{}"])
        head = "home;kind;day;" + ";".join(label.format(hour) for hour in range(24))
        rows = [
            f"{'xy'[home]};{name};{times[n]:%Y-%m-%d};" + ";".join(map(str, truth[home, name][n : n + 24]))
            for home, name in keys
            for n in range(0, len(times), 24)
        ]
    else:
        head, rows = f"{header};quality;home;kind;value", []
        for n, t in enumerate(times):
            half = (" Day" if 7 <= t.hour < 22 else " Night") * (
                layout == "registers" and names[0] == "Offtake"
            )
            for home, name in keys:
                quality = draw.choice(["read", "read", "estimated"])
                rows.append(f"{when(t)};{quality};{'xy'[home]};{name}{half};{truth[home, name][n]}")
    return "\n".join([head, *rows]), [t.timestamp() for t in times], list(truth.values())


def advised(message):
    """Each set of options that the message offers."""
    if listed := re.search(r"set `(\w+)` to one of ('.*')", message):
        return [{listed[1]: choice} for choice in ast.literal_eval(f"[{listed[2]}]")]
    named = {name: KNOWN[name] for name in re.findall(r"`(\w+)`", message) if name in KNOWN}
    return [named] if named else []


def outcomes(read, content, options):
    """Every series at which some way of following the advice ends."""
    try:
        yield read(content, **options)
        return
    except InputError as error:
        message = str(error)
    for more in advised(message):
        assert options | more != options, f"the advice goes round in a circle: {message}"
        yield from outcomes(read, content, options | more)


@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 200), marks=pytest.mark.slow)], ids=str)
def test_following_advice_gives_whole_and_right_series_or_none(read, seeds):
    for seed in seeds:
        content, starts, truth = made_up(seed)
        found = list(outcomes(read, content, {}))
        for series in found:
            assert series.starts.tolist() == starts, seed
            assert set(series.ends - series.starts) == {3600}, seed
            assert series.values.tolist() in truth, seed
        is_unknown = re.search(r"Nr|Tid|product|kWh_", content.partition("\n")[0])
        assert is_unknown or {tuple(series.values) for series in found} == set(map(tuple, truth)), seed


def test_one_hour_of_each_day_never_stands_for_the_day(read):
    def days(label):
        rows = (f"2025-02-2{day};{label.format(h, h + 1)};{h}.5\n" for day in range(3) for h in range(24))
        return "day;hour;price\n" + "".join(rows)

    assert read(days("{:02} - {:02}"), rows="hour=00 - 01", timezone="UTC").step_minutes == 60
    with pytest.raises(InputError, match="look like parts of a day"):
        read(days("{1}"), rows="hour=1", timezone="UTC")


def test_daily_values_of_24_customers_are_no_hours(read):
    rows = (f"2025-02-2{day};{number};{number}.5\n" for day in range(3) for number in range(1, 25))
    found = list(outcomes(read, "day;customer;energy\n" + "".join(rows), {}))
    assert found[2].values.tolist() == [3.5] * 3


def test_two_sensors_in_a_log_of_changes_are_not_merged(read):
    changes = {
        "sensor.oven": [(0, 5), (412, 2000), (1999, 6)],
        "sensor.fridge": [(33, 80), (1040, 1), (2777, 82)],
    }
    rows = (f"{name},{w},{START + timedelta(seconds=s)}\n" for name in changes for s, w in changes[name])
    found = outcomes(read, "entity_id,state,last_changed\n" + "".join(rows), {})
    assert [series.values.tolist() for series in found] == [[5, 2000, 6], [80, 1, 82]]


@pytest.mark.parametrize(
    ("unit", "value", "worth"), [("øre/kWh", 100, 0.001), ("NOK/kWh", 1, 0.1), ("NOK/MWh", 1000, 0.1)]
)
def test_the_advice_on_a_currency_gives_the_same_price_from_every_unit(read, unit, value, worth):
    content = f"time,{unit}\n2025-02-20T00:00Z,{value}\n2025-02-20T01:00Z,{value}"
    with pytest.raises(InputError, match=f"worth of 1 {unit[:3]} in EUR") as error:
        read(content).to("EUR/MWh")
    result = str(error.value).rpartition("`unit` to ")[2]
    assert read(content, scale=worth, unit=result).to("EUR/MWh").values == pytest.approx(100)
    assert "no exchange rate" in read(content, unit=result).doubts[0]


@pytest.mark.parametrize(
    ("minutes", "value", "unit", "doubt"),
    [(30, 2, "kW", "kWh"), (60, 3000, "kW", "watts"), (60, 9, "EUR/MWh", "cents"), (60, 2, "kW", None)],
)
def test_a_missing_unit_is_a_doubt_where_another_is_likely(read, minutes, value, unit, doubt):
    content = f"time,v\n{START},{value}\n{START + timedelta(minutes=minutes)},{value}"
    series = read(content).to(unit)
    assert f"states no unit, and is taken as {unit}" in series.notes[0]
    assert [doubt in each for each in series.doubts] == ([True] if doubt else [])
    assert not read(content, unit=unit).to(unit).notes
