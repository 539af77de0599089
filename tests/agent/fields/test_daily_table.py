import pytest

from tertia_shared.core.errors import InputError
from tests.support.sites import site_of


def forecast(table, **fields):
    return site_of({"type": "load", "forecast_kw": table}, **fields).devices[0].forecast_kw


def test_a_value_holds_until_the_next_time_and_a_slot_gets_the_mean():
    assert forecast({"22:00": 1, "6:30": 3}) == [1] * 6 + [2] + [3] * 15 + [1] * 2


def test_a_table_follows_the_local_clock_through_a_change():
    day = forecast({"06:00": 1, "07:00": 0}, timezone="Europe/Berlin", start="2024-10-27T00:00")
    assert day == [0] * 7 + [1] + [0] * 17


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"24:00": 1}, "from 00:00 to 23:59"),
        ({"6:00": 1, "06:00": 2}, "same time"),
        ({"6": 1}, "time of day"),
    ],
)
def test_a_bad_table_is_refused(table, cause):
    with pytest.raises(InputError, match=f"forecast_kw.*{cause}"):
        forecast(table)
