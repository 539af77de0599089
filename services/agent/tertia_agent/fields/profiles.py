"""Values that vary by slot, such as a forecast or a price: a number, a list, a daily table or a file."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag

from tertia_agent.fields.daily_table import checked_table, is_daily_table
from tertia_shared.core.arrays import Floats
from tertia_shared.core.schema import Schema
from tertia_shared.core.time_grid import MAX_SLOTS, TimeGrid
from tertia_shared.series import Series, SeriesFile

DEAREST_USUAL_EUR_PER_KWH = 5.0
"""About the price cap of Europe's day-ahead markets."""

MAX_ACTUAL_VALUES = 100_000
LARGEST_NUMBER = 1e7
COLDEST_C, HOTTEST_C = -90.0, 150.0

Unit: TypeAlias = Literal["kW", "EUR/kWh", "°C", "l/h"]
Number = Annotated[float, Field(ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]


def _form(value: Any) -> str:
    if isinstance(value, str):
        return "a number" if value.strip("+-0123456789.,eE ") == "" else "a file"
    if isinstance(value, dict | SeriesFile):
        return "a file"
    return "a list" if isinstance(value, list | tuple) else "a number"


def _profile_form(value: Any) -> str:
    return "a daily table" if is_daily_table(value) else _form(value)


Profile = Annotated[
    Annotated[Number, Tag("a number")]
    | Annotated[list[Number], Field(min_length=1, max_length=MAX_SLOTS), Tag("a list")]
    | Annotated[dict[str, Number], AfterValidator(checked_table), Tag("a daily table")]
    | Annotated[SeriesFile, Tag("a file")],
    Discriminator(_profile_form),
]


def not_negative(profile: Profile) -> Profile:
    """A series file passes. Its values are checked once they have been read."""
    values = list(profile.values()) if isinstance(profile, dict) else profile
    if not isinstance(values, SeriesFile) and (np.array(values) < 0).any():
        raise ValueError("should not be negative")
    return profile


Amounts = Annotated[Profile, AfterValidator(not_negative)]

Actual = Annotated[
    Annotated[Number, Tag("a number")]
    | Annotated[list[Number], Field(min_length=1, max_length=MAX_ACTUAL_VALUES), Tag("a list")]
    | Annotated[SeriesFile, Tag("a file")],
    Discriminator(_form),
]
"""Like a profile, but at any resolution."""

Change: TypeAlias = Callable[[str, Profile, Unit], Profile]
"""Takes a profile's place in the site's file, its value and its unit, and gives its new value."""


class Profiled(Schema):
    """A part of a site with profiles. Reading files and moving to another day go through here."""

    profile_units: ClassVar[dict[str, Unit]] = {}
    """The fields that are profiles."""
    usually_constant: ClassVar[frozenset[str]] = frozenset()
    """Those of them that count as a plain field, and not as a series, while they are one number."""

    def with_profiles(self, change: Change, place: str = "") -> Self:
        changed: dict[str, Any] = {}
        for field, value in vars(self).items():
            if hasattr(value, "with_profiles"):  # quicker than pydantic's isinstance
                changed[field] = value.with_profiles(change, f"{place}{field}.")
            elif field in self.usually_constant and isinstance(value, int | float):
                continue
            elif field in self.profile_units and value is not None:
                changed[field] = change(place + field, value, self.profile_units[field])
        return self.model_copy(update=changed) if changed else self

    def profiles(self) -> dict[str, Profile]:
        """Every profile, by its place."""
        found: dict[str, Profile] = {}
        self.with_profiles(lambda place, profile, _: found.setdefault(place, profile))
        return found


def per_slot(profile: Profile, grid: TimeGrid) -> Floats:
    """A value for every slot. The parts of a split slot share one."""
    assert not isinstance(profile, SeriesFile | dict), "a site reads its files when it is validated"
    values = np.full(grid.whole_slots, profile, dtype=float)
    return values[grid.parents(grid.whole())] if grid.splits else values


def with_gaps(series: Series, grid: TimeGrid, unit: Unit) -> Floats:
    """The mean in each slot, and NaN in each that the series does not wholly cover."""
    edges = np.array([edge.timestamp() for edge in grid.edges])
    covered = (edges[:-1] >= series.starts[0]) & (edges[1:] <= series.ends[-1])
    for begins, ends in series.holes():
        covered &= (edges[1:] <= begins) | (edges[:-1] >= ends)
    values, series = np.full(grid.slots, np.nan), series.to(unit)
    for first, stop in np.flatnonzero(np.diff(covered, prepend=False, append=False)).reshape(-1, 2).tolist():
        values[first:stop] = series.on(grid.edges[first : stop + 1])
    return values


def check_unit(profile: Floats, unit: Unit) -> None:
    known = np.abs(profile[~np.isnan(profile)])
    if unit == "°C" and len(odd := profile[(profile < COLDEST_C) | (profile > HOTTEST_C)]):
        raise ValueError(f"has {odd[0]:g}, which is not from {COLDEST_C:g} to {HOTTEST_C:g}; is it in °C?")
    if unit == "l/h" and (profile < 0).any():
        raise ValueError("should not be negative")
    if unit == "EUR/kWh" and len(known) and (usual := float(np.median(known))) > DEAREST_USUAL_EUR_PER_KWH:
        raise ValueError(
            f"is typically {usual:g}, too much for EUR per kWh: write 0.08 for 80 EUR/MWh or 8 ct/kWh, "
            "or give the file's unit"
        )
