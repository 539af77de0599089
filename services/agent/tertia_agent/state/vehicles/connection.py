"""Telling from `connected` when a vehicle has come or gone."""

from collections.abc import Mapping
from datetime import datetime

from tertia_agent.devices.loads.ev_charger import Visit
from tertia_agent.site.schema import Site
from tertia_agent.state.telemetry import Measurements
from tertia_agent.state.vehicles.visits import chargers_of, visits_around


def vehicle_news(
    site: Site, posted: Measurements, time: datetime, was_connected: Mapping[str, bool]
) -> Measurements:
    """The post with `connected` only where a vehicle has come or gone, and no energy of one that is absent.

    The last `connected` holds until the next. So a vehicle that never comes need not be reported again.
    """
    connected, energy_kwh = {}, dict(posted.energy_kwh)
    for name, charger in chargers_of(site, posted).items():
        if (is_connected := posted.connected.get(name, was_connected.get(name))) is None:
            continue
        last, present, following = visits_around(charger, time)
        if present and not is_connected:
            connected[name] = False
        elif is_connected and not present:
            # With no earlier reading, it may be one that has not left yet.
            is_late = bool(last and not last.has_left) and _is_nearer(last, following, time)
            has_come = not was_connected.get(name, is_late) and following
            if has_come or name in posted.departure:
                connected[name] = True
        if not connected.get(name, present):
            energy_kwh.pop(name, None)
    return posted.model_copy(update={"connected": connected, "energy_kwh": energy_kwh})


def _is_nearer(last: Visit | None, following: Visit | None, time: datetime) -> bool:
    return bool(last and (not following or time - last.departure < following.arrival - time))
