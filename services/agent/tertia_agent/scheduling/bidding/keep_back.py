"""Keeping back what is bid, when a site plans again."""

from collections.abc import Mapping

from tertia_agent.devices.base import DOWN, UP
from tertia_agent.devices.parts.forecast import ForecastDevice
from tertia_agent.milp.program import Goal, Program
from tertia_agent.milp.vector import Vector
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_shared.protocol.market import BidsUntil


def add_keep_back(
    program: Program, site: Site, plan: Plan, free: int, powers: Mapping[str, Vector], until: BidsUntil
) -> None:
    """Penalise max(0, direction · (export − planned)) for each device that the site controls.

    The site offered the power and the energy that its plan leaves. Until the last bid in a direction ends, a
    device that goes no further that way than planned still has both. The meter takes up a new forecast.
    """
    for direction, end in ((UP, until.up), (DOWN, until.down)):
        slots = slice(free, plan.grid.slot_from(end) if end and site.disclose_costs else free)
        hours = plan.grid.hours[slots]
        for device in site.devices if len(hours) else []:
            if not isinstance(device, ForecastDevice):
                moved = powers[device.name][: len(hours)] - plan.power_kw(device.name)[slots]
                used = program.add_slack(Goal.RESERVE, hours)
                program.add_constraints(direction * device.export_sign * moved <= used)
