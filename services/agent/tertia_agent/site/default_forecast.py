"""A forecast for solar or wind that has only a history."""

import numpy as np

from tertia_agent.devices.renewable import Renewable
from tertia_agent.site.history import DAY_MINUTES, whole_days
from tertia_agent.site.schema import Site


def with_usual_forecasts(site: Site) -> Site:
    """Such a device expects the mean of its days in season. Raises `InputError`."""
    start, devices = site.start.astimezone(site.tzinfo), list(site.devices)
    for index, device in enumerate(devices):
        if not (isinstance(device, Renewable) and device.history_kw):
            continue
        if device.forecast_kw is None and not device.scenarios_kw:
            history = device.history_kw.read(site.timezone).to("kW")
            slots = site.grid.slots
            if device.recurrence and not DAY_MINUTES % site.slot_minutes:  # The mean day repeats.
                slots = min(slots, DAY_MINUTES // site.slot_minutes)
            days = whole_days(history, site.tzinfo, start.time(), site.slot_minutes, slots)
            day_kw = days.in_season(start.date()).values.mean(axis=0).round(6)
            usual_kw = np.resize(day_kw, site.grid.slots).tolist()
            devices[index] = device.model_copy(update={"forecast_kw": usual_kw})
            site = site.model_copy(update={"devices": devices})
    return site
