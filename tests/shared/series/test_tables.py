"""A table as people save it reads like the clean one, or the error names the option that settles it."""

import io
import math
import zipfile
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tertia_shared.core.errors import InputError

BERLIN = "Europe/Berlin"
TIMES = [datetime(2024, 1, 31, 12) + timedelta(minutes=15 * n) for n in range(4)]  # noqa: DTZ001
STARTS = [datetime(2024, 1, 31, 11, 15 * n, tzinfo=UTC).timestamp() for n in range(4)]
VALUES = [0.5, -1.25, 1234.5, 7.0]


def table(row="{t:%Y-%m-%d %H:%M},{v}", header="time,value", values=VALUES, footer=""):
    step = timedelta(minutes=15)
    rows = [row.format(t=t, e=t + step, v=v, n=n) for n, (t, v) in enumerate(zip(TIMES, values, strict=True))]
    return "\n".join([header, *rows, footer]).lstrip("\n")


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def archive(**files):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w") as opened:
        for name, text in files.items():
            opened.writestr(name, text)
    return saved.getvalue()


GERMAN = ["0,5", "-1,25", "1.234,5", "7"]
ROWS = [["time", "value"], *map(list, zip(TIMES, VALUES, strict=True))]
ORDINARY = {
    "clean": table(),
    "no header": table(header=""),
    "title only": table(header="My house"),
    "utf-16 with tabs": table("{t}\t{v}", "time\tvalue").encode("utf-16"),
    "byte-order mark": table().encode("utf-8-sig"),
    "code page": table(header="Zeit,Zählpunkt €").encode("cp1252"),
    "old Mac lines": table().replace("\n", "\r"),
    "German": table("{t:%d.%m.%Y %H:%M};{v}", "Zeit;Wert", GERMAN),
    "quoted decimal commas": table('{t},"{v}"', values=GERMAN),
    "thousands": table('{t},"{v}"', values=["0.5", "(1.25)", "1,234.5", "7"]),
    "odd minus and spaces": table("{t};{v}", "t;v", [",5", "\u22121,25", "1\u00a0234,5", "7E+00"]),
    "separator hint": table("{t}|{v}", "sep=|\ntime|value"),
    "a bar in every row": table("{t},BZN|FI,{v}", "time,area,value"),
    "quoted with tabs": table('"{t}"\t"{v}"', '"time"\t"value"'),
    "spaces": table("{t:%Y-%m-%d %H:%M}   {v}", "date  time  value"),
    "each line quoted": table('"{t},{v}"', '"time,value"'),
    "padded and trailing": table(" {t} , {v} ,", "time , value ,", footer=",,\n\n"),
    "titles and totals": table(
        header="Report\nFrom,2024-01-31\n\ntime,value", footer="Total,1240.75\nThe end"
    ),
    "dated remark with a number": table(header="2024-02-01,4\ntime,value"),
    "footers": table(footer=",1240.75\nSource: a meter, in the cellar\nRows,4\n4 rows"),
    "account details": table(
        "Usage,{t:%Y-%m-%d},{t:%H:%M},{e:%H:%M},{v},kWh",
        "Name,A\nAccount,1234\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS",
    ),
    "comments": table(header="# exported 2024-02-01\n# time,value"),
    "two headers": table(header="When,What\ntime,value"),
    "repeated header and rows": table() + table(),
    "newest first": "time,value\n" + "\n".join(reversed(table(header="").split("\n"))),
    "value first": table("{v},{t}", "value,time"),
    "index, meter and remark": table("{n},{t},8712345678,{v},ok", ",time,meter,value,status"),
    "start and end": table("{e},{t},{v}", "to,from,value"),
    "ends only": table("{e},{v}", "interval_end,value"),
    "interval": table("{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M},{v}"),
    "interval without spaces": table("{t:%Y-%m-%d},{t:%H:%M}-{e:%H:%M},{v}", "day,time,value"),
    "date and times apart": table("{t:%d.%m.%y};{t:%H:%M};{e:%H:%M};{v}", "Datum;Anfang;Ende;Wert", GERMAN),
    "calendar columns": table("2024,1,31,12,{t.minute},{v}", "Year,Month,Day,Hour,Minute,value"),
    "American": table("{t.month}/{t.day}/{t:%Y %I:%M %p},{v}"),
    "British": table("{t:%d/%m/%Y %H:%M:%S},{v}"),
    "Finnish": table("{t.day}.{t.month}.{t:%Y %H.%M};{v}", "aika;arvo", GERMAN),
    "month names": table('"Wed, Jan 31, 2024 {t:%H:%M}",{v}'),
    "French month": table("31 janv. 2024 {t:%Hh%M},{v}"),
    "compact": table("{t:%Y%m%d%H%M},{v}"),
    "offsets": table("{t:%Y-%m-%dT%H:%M:%S}.000+0100,{v}"),
    "zone name": table("{t} CET,{v}"),
    "jitter": table("{t:%Y-%m-%d %H:%M}:0{n},{v}"),
    "unix seconds": "t,v\n" + "".join(f"{t:.0f},{v}\n" for t, v in zip(STARTS, VALUES, strict=True)),
    "unix milliseconds": "t,v\n" + "".join(f"{t:.0f}000,{v}\n" for t, v in zip(STARTS, VALUES, strict=True)),
    "serial days": "t,v\n" + "".join(f"{45322.5 + n / 96:.5f},{v}\n" for n, v in enumerate(VALUES)),
    "xlsx": workbook(data=ROWS),
    "xlsx among notes": workbook(notes=[["Exported", date(2024, 2, 1)]], data=[["Report"], [], *ROWS]),
    "xlsx with date and time apart": workbook(
        data=[[None, "day", "time", "v"], *([None, t.date(), time(12, t.minute), v] for t, v in ROWS[1:])]
    ),
    "xlsx of unsplit lines": workbook(data=[[line] for line in table("{t};{v}", "t;v", GERMAN).splitlines()]),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_reads_like_the_clean_one(read, name):
    series = read(ORDINARY[name], timezone=BERLIN)
    assert series.starts.tolist() == STARTS
    assert series.values.tolist() == VALUES
    assert (series.ends - series.starts).tolist() == [900] * 4


AMBIGUOUS = {
    "timezone": (table(), BERLIN),
    "column": (table("{t}Z,1.5,{v}", "time,pv,Load [kW]"), "load"),
    "rows": (table("{t}Z,in,{v}\n{t}Z,out,9.5", "time,flow,value"), "flow=in"),
    "sheet": (workbook(one=[[f"{t}Z", 1] for t in TIMES], two=[[f"{t}Z", v] for t, v in ROWS[1:]]), "two"),
}


@pytest.mark.parametrize("option", AMBIGUOUS)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, option):
    content, value = AMBIGUOUS[option]
    others = {"timezone": BERLIN} if "Z" in str(content) or option == "sheet" else {}
    with pytest.raises(InputError, match=f"data.csv: .*`{option}`"):
        read(content, **others)
    assert read(content, **others, **{option: value}).values.tolist() == VALUES


def test_day_and_month_are_told_by_the_days_around_or_else_asked_for(read):
    one_day = "t,v\n01/02/2024 00:00,1\n01/02/2024 12:00,2\n"
    with pytest.raises(InputError, match=r"line 2: .* 1 February 2024 or 2 January 2024; set `date_order`"):
        read(one_day, timezone="UTC")
    assert read(one_day, timezone="UTC", date_order="mdy").start.month == 1
    assert read(one_day + "02/02/2024 00:00,3\n", timezone="UTC").start.month == 2
    assert read(one_day + "01/03/2024 00:00,3\n", timezone="UTC").start.month == 1


def test_a_mark_before_three_digits_is_told_by_the_neighbours_or_else_asked_for(read):
    alone = table("{t}Z;{v}", "t;a", ["1.234", "987", "1.100", "2.000"])
    with pytest.raises(InputError, match=r"line 2: '1.234' may be 1.234 or 1234; set `decimal`"):
        read(alone)
    assert read(alone, decimal="point").values[0] == 1.234
    beside = table("{t}Z;{v};0,5", "t;a;b", ["1.234", "987", "1.100", "2.000"])
    assert read(beside, column="a").values[0] == 1234


def test_times_that_end_at_midnight_may_mark_ends(read):
    ends = "t,v\n" + "".join(f"2024-01-31 {hour:02}:00,{hour}\n" for hour in range(1, 24))
    with pytest.raises(InputError, match="`stamps`"):
        read(ends + "2024-02-01 00:00,24\n", timezone="UTC")
    for series in (
        read(ends + "2024-02-01 00:00,24\n", timezone="UTC", stamps="end"),
        read(ends + "2024-01-31 24:00,24\n", timezone="UTC"),
    ):
        assert (series.start.hour, series.values[0], series.end.day) == (0, 1, 1)


def test_a_running_total_is_noticed_and_becomes_the_energy_between_readings(read):
    readings = table("{t}Z,{v}", "time,Reading (kWh)", [5000.0, 5000.25, 5000.75, 5001.0])
    with pytest.raises(InputError, match="`cumulative`"):
        read(readings)
    assert read(readings, cumulative=True).to("kW").values.tolist() == [1, 2, 1]
    assert read(readings, cumulative=False).values[0] == 5000
    with pytest.raises(InputError, match="falls at 2024-01-31T12:15"):
        read(table("{t}Z,{v}"), cumulative=True)


def test_a_file_without_dates_needs_its_start_and_step(read):
    undated = ",0,1\n0,0.5,1.5\n1,0.25,2.5\n2,0.75,3.5\n"
    with pytest.raises(InputError, match=r"`start`.*`step_minutes`"):
        read(undated, column="1")
    series = read(undated, column="1", start="2024-03-31T01:00", step_minutes=60, timezone=BERLIN)
    assert (series.values.tolist(), series.end) == ([1.5, 2.5, 3.5], datetime(2024, 3, 31, 3, tzinfo=UTC))
    assert read("load\n0,5\n1\n1,5\n", start="2024-01-01T00:00Z", step_minutes=5).values.tolist() == [
        0.5,
        1,
        1.5,
    ]
    clocks = read("time,v\n23:00,1\n00:00,2\n", start="2024-06-28", timezone=BERLIN)
    assert clocks.end == datetime(2024, 6, 28, 23, tzinfo=UTC)


def test_a_row_for_each_day_with_a_column_for_each_time(read):
    header = "home,date," + ",".join(f"{hour % 24}:00" for hour in range(1, 25))
    rows = [f"{home},{day}-Jul-11," + ",".join([f"{home}.{day}"] * 24) for home in (1, 2) for day in (1, 2)]
    content = "\n".join([header, *rows])
    with pytest.raises(InputError, match="`rows` to one of 'home=1', 'home=2'"):
        read(content, column="value", timezone="UTC")
    series = read(content, column="value", rows="home=2", timezone="UTC")
    assert series.start == datetime(2011, 7, 1, tzinfo=UTC)
    assert series.values.tolist() == [2.1] * 24 + [2.2] * 24


@pytest.mark.parametrize("token", ["", "-", "n/e", "N/A", "NaN", "null", "#DIV/0!", "unavailable"])
def test_a_missing_value_is_missing_and_never_zero(read, token):
    series = read(table("{t}Z,{v}", values=[token, 2, token, 4]))
    assert [math.isnan(value) for value in series.values] == [True, False, True, False]


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("t,Load [kW]", "kW"),
        ("t,load_kwh", "kWh"),
        ("t,P (kW)", "kW"),
        ("t,P / MW", "MW"),
        ("t,grid_ct_kw", "kW"),
        ("t,Power (W)", "W"),
        ("t,W 3 meter", None),
        ("t,5 kW roof (Wh)", "Wh"),
        ("t,PV 5 kWp", None),
        ("t,Preis in ct/kWh", "ct/kWh"),
        ("t,price_eur_per_mwh", "EUR/MWh"),
        ("t,SpotPriceDKK", "DKK"),
        ("t,Unit rate (p/kWh)", "p/kWh"),
        ("t,GHI W/m²", "w/m2"),
        ("t,load\n,kWh", "kWh"),
        ("t,Day Ahead\n,Price (EUR/MWh)", "EUR/MWh"),
        ("Unit: MW\nt,load", "MW"),
    ],
)
def test_the_unit_is_found(read, header, unit):
    found = read(table("{t}Z,{v}", header)).unit
    assert (found and found.name) == unit


def test_the_unit_may_stand_in_the_rows(read):
    assert read(table("{t}Z,{v} kWh")).unit.name == "kWh"
    assert read(table("{t}Z,{v},GBP", "MTU,Price [EUR/MWh],Currency")).unit.name == "GBP/MWh"


BAD = [
    ("", "is empty"),
    ("time,value\n", "no rows of data"),
    (table("{t}Z,{v}", values=[1, "about 2", 3, 4]), "line 3: 'about 2' is not a number"),
    (table("{t}Z,{v}", values=["inf", 2, 3, 4]), "line 2: 'inf' is not a number"),
    (table("{t}Z,{v}", values=[1, "1e999", 3, 4]), "line 3: .* too large"),
    (table("{t}Z;{v}", "t;v", ["1.5", "2,5", 3, 4]), "line 2: .* point, but line 3: .* comma"),
    (table("{t}Z,{v}", values=GERMAN), "line 2: has more cells than the header"),
    (table("{t}Z,{v}").replace("01-31 12:00", "02-31 12:00"), "line 2: '2024-02-31' is not a date"),
    (table("{t}Z,{v}").replace("12:00:00", "12:0x"), "line 2: .* is not a date and time"),
    (table("{t}Z,{v}").replace("2024-01-31 12:30:00Z", "soon"), "line 4: 'soon' is not a date and time"),
    (table("{t}Z,{v}", footer="2024-01-31 12:45Z,8"), "lines 5 and 6 give 7.0 and 8 for 2024-01-31T12:45"),
    (table("{t}Z,{v}") + table("{t}Z,{v}", "when,Wh"), "line 6: .* another table"),
    (table("{t}Z,{v}", values=[""] * 4), "no column of numbers"),
    (table("{t}Z,{v}", 'time,"value') + table() * 2, "line 1: a quote"),
    ("t,v\n2024-01-31T00:00Z,1\n", "`step_minutes`"),
    ("t,v\n" + "".join(f"2024-01-31T00:{m:02}Z,1\n" for m in (0, 7, 18, 23, 40, 53)), "irregular"),
    ("t,v\n" + "x\n" * 700_000, "limit of 600,000 lines"),
    ('{"prices": []}', "is JSON"),
    ("<!DOCTYPE html><html></html>", "web page"),
    (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
    (bytes(range(1, 256)) * 4, "is not text"),
    (archive(prices="<a/>"), "zip archive of 'prices'"),
    (workbook(data=ROWS)[:-40], "damaged workbook"),
]


@pytest.mark.parametrize(("content", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_a_bad_file_names_its_fault(read, content, cause):
    with pytest.raises(InputError, match=f"data.csv: .*{cause}"):
        read(content)


@settings(max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from([content for content in ORDINARY.values() if isinstance(content, str)]),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.text('019,;.:-/"\n #aZ', max_size=3)), max_size=3
    ),
)
def test_a_damaged_file_gives_a_sound_series_or_a_message(read, content, edits):
    for place, cut, text in edits:
        at = int(place * len(content))
        content = content[:at] + text + content[at + cut :]
    try:
        series = read(content, timezone=BERLIN)
    except InputError:
        return
    assert (series.starts < series.ends).all()
    assert (series.ends[:-1] <= series.starts[1:]).all()
    assert not np.isinf(series.values).any()
