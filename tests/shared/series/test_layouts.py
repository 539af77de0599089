"""Tables whose hours, names, units and zones stand somewhere else than in one header."""

from datetime import UTC, datetime

import pytest

from tertia_shared.core.errors import InputError

BERLIN = "Europe/Berlin"
MIDNIGHT = datetime(2025, 2, 19, 23, tzinfo=UTC).timestamp()
PRICES = [70.25 + hour for hour in range(24)]
HOURS = range(24)


def down(header, row, footer=""):
    return "\n".join(
        [header, *(row.format(h=h, n=h + 1, m=(h + 1) % 24, v=PRICES[h]) for h in HOURS), footer]
    )


def across(first, cell, cells=HOURS):
    return ";".join([first, *(cell.format(h=h, n=h + 1, v=PRICES[h % 24], w=h * 3) for h in cells)]) + "\n"


TIMED = "2025-02-20 {h:02}:00,{v}"
WEEK = "".join(f"2025-02-{day},{day}.5\n" for day in range(14, 21))
LAYOUTS = {
    "hour ranges": down(",Hours,north", "20-02-2025,{h:02}\u00a0-\u00a0{m:02},{v}"),
    "tight hour ranges": down("day,when,north", "2025-02-20,{h}-{n},{v}"),
    "lettered hours": down("day,hour,north", "2025-02-20,H{n:02},{v}"),
    "hours across, a series per row": "Made 19/02/2025 - 13:10;;20/02/2025\n"
    + across("", "{n}")
    + across("north (EUR/MWh)", "{v}")
    + across("sold (MWh)", "{w}"),
    "times across, a series per row": "Day;2025-02-20\n" + across("", "{h}:00") + across("north", "{v}"),
    "hours across, a day per row": across("area;day", "Hour {n}", range(25))
    + across("north;2025-02-20", "{v}"),
    "hours across, a name that starts with a number": "2025-02-20\n"
    + across("", "{n}")
    + across("1 north", "{v}"),
    "hour ranges across": across("area;day", "{h:02}-{n:02}") + across("north;2025-02-20", "{v}"),
    "names above kinds and units": down(
        ",SN 7,SN 7\n,7001,7001\n,north,south\n,Analog,Counter\ndd.MM.yyyy HH:mm,kW,Hz",
        "20.02.2025 {h}:00,{v},50",
    ),
    "groups above equal names": down("area,north,south\ntime,price,price", TIMED + ",1"),
    "daily totals above": down("day,total\n" + WEEK + "\ntime,north", TIMED),
    "daily totals below": down("time,north", TIMED, "\nday,total\n" + WEEK),
    "a wider table above": down(
        "meter,from,to,sum\n" + "A,2025-01-01,2025-01-31,7\n" * 8 + "time,north", TIMED
    ),
    "an undated table above": down("month,year\n" + "1,2007\n" * 70 + "time,north", TIMED),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_day(read, name):
    series = read(LAYOUTS[name], column="north", timezone=BERLIN)
    assert series.starts.tolist() == [MIDNIGHT + 3600 * hour for hour in HOURS]
    assert (series.ends - series.starts).tolist() == [3600] * 24
    assert series.values.tolist() == PRICES


@pytest.mark.parametrize(("day", "hours"), [("30/03/2025", 23), ("26/10/2025", 25), ("20/02/2025", 24)])
def test_hours_across_are_counted_through_a_clock_change(read, day, hours):
    content = f"Day;{day}\n" + across("", "{n}", range(25)) + across("north (EUR/MWh)", "{w}", range(hours))
    series = read(content, rows="north", timezone=BERLIN)
    assert series.values.tolist() == [3 * hour for hour in range(hours)]
    assert (series.unit.name, series.holes(), series.ends[-1] - series.starts[0]) == (
        "EUR/MWh",
        [],
        3600 * hours,
    )


def test_a_day_from_the_title_is_a_doubt_that_start_settles(read):
    table = across("", "{n}") + across("north", "{v}")
    assert "'2025-02-19' was read as the day" in read("Made;2025-02-19\n" + table, timezone=BERLIN).doubts[0]
    with pytest.raises(InputError, match="set `start` to its day"):
        read("2025-02-19;2025-02-20\n" + table, timezone=BERLIN)
    series = read("Made;2025-02-19\n" + table, timezone=BERLIN, start="2025-02-20")
    assert (series.starts[0], series.doubts) == (MIDNIGHT, [])


def test_numbered_homes_are_not_hours(read):
    dated = across("time", "{n}") + "".join(across(f"2025-02-20T0{h}:00Z", "{v}") for h in range(3))
    assert read(dated, column="2").values.tolist() == [PRICES[1]] * 3
    undated = across("", "{h}") + "".join(across(str(h), "{v}") for h in range(3))
    assert (
        read(undated, column="2", start="2025-02-20T00:00Z", step_minutes=30).values.tolist()
        == [PRICES[2]] * 3
    )


def test_a_name_from_several_rows_is_chosen_by_any_part(read):
    content = down(",roof,,barn,\ntime,power,power factor,power,power factor\n,W,-,kW,-", TIMED + ",1,2,3")
    barn = read(content, column="barn / power", timezone=BERLIN)
    assert (barn.name, barn.unit.name, barn.values[0]) == ("barn / power [kW]", "kW", 2)
    assert (
        read(
            content.replace(",barn,", ",,").replace("power,power factor\n", "a,b\n"),
            column="power",
            timezone=BERLIN,
        ).unit.name
        == "W"
    )


@pytest.mark.parametrize(
    "header",
    [
        "area,north,south\ntime,load (MW),load (MW)",
        ",load (MW),load (MW)\ntime,north,south",
        ",at 5 °C,at 9 °C\ntime,north,south\n,MW,MW",
    ],
)
def test_the_unit_may_stand_in_any_row_of_the_header(read, header):
    assert read(down(header, TIMED + ",1"), column="north", timezone=BERLIN).unit.name == "MW"


def test_two_series_whose_times_differ_by_milliseconds_are_no_changes_of_one(read):
    with pytest.raises(InputError, match="one of 'flow=in', 'flow=out'"):
        read(down("time,flow,kW", "2025-02-20T{h:02}:00:00.1Z,in,{v}\n2025-02-20T{h:02}:00:00.2Z,out,0.5"))


def test_a_second_table_that_may_be_the_one_meant_is_never_dropped_in_silence(read):
    peaks = "site,time,peak\n" + "".join(f"A,2025-02-1{day} 18:00,9\n" for day in range(7))
    assert "shorter table" in read(down(peaks + "time,load", TIMED), timezone=BERLIN).doubts[0]
    with pytest.raises(InputError, match="another table"):
        read(down("time,import", TIMED) + down("time,export", TIMED), timezone=BERLIN)


@pytest.mark.parametrize(
    ("above", "below", "unit", "is_doubt"),
    [
        ("Rating (kWp): 4.0\nLosses (%): 14", "P: output of the 4 kW plant (W)\nT: air (degree)", "W", False),
        ("# Units: time in UTC, P in MW, T in K", "", "MW", False),
        ("", "All values are in kWh", "kWh", False),
        ("Unit,W,°C", "", "W", False),
        ("Meter,From,Unite,Step\n1234,01/02/2025,W,60", "", "W", False),
        ("Production (Wh)", "", "Wh", True),
        ("", "Units: kWh, °C", "kWh", True),
        ("Contract: 5 kW\nPeak (kW): 3,2\nP: 350 kWh", "T: heat (kW)", None, False),
    ],
)
def test_a_unit_above_or_below_the_table(read, above, below, unit, is_doubt):
    content = down(f"{above}\ntime,P,T", TIMED + ",5", below)
    series = read(content, column="P", timezone="UTC")
    assert (series.unit and series.unit.name, bool(series.doubts)) == (unit, is_doubt)
    assert not read(content, column="P", timezone="UTC", unit="W").doubts


@pytest.mark.parametrize(
    "header", ["aFRR [€/MW]", "price (EUR/MW/h)", "CAPACITY_PRICE_[(EUR/MW)/h]", "eur_per_mw"]
)
def test_a_price_of_capacity_is_no_price_of_energy_and_no_power(read, header):
    series = read(down(f"time,{header}", TIMED), timezone=BERLIN)
    for unit in ("EUR/MWh", "kW"):
        with pytest.raises(InputError, match="in EUR/MW, a price of capacity"):
            series.to(unit)


@pytest.mark.parametrize(
    ("content", "offset_hours"),
    [
        (down("time,P_kW", "20250220:{h:02}00,{v}"), 0),
        (down("Radiation database:\tPVGIS-ERA5\ntime,P", TIMED), 0),
        (down("time,P", TIMED, "All timestamps are UTC"), 0),
        (down("# Units: P in kW, time in UTC\ntime,P", TIMED), 0),
        (down("OMIE - Mercado de electricidad\ntime,P", TIMED), 1),
        (down("time (CET),P", TIMED), 1),
        (down("time: 2025-03-01 10:00 UTC\ntime,P", TIMED), 2),
    ],
)
def test_the_sites_zone_serves_only_a_file_that_has_none(read, content, offset_hours):
    series = read(content, default_zone="+02:00")
    assert (set(series.offsets), series.doubts) == ({3600 * offset_hours}, [])


def test_a_zone_in_a_title_is_a_doubt(read):
    content = down("Load (UTC)\ntime,P", TIMED)
    assert "a remark names UTC" in read(content, default_zone=BERLIN).doubts[0]
    assert not read(content, timezone="UTC", default_zone=BERLIN).doubts


def test_a_header_may_give_the_order_of_day_and_month(read):
    rows = "\n01/02/2025 00:00,1\n01/02/2025 01:00,2"
    assert read("dd/MM/yyyy hh:mm,kW" + rows, timezone="UTC").start.month == 2
    assert read("Date (MM/DD/YYYY),kW" + rows, timezone="UTC").start.month == 1


@pytest.mark.parametrize("order", [list, reversed])
def test_of_two_changes_in_one_second_the_later_holds(read, order):
    rows = ["5,2025-02-20T08:00:00.9Z", "7,2025-02-20T08:03:11.25Z", "900,2025-02-20T08:03:11.8Z"]
    series = read("\n".join(["state,time", *order([*rows, "0,2025-02-20T08:11:02Z"])]), step_minutes=60)
    assert (series.values.tolist(), (series.ends - series.starts).tolist()) == ([5, 900, 0], [191, 471, 3600])
