"""Keeps plants running beside a pool: it follows the pool's clock, and may move it."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path

from pydantic import ValidationError

from tertia_lab.plant.clock import RemoteClock
from tertia_lab.plant.driver import MINUTE, Driver
from tertia_lab.plant.faults import Fault, assign_faults
from tertia_lab.plant.physics import Plant
from tertia_shared.core.schema import FormatVersion, Schema, Time

log = logging.getLogger(__name__)

POLL_SECONDS = 0.1
LISTEN_SECONDS = 2.0
"""Between two reads of the setpoints within one minute, which a request or a correction may change."""
LISTEN_SHARE = 0.1
"""The most of the time that such reads take, in a large pool."""
SAVE_SECONDS = 10.0


class Saved(Schema):
    """What the plants held when they last ran."""

    version: FormatVersion = 1
    time: Time
    plants: dict[str, dict[str, dict[str, bool | int | float | None]]]
    """By site and device."""


def run_plants(
    plants: Sequence[Plant],
    agents: Path,
    clock: RemoteClock,
    *,
    faults: Sequence[Fault] = (),
    speed: float | None = None,
    state_file: Path | None = None,
    on_ready: Callable[[], object] = lambda: None,
) -> None:
    """Until interrupted. With a `speed`, the clock moves on once every plant has finished its minute."""
    while (now := clock.minute()) is None:
        time.sleep(POLL_SECONDS)
    _resume(plants, now, state_file)
    assign_faults(plants, faults)
    with Driver(plants, agents, clock.wall) as driver:
        driver.step(now)
        on_ready()
        minute_seconds = 60 / speed if speed else math.inf
        listen_at, save_at = time.monotonic() + LISTEN_SECONDS, 0.0
        move_at = time.monotonic() + minute_seconds
        try:
            while True:
                began = time.monotonic()
                if began >= move_at and clock.move(now + MINUTE):
                    move_at = max(move_at + minute_seconds, began)
                if (shown := clock.minute() or now) > now or began >= listen_at:
                    now = max(now, shown)
                    driver.step(now)
                    listen_at = began + max(LISTEN_SECONDS, (time.monotonic() - began) / LISTEN_SHARE)
                    if began >= save_at:
                        _save(plants, now, state_file)
                        save_at = began + SAVE_SECONDS
                else:
                    time.sleep(min(POLL_SECONDS, move_at - began) if move_at > began else POLL_SECONDS)
        finally:
            _save(plants, now, state_file)


def _resume(plants: Sequence[Plant], now: datetime, file: Path | None) -> None:
    """Plants stand still while they do not run. What was saved in the future is from another pool."""
    states = {}
    if file and file.exists():
        try:
            saved = Saved.model_validate_json(file.read_bytes())
            states = saved.plants if saved.time <= now else {}
        except ValidationError as error:
            log.warning("%s: %s; the plants start from the sites' files", file, error.errors()[0]["msg"])
    for plant in plants:
        plant.restart(now, states.get(plant.id))


def _save(plants: Sequence[Plant], now: datetime, file: Path | None) -> None:
    if file:
        draft = file.with_name(f"{file.name}.part")
        saved = Saved(time=now, plants={plant.id: plant.state() for plant in plants})
        draft.write_text(saved.model_dump_json(), encoding="utf-8")
        draft.replace(file)
