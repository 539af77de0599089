"""Planning day after day, from the site's file as it then is."""

import logging
from datetime import datetime, timedelta
from pathlib import Path

from tertia_agent.fields.calendar import slots_in_a_day
from tertia_agent.scheduling import rolling_horizon
from tertia_agent.scheduling.load_site import load_site, read_site
from tertia_agent.site.default_forecast import with_usual_forecasts
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_shared.core.errors import InputError
from tertia_shared.core.time_grid import TimeGrid

log = logging.getLogger(__name__)

KEPT_PAST = timedelta(hours=12)
LONGEST_GAP = timedelta(days=8)
"""A plan that ended longer ago says nothing of today, and the site starts from its file again."""


def plan_until(file: Path, site: Site, plan: Plan, now: datetime, until: datetime) -> Site | None:
    """Add whole local days. Returns the site with the plan as its baselines, or None if it got no further."""
    furthest = None
    while plan.grid.end < until:
        try:
            furthest = site = _one_more_day(file, site, plan, now)
        except InputError as error:
            log.error("site %s cannot plan beyond %s: %s", site.id, plan.grid.end.isoformat(), error)
            break
        plan = Plan.baseline(site)
    return furthest


def _one_more_day(file: Path, site: Site, plan: Plan, now: datetime) -> Site:
    if now > plan.grid.end + LONGEST_GAP:
        return _today(file, site, now)
    try:
        ahead = with_usual_forecasts(read_site(file, rolling_horizon.next_day(site)))
    except InputError:
        if now < rolling_horizon.next_day(site).end:
            raise
        return _today(file, site, now)  # Its series files have moved on past the days that it missed.
    site = rolling_horizon.trim(site, plan, now - KEPT_PAST)
    return rolling_horizon.extend(site, Plan.baseline(site), ahead)


def _today(file: Path, site: Site, now: datetime) -> Site:
    grid = site.grid
    midnight = now.astimezone(site.tzinfo).replace(hour=0, minute=0, second=0, microsecond=0)
    start = grid.start + (midnight - grid.start) // grid.step * grid.step
    slots = slots_in_a_day(start, site.tzinfo, site.slot_minutes)
    today = load_site(file, TimeGrid(start=start, slot_minutes=site.slot_minutes, whole_slots=slots))
    if today.id != site.id:
        raise InputError(f"{file}: id: is now {today.id!r}, but this agent is {site.id!r}")
    log.warning("site %s starts afresh on %s, in the state that its file gives", site.id, midnight.date())
    return rolling_horizon.trim(today, Plan.baseline(today), start)
