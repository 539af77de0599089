from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from tertia_coordinator.requests.admission import RejectedError, admit, complete
from tertia_coordinator.requests.results import served, unserved
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.protocol.request import Request, Result


def at(clock):
    return datetime.fromisoformat(f"2021-03-02T{clock}+01:00")


GRID = TimeGrid(start=at("00:00"), slot_minutes=15, whole_slots=96)


def test_the_defaults_are_the_next_slot_of_the_pools_clock():
    admitted = admit(Request(power_kw=100), GRID, at("06:45"))
    request = admitted.request
    assert (request.issued_at, request.start, request.end) == (at("06:45"), at("07:00"), at("07:15"))
    assert (admitted.coupling.lower_kw.tolist(), admitted.coupling.upper_kw.tolist()) == ([95], [105])
    assert request.id


def test_a_list_sets_the_length_of_the_window():
    assert admit(Request(power_kw=[1, 2, 3], start=at("08:00")), GRID, at("00:00")).slots == slice(32, 35)


def test_issued_at_moves_the_clock_forward_but_never_back():
    window = {"power_kw": 1, "start": at("12:00")}
    assert admit(Request(issued_at=at("09:10"), **window), GRID, at("06:00")).window.free_from == at("09:15")
    assert admit(Request(issued_at=at("03:00"), **window), GRID, at("06:00")).window.free_from == at("06:15")


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"start": at("05:00"), "end": at("06:00")}, "in the past"),
        ({"start": at("06:45"), "end": at("08:00")}, r"nothing before 2021-03-02T07:00:00\+01:00"),
        ({"start": at("07:05"), "end": at("08:00")}, "start .* is off the grid"),
        ({"start": at("07:00"), "end": at("08:05")}, "end .* is off the grid"),
        ({"start": at("23:00"), "end": at("23:00") + timedelta(hours=2)}, "outside the plan"),
        ({"issued_at": at("23:50")}, "outside the plan"),
        (
            {"start": at("07:00"), "end": at("08:00"), "price_eur_per_mwh": [1, 2]},
            "2 values for a window of 4",
        ),
    ],
)
def test_what_the_clock_or_grid_rules_out_is_rejected(fields, reason):
    with pytest.raises(RejectedError, match=reason):
        admit(Request(power_kw=1, **fields), GRID, at("06:45"))


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"power_kw": True}, "power_kw"),
        ({"power_kw": []}, "power_kw"),
        ({"power_kw": [1, 2], "price_eur_per_mwh": [1]}, "price_eur_per_mwh"),
        ({"power_kw": 1, "start": at("08:00"), "end": at("08:00")}, "end"),
    ],
)
def test_a_malformed_request_names_its_field(fields, field):
    with pytest.raises(ValidationError) as caught:
        Request(**fields)
    assert [error["loc"][0] for error in caught.value.errors()] == [field]


def test_the_status_follows_from_the_delivery_and_not_from_the_methods_word():
    admitted = admit(Request(power_kw=[100, -100]), GRID, at("06:45"))
    inside = served(admitted, np.array([95.0, -105.0]), 5, "I gave up", seconds=1)
    outside = served(admitted, np.array([94.9, -105.0]), 5, None, seconds=1)
    assert (inside.status, inside.reason) == ("fulfilled", None)
    assert (outside.status, outside.reason) == (
        "partial",
        "outside the band in 1 of 2 slots, by up to 0.1 kW",
    )


EXTREMES = [datetime.fromisoformat(text) for text in ("1971-01-01T00:00+14:00", "2199-12-31T23:59-12:00")]
TIMES = (
    st.none() | st.sampled_from(EXTREMES) | st.integers(-9, 300).map(lambda n: GRID.start + n * GRID.step / 3)
)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(issued_at=TIMES, start=TIMES, end=TIMES, power_kw=st.sampled_from([5.0, [1.0, 2.0]]))
def test_every_well_formed_request_is_admitted_or_gets_a_readable_result(**fields):
    if fields["start"] and fields["end"] and fields["end"] <= fields["start"]:
        return
    request = complete(Request(**fields), GRID, at("06:45"))
    try:
        admitted = admit(request, GRID, at("06:45"))
    except RejectedError as error:
        result = unserved(request, GRID, "rejected", str(error), seconds=0)
        assert Result.model_validate_json(result.model_dump_json()) == result
    else:
        assert admitted.now < admitted.window.free_from <= admitted.window.start < admitted.window.end
