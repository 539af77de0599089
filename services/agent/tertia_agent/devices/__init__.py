"""The device library. A new device is one file, and one line in `AnyDevice`."""

from typing import Annotated

from pydantic import Field

from tertia_agent.devices.battery import Battery
from tertia_agent.devices.generator import Generator
from tertia_agent.devices.grid_connection import GridConnection
from tertia_agent.devices.heat.building import Building
from tertia_agent.devices.heat.cold_store import ColdStore
from tertia_agent.devices.heat.tank import Chp, HotWaterTank
from tertia_agent.devices.loads.ev_charger import EvCharger
from tertia_agent.devices.loads.forecast_load import Load
from tertia_agent.devices.loads.programmable_load import ProgrammableLoad
from tertia_agent.devices.loads.shiftable_load import ShiftableLoad
from tertia_agent.devices.renewable import Renewable

AnyDevice = Annotated[
    Battery
    | Building
    | Chp
    | ColdStore
    | EvCharger
    | Generator
    | GridConnection
    | HotWaterTank
    | Load
    | ProgrammableLoad
    | Renewable
    | ShiftableLoad,
    Field(discriminator="type"),
]
