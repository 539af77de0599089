from datetime import UTC, datetime, timedelta

import pytest

from tertia_coordinator.requests.admission import admit
from tertia_shared.core.errors import InputError
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.protocol.messages import PoolStatus
from tertia_tso.request_scripts import random_day, scripted_day

START = datetime(2021, 3, 2, tzinfo=UTC)


def pool(slot_minutes=15, slots=96, minutes_in=0):
    grid = TimeGrid(start=START, slot_minutes=slot_minutes, whole_slots=slots)
    return PoolStatus(grid=grid, now=START + timedelta(minutes=minutes_in), agents=5)


@pytest.mark.parametrize(
    ("status", "count"),
    [(pool(), 6), (pool(), 48), (pool(60, 72, 610), 5), (pool(180, 8), 4), (pool(5, 288), 1)],
)
def test_a_random_day_is_admitted_in_order_and_never_overlaps(status, count):
    for seed in range(8):
        day, now, busy_until = random_day(status, seed, count), status.now, status.now
        assert len({request.id for request in day}) == count
        for request in day:
            now = admit(request, status.grid, now).now
            assert busy_until <= request.start < status.now + timedelta(days=1)
            assert 0 < abs(request.power_kw) <= 50
            busy_until = request.end


def test_the_seed_decides_the_day():
    assert random_day(pool(), 1, 6) == random_day(pool(), 1, 6)
    powers = [[request.power_kw for request in random_day(pool(), seed, 6)] for seed in (1, 2)]
    assert powers[0] != powers[1]
    with pytest.raises(InputError, match="room for 2 requests"):
        random_day(pool(minutes_in=23 * 60), 1, 6)


def test_a_script_is_a_list_a_document_or_one_request(tmp_path):
    path = tmp_path / "day.yaml"
    for text in ("- power_kw: 5", "version: 1\nrequests:\n  - power_kw: 5", "power_kw: 5"):
        path.write_text(text)
        assert [request.power_kw for request in scripted_day(path)] == [5]
    for text, complaint in (
        ("- power_kw: 5\n- power_mw: 5", r"day.yaml: requests\[1\].power_mw"),
        ("version: 2\nrequests:\n  - power_kw: 5", "version"),
        ("[]", "should not be empty"),
    ):
        path.write_text(text)
        with pytest.raises(InputError, match=complaint):
            scripted_day(path)
