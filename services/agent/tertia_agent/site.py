"""A site as its file describes it."""

from collections import Counter
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from tertia_agent.devices import AnyDevice
from tertia_shared.grid import TimeGrid
from tertia_shared.schema import LocalTime, Name, Schema

MAX_DEVICES = 200


class Site(Schema):
    """One prosumer behind one meter."""

    version: Literal[1] = 1
    """The version of this file format."""
    id: Name
    start: LocalTime
    """The start of the first slot."""
    slot_minutes: int = Field(default=15, ge=1, le=1440)
    devices: list[AnyDevice] = Field(min_length=1, max_length=MAX_DEVICES)

    @property
    def grid(self) -> TimeGrid:
        slots = len(self.devices[0].baseline_kw)
        return TimeGrid(start=self.start, slot_minutes=self.slot_minutes, whole_slots=slots)

    @field_validator("devices", mode="before")
    @classmethod
    def _name_by_type(cls, devices: Any) -> Any:
        """Call a device with no name `battery`, the next one `battery-2`, and so on."""
        if not isinstance(devices, list):
            return devices
        seen: Counter[str] = Counter()
        named = []
        for device in devices:
            if (
                isinstance(device, dict)
                and "name" not in device
                and isinstance(kind := device.get("type"), str)
            ):
                seen[kind] += 1
                device = {**device, "name": kind if seen[kind] == 1 else f"{kind}-{seen[kind]}"}
            named.append(device)
        return named

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        name, count = Counter(device.name for device in self.devices).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{count} devices have the name {name!r}")
        return self

    @model_validator(mode="after")
    def _baselines_keep_their_limits(self) -> Self:
        grid, first = self.grid, self.devices[0]
        for device in self.devices:
            baseline = np.array(device.baseline_kw)
            if len(baseline) != grid.slots:
                raise ValueError(
                    f"device {device.name!r}: baseline_kw has {len(baseline)} values, "
                    f"but that of {first.name!r} has {grid.slots}"
                )
            for fault in device.faults(grid, baseline, baseline):
                raise ValueError(f"device {device.name!r}: baseline_kw breaks a limit: {fault}")
        return self
