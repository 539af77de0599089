"""What a method may ask of an agent, and what comes back: prices down, profiles up.

A profile is a site's change of export against its plan, one value per slot of the window.
"""

from math import inf, isfinite
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from tertia_shared.core.arrays import Floats
from tertia_shared.core.schema import Schema, Time
from tertia_shared.core.time_grid import TimeGrid

POWER_DECIMALS = 6
"""Profiles are rounded to a milliwatt, which keeps messages short."""

NEGLIGIBLE_GAP_EUR = 0.01
"""An agent does not search for a schedule that could save it less than this."""

Mode = Literal["relaxed", "exact", "held"]


class ChangeLimits(Schema):
    """Hard limits on a profile. Null is no limit, and zero is always allowed."""

    lower_kw: tuple[Annotated[float, Field(le=0)] | None, ...]
    upper_kw: tuple[Annotated[float, Field(ge=0)] | None, ...]

    @classmethod
    def of(cls, lower_kw: Floats, upper_kw: Floats) -> Self:
        lower, upper = (
            tuple(kw + 0.0 if isfinite(kw) else None for kw in each.round(POWER_DECIMALS).tolist())
            for each in (lower_kw, upper_kw)
        )
        return cls(lower_kw=lower, upper_kw=upper)


class Window(Schema):
    """When a site may change its plan."""

    free_from: Time
    """Nothing before this time changes."""
    start: Time
    """The site's export may change from here. A start inside a slot splits that slot."""
    end: Time
    """From here on, the site's export stays as planned."""
    splits: tuple[Time, ...] = ()
    """Where orders have split the pool's slots. A site that missed one of them catches up."""
    limits: ChangeLimits | None = Field(default=None, exclude_if=lambda limits: limits is None)
    """For `one_way`, and to keep rebound out of the ramps. Older agents ignore it."""

    def limits_kw(self, slots: int) -> tuple[Floats, Floats]:
        """The least and the most change in each of the window's slots."""
        if self.limits is None:
            return np.full(slots, -inf), np.full(slots, inf)
        return (
            np.array([-inf if kw is None else kw for kw in self.limits.lower_kw]),
            np.array([inf if kw is None else kw for kw in self.limits.upper_kw]),
        )

    def on(self, grid: TimeGrid) -> TimeGrid:
        """A plan's grid, with the splits that this window needs."""
        for time in (self.start, *self.splits):
            grid = grid.split(time)
        return grid


class Corridor(Schema):
    """Stay between these profiles, or come as near as you can."""

    lower_kw: list[float]
    upper_kw: list[float]
    penalty_eur_per_mwh: float | None = Field(default=None, ge=0)
    """What energy outside the corridor costs. Null puts the corridor before all of the site's costs."""


class Pull(Schema):
    """Pay weight / 2 · (profile − target)² in each slot."""

    target_kw: list[float]
    weight_eur_per_kw2: float = Field(gt=0)


class Rival(Schema):
    """Take these switches instead, if that pays better with the premium."""

    hold: int = Field(ge=0)
    premium_eur: float


class Question(Schema):
    """Which profile is best for you, if its energy earns these prices?"""

    mode: Mode
    """`relaxed` lets switches be fractions, `exact` does not, and `held` keeps them as in `hold`."""
    price_eur_per_mwh: list[float]
    hold: int = Field(default=0, ge=0)
    """In `held` mode, the round whose answer sets the switches. Round 0 is the current plan."""
    rival: Rival | None = None
    """In `held` mode, other switches to choose from. The other modes ignore it."""
    reach: bool = False
    """Ignore your own costs: go as far as you can in the direction of the prices."""
    corridor: Corridor | None = None
    pull: Pull | None = None
    time_limit_seconds: float = Field(default=5.0, gt=0)
    """In `exact` mode, answer with the best schedule found by then."""


class Proposal(Schema):
    """An agent's answer to a question."""

    power_kw: list[float]
    pattern: int | None = Field(default=None, ge=0)
    """The first round in which the switches stood as they do here. Null if they are fractions."""
    gap_eur: float | None = Field(default=0.0, ge=0)
    """How much better other switches might be; null if unknown. For its own switches, the answer is best."""
