"""The paper's homes, synthetic and from files."""

from datetime import date

import pytest

from tertia_agent.site.schema import Site
from tertia_lab import examples
from tertia_lab.examples.home_files import case_from_files
from tertia_shared.core.errors import InputError
from tests.support.reference import SHARED, reference


def homes(count, case=None):
    return [Site.model_validate(each) for each in examples.pool_documents("homes", count, 0, case)]


def days(tmp_path, name, header, value, first=1, last=3):
    rows = [
        f"2024-02-{day:02} {hour:02}:{minute:02},{value(day, hour)}"
        for day in range(first, last + 1)
        for hour in range(24)
        for minute in (0, 30)
    ]
    (tmp_path / name).write_text("\n".join([header, *rows]))
    return str(tmp_path / name)


def test_the_batteries_and_the_tariff_are_the_papers():
    pool = homes(examples.KINDS["homes"].prosumers)
    first, last = pool[0].devices[2], pool[99].devices[2]
    assert (len(pool), first.max_kwh, first.max_discharge_kw, first.ageing.segments) == (100, 10, 3.8, 10)
    assert (first.ageing.replacement_cost_eur, last.ageing.replacement_cost_eur) == (3000, 5970)
    assert (first.charge_efficiency, last.charge_efficiency) == (0.98, 0.881)
    tariff = pool[0].tariff
    fees = [buy - sell for buy, sell in zip(tariff.buy_eur_per_kwh, tariff.sell_eur_per_kwh, strict=True)]
    assert [hour for hour, fee in enumerate(fees) if fee > 0.01] == list(range(13, 23))
    assert not pool[0].has_baseline


def test_a_day_with_a_clock_change_has_its_25_hours():
    assert homes(1, case_from_files(1, day="2024-10-27"))[0].grid.slots == 25


def test_homes_take_the_nearest_days_of_a_meter_file(tmp_path):
    load = days(
        tmp_path, "load, old.csv", "time,Wh,other", lambda day, hour: f"{100 * day + 10 - abs(hour - 10)},1.5"
    )
    prices = days(tmp_path, "prices.csv", "time,ct/kWh", lambda day, hour: hour, first=3)
    case = case_from_files(4, [f"{load},column=Wh"], prices=prices, timezone="Europe/Oslo")
    pool = homes(4, case)
    assert case.day == date(2024, 2, 3)
    assert [site.devices[0].forecast_kw[5] for site in pool] == [0.61, 0.41, 0.21, 0.61]
    assert pool[0].tariff.sell_eur_per_kwh[5] == 0.05


def test_solar_is_scaled_only_where_it_is_per_unit(tmp_path):
    def noon_kw(header):
        solar = days(tmp_path, "pv.csv", header, lambda day, hour: 0.5 * (hour == 12))
        return homes(1, case_from_files(1, solar=[solar]))[0].devices[1].forecast_kw[12]

    assert noon_kw("time,kW") == 0.5
    assert 1.5 <= noon_kw("time,pv") <= 4


def test_a_bad_file_names_the_option_and_how_to_give_it(tmp_path):
    with pytest.raises(InputError, match="FILE,column=VALUE"):
        case_from_files(1, prices=days(tmp_path, "p.csv", "time,a,b", lambda day, hour: "50.5,60.5"))
    with pytest.raises(InputError, match="set `scale` to -1"):
        case_from_files(1, [days(tmp_path, "l.csv", "time,kW", lambda day, hour: -1)])
    with pytest.raises(InputError, match="no whole day"):
        case_from_files(1, [days(tmp_path, "l.csv", "time,kW", lambda day, hour: hour or "")])


@reference
def test_the_published_households_and_prices():
    data = SHARED / "data"
    case = case_from_files(
        100,
        [f"{data}/households/oxford_open/Loads_30min_2013JUN.csv"],
        [f"{data}/households/oxford_open/PVpu_30min_2013JUN.csv"],
        f"{data}/prices/ES_day_ahead_2018-06-28.csv,column=price day ahead",
    )
    (first,) = homes(1, case)
    assert (len(case.loads_kw), len(case.solar), case.day) == (100, 60, date(2018, 6, 28))
    assert (first.devices[0].forecast_kw[0], first.tariff.sell_eur_per_kwh[0]) == (0.554, 0.06142)
