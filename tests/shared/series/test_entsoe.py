"""ENTSO-E's XML, and the published price files."""

import csv
import math
import re
from datetime import UTC, datetime

import pytest

from tertia_shared.core.errors import InputError
from tertia_shared.series import read_columns, read_series
from tests.support.reference import SHARED, reference

DATA = SHARED / "data"


def period(points, resolution="PT60M", start="00:00", end="04:00"):
    body = "".join(
        f"<Point><position>{at}</position><price.amount>{value}</price.amount></Point>"
        for at, value in points
    )
    interval = f"<timeInterval><start>2024-01-01T{start}Z</start><end>2024-01-01T{end}Z</end></timeInterval>"
    return f"<Period>{interval}<resolution>{resolution}</resolution>{body}</Period>"


def document(*series, curve="A03", currency="EUR"):
    head = f"<currency_Unit.name>{currency}</currency_Unit.name><curveType>{curve}</curveType>"
    body = "".join(f"<TimeSeries>{head}{each}</TimeSeries>" for each in series)
    root = "Publication_MarketDocument"
    return f'<?xml version="1.0"?>\n<{root} xmlns="urn:x">{body}</{root}>'


def test_left_out_points_repeat_under_a03_and_are_missing_under_a01(read):
    sparse = period([(1, 10), (3, -30)])
    assert read(document(sparse)).values.tolist() == [10, 10, -30, -30]
    assert read(document(sparse).encode("utf-16")).unit.name == "EUR/MWh"
    assert [math.isnan(v) for v in read(document(sparse, curve="A01")).values] == [False, True, False, True]


def test_each_period_has_its_own_start_and_resolution(read):
    series = read(document(period([(1, 2)], "PT15M", "04:00", "04:30"), period([(1, 1)])))
    assert (series.ends - series.starts).tolist() == [3600] * 4 + [900] * 2
    assert series.values.tolist() == [1, 1, 1, 1, 2, 2]


def test_overlapping_resolutions_and_directions_are_series_of_their_own(read):
    overlap = document(period([(1, 1)]), period([(1, 2)], "PT15M"))
    with pytest.raises(InputError, match="set `column` to one of 'PT60M', 'PT15M'"):
        read(overlap)
    assert read(overlap, column="PT15M").values.tolist() == [2] * 16
    flows = [
        f"<businessType>A97</businessType><flowDirection.direction>A0{n}</flowDirection.direction>"
        + period([(1, n)])
        for n in (1, 2)
    ]
    assert read(document(*flows), column="down").values[0] == 2


def test_the_unit_is_that_of_the_element_that_is_read(read):
    energy = document("<quantity_Measure_Unit.name>MAW</quantity_Measure_Unit.name>" + period([(1, 2.5)]))
    assert read(energy).unit.name == "EUR/MWh"
    assert read(energy.replace("price.amount", "quantity")).unit.name == "MW"
    capacity = read(energy.replace("price.amount", "procurement_Price.amount"))
    with pytest.raises(InputError, match="is in EUR/MW, a price of capacity, which cannot become EUR/MWh"):
        capacity.to("EUR/MWh")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (document(period([(5, 1)])), "position '5' is not one of its 4"),
        (document(period([(1, "1,5")])), "position 1: '1,5' is not a number"),
        (document(period([(1, 1)]), period([(1, 2)])), "gives both 1 and 2"),
        (document(period([(1, 1)], "P1M")), "resolution 'P1M'"),
        (document(period([(1, 1)], "PT1S")).replace("2024-01-01T04", "2100-01-01T04"), "limit"),
        (document(period([(1, 1)]))[:-20], "not well-formed"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        ("<a/>", "without ENTSO-E's TimeSeries"),
    ],
)
def test_a_bad_document_names_its_fault(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


# The column, the number of intervals, and values that were looked up in the file.
PUBLISHED = {
    "Elspotprices.csv": ("SpotPriceEUR", 1681, {"2024-11-06T22:00": 95.620003}),
    "RegulatingBalancePowerdata.csv": ("ImbalancePriceEUR", 841, {"2024-11-06T21:00": 112.839996}),
    "ES_day_ahead_2018-06-28.csv": ("price day ahead", 24, {"2018-06-27T22:00": 61.42}),
    "old_FR_2021.csv": (
        None,
        8760,
        {"2021-03-28T01:00": 35.43, "2021-10-31T00:00": 74.78, "2021-10-31T01:00": 69.37},
    ),
    "new_GUI_2025_extract.csv": (
        None,
        384,
        {"2025-03-30T01:00": 4.79, "2025-10-26T00:45": 2.18, "2025-10-26T01:00": 2.54},
    ),
    "Gro_handelspreise_2024_Stunde_extract.csv": (
        "Deutschland/Luxemburg",
        120,
        {"2024-03-31T00:00": 66.71, "2024-03-31T01:00": 64.98, "2024-10-27T01:00": 80.43},
    ),
    "A44_BE_60M_15M_mix.xml": (None, 216, {"2024-10-05T22:15": 55.35}),
    "A44_CZ_2016_DST_days_extract.xml": (None, 144, {"2016-03-26T00:00": 21.5}),
    "A44_DE_60M_15M_overlap.xml": ("sequence 2", 192, {"2024-10-05T22:15": 89.5}),
    "A44_NL_2024-09-02_PT60M_A03.xml": (None, 24, {"2024-09-01T23:00": 94.77}),
    "A84_NL_2025-05-29_PT15M_A03.xml": ("up", 34, {"2025-05-29T05:45": 11.252, "2025-05-29T08:15": 27.5}),
}


@reference
def test_every_published_price_file():
    files = {path.name: path for path in (DATA / "prices").rglob("*.*")}
    with pytest.raises(InputError, match="only an acknowledgement: No matching data"):
        read_series(files.pop("ack_999_no_matching_data.xml"))
    assert files.keys() == PUBLISHED.keys()
    for name, (column, size, known) in PUBLISHED.items():
        series = read_series(files[name], column=column)
        values = dict(zip(series.starts.tolist(), series.values.tolist(), strict=True))
        assert len(values) == size, name
        for time, value in known.items():
            assert values[datetime.fromisoformat(time).replace(tzinfo=UTC).timestamp()] == value, (name, time)
        assert all(end - start >= 86_400 for start, end in series.holes()), name
        if column:
            with pytest.raises(InputError, match=f"`column`.*{re.escape(column)}"):
                read_series(files[name])


@reference
def test_the_old_csv_layout_keeps_every_value_in_order():
    path = DATA / "prices/entsoe_csv/old_FR_2021.csv"
    rows = list(csv.reader(path.read_text().splitlines()))[1:]
    assert read_series(path).values.tolist() == [float(row[1]) for row in rows if row[1]]


@reference
def test_the_household_files():
    loads = DATA / "households/oxford_open/Loads_30min_2013JUN.csv"
    homes = read_columns(loads, start="2013-06-01T00:00Z", step_minutes=30)
    assert (len(homes), len(homes[0].values), homes[0].values[0]) == (116, 48, 0.6006)
    sydney = read_series(next(DATA.glob("households/ausgrid/*")), column="GC", timezone="Australia/Sydney")
    assert (len(sydney.values), len(sydney.holes())) == (17_566, 1)
