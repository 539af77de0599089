"""A part of a site's slots, as a site of its own."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

import numpy as np

from tertia_agent.site.schema import Site
from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid


def grid_between(grid: TimeGrid, start: datetime, end: datetime) -> TimeGrid:
    """From one edge of a whole slot to another, which may lie beyond the grid."""
    return TimeGrid(
        start=start,
        slot_minutes=grid.slot_minutes,
        whole_slots=(end - start) // grid.step,
        splits=tuple(time for time in grid.splits if start < time < end),
    )


def site_between(
    site: Site, grid: TimeGrid, powers: Mapping[str, Floats], start: datetime, end: datetime
) -> Site:
    """The devices begin in the state that these schedules on `grid` reach by `start`."""
    assert site.planning is not None
    first, whole = grid.slot_from(start), site.grid.between(start, end)
    own, part = site.baseline_grid.between(start, end), grid_between(site.baseline_grid, start, end)
    devices = [
        device.model_copy(
            update={"baseline_kw": device.baseline_kw[own]}
            | (device.state_at(grid, powers[device.name], first) if first else {})
        )
        for device in site.devices
    ]
    peak_kw = site.planning.peak_kw
    if first and (charge := site.peak_charge(grid)):
        export = np.sum([device.export_sign * powers[device.name] for device in site.devices], axis=0)
        peak_kw = replace(charge, so_far_kw=peak_kw).reached_kw(export, first)
    planning = site.planning.model_copy(
        update={
            "peak_kw": peak_kw,
            "splits": part.splits,
            "uncommitted_kw": site.planning.uncommitted_kw and site.planning.uncommitted_kw[whole],
            "followed_kw": {name: power[whole] for name, power in site.planning.followed_kw.items()},
        }
    )
    site = site.model_copy(update={"devices": devices, "planning": planning, **site.placed_on(part)})
    return site.with_profiles(lambda _, profile, __: profile[whole] if isinstance(profile, list) else profile)
