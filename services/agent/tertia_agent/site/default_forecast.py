"""A forecast for solar or wind that has only a history."""

from tertia_agent.devices.renewable import Renewable
from tertia_agent.site.history import whole_days
from tertia_agent.site.schema import Site


def with_usual_forecasts(site: Site) -> Site:
    """Such a device expects the mean of its days in season. Raises `InputError`."""
    start, devices = site.start.astimezone(site.tzinfo), list(site.devices)
    for index, device in enumerate(devices):
        if not (isinstance(device, Renewable) and device.history_kw):
            continue
        if device.forecast_kw is None and not device.scenarios_kw:
            history = device.history_kw.read(site.timezone).to("kW")
            days = whole_days(history, site.tzinfo, start.time(), site.slot_minutes, site.grid.slots)
            usual_kw = days.in_season(start.date()).values.mean(axis=0).round(6).tolist()
            devices[index] = device.model_copy(update={"forecast_kw": usual_kw})
            site = site.model_copy(update={"devices": devices})
    return site
