"""What a post changes in a charger's visits."""

from datetime import datetime, timedelta

from tertia_agent.devices.loads.ev_charger import EvCharger, Visit
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_agent.state.telemetry import Measurements, refusal
from tertia_shared.core.suggestions import did_you_mean
from tertia_shared.core.time_grid import TimeGrid

LONGEST_VISIT = timedelta(days=31)
_WRONG_UNIT = 50
"""An energy that takes this many hours at full power, and more than the visit has, is not in kWh."""


def chargers_of(site: Site, posted: Measurements) -> dict[str, EvCharger]:
    """Raises `InputError` if the post names another."""
    chargers = {each.name: each for each in site.devices if isinstance(each, EvCharger)}
    for field in ("connected", "departure", "energy_due_kwh"):
        for name in getattr(posted, field).keys() - chargers.keys():
            raise refusal(field, f"no charger is called {name!r}{did_you_mean(name, chargers)}")
    return chargers


def with_visits(site: Site, plan: Plan, posted: Measurements, time: datetime, free_from: datetime) -> Site:
    """The site with what the post says of its vehicles, or `site` itself if that is nothing new.

    The slots before `free_from` stay as planned. Raises `InputError`.
    """
    changed = {}
    for name, charger in chargers_of(site, posted).items():
        if name in posted.vehicles:
            new = _reported(charger, plan, posted, time, free_from)
            if new is not charger:
                changed[name] = new
    if not changed:
        return site
    return site.model_copy(update={"devices": [changed.get(each.name, each) for each in site.devices]})


def visits_around(charger: EvCharger, time: datetime) -> tuple[Visit | None, Visit | None, Visit | None]:
    """The last that is over, the one under way, and the next. If one was cut, its rest is the next."""
    count = 3 if charger.is_daily else 3 + LONGEST_VISIT.days
    days = TimeGrid(start=time - timedelta(days=1), slot_minutes=1440, whole_slots=count)
    visits = charger.visits(days)
    over = [each for each in visits if each.departure <= time or each.has_left]
    present = next((each for each in visits if each not in over and each.arrival <= time), None)
    usual = charger.usual_visits(days) if over and over[-1].has_left else []
    rest = [each for each in usual if each.arrival <= time < each.departure]
    coming = [*rest, *(each for each in visits if each.arrival > time and not each.has_left)]
    return over[-1] if over else None, present, coming[0] if coming else None


def _reported(
    charger: EvCharger, plan: Plan, posted: Measurements, time: datetime, free_from: datetime
) -> EvCharger:
    name, known_kwh = charger.name, charger.known_kwh
    _, present, following = visits_around(charger, time)
    is_connected, departure = posted.connected.get(name), posted.departure.get(name)
    old = present or following
    if is_connected is False and present:
        new = present.model_copy(update={"departure": min(present.departure, free_from), "has_left": True})
    elif is_connected and not present:
        if following and departure and departure <= following.arrival:
            old = None  # A visit in between leaves the usual one as it is.
        if not (until := departure or (following and following.departure)):
            return charger
        due_kwh = (old or charger).energy_kwh
        new = Visit(arrival=time, start=free_from, departure=until, energy_kwh=due_kwh)
        known_kwh = known_kwh | {free_from: 0.0}
        new = _amended(new, charger, plan, posted, time, free_from)
    elif old is None or (not present and old.arrival <= time):
        if is_connected is None and name in posted.departure:
            raise refusal(
                f"departure.{name}", "no vehicle is there or expected; post connected: true with it"
            )
        return charger
    elif (new := _amended(old, charger, plan, posted, time, free_from)) == old:
        return charger
    kept = [each for each in charger.reported if each != old and (each.has_left or not each.overlaps(new))]
    return charger.model_copy(update={"reported": (*kept, new), "known_kwh": known_kwh})


def _amended(
    visit: Visit, charger: EvCharger, plan: Plan, posted: Measurements, time: datetime, free_from: datetime
) -> Visit:
    """With the departure and the energy that were posted."""
    name = charger.name
    if departure := posted.departure.get(name):
        if departure <= max(time, visit.arrival):
            cause = (
                "is not in the future"
                if departure <= time
                else f"is before the arrival at {visit.arrival.isoformat()}"
            )
            raise refusal(f"departure.{name}", cause)
        if departure > time + LONGEST_VISIT:
            raise refusal(f"departure.{name}", f"is more than {LONGEST_VISIT.days} days ahead")
        # The running slot keeps what was planned for it.
        visit = visit.model_copy(update={"departure": max(departure, min(visit.departure, free_from))})
    if (due_kwh := posted.energy_due_kwh.get(name, visit.energy_kwh)) != visit.energy_kwh:
        hours = max((visit.departure - visit.arrival) / timedelta(hours=1), _WRONG_UNIT)
        if due_kwh > hours * charger.max_charge_kw:
            raise refusal(
                f"energy_due_kwh.{name}", f"{due_kwh:g} cannot be right for this charger; is it in kWh?"
            )
        past = plan.grid.between(visit.start, free_from)
        given_kwh = charger.levels_kwh(plan.grid, plan.power_kw(name))[1][past].max(initial=0.0)
        visit = visit.model_copy(update={"energy_kwh": due_kwh, "given_kwh": float(given_kwh)})
    return visit
