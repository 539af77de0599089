"""The folder that a dispatch writes."""

import json
import logging
import re
import shutil
from collections.abc import Iterable, Mapping
from hashlib import sha256
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any
from uuid import uuid4

from tertia.runner.orders import ACKNOWLEDGEMENT
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_shared import documents
from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import FormatVersion, Schema, Time
from tertia_shared.protocol.request import Result

MESSAGES = "messages.jsonl"
CHART = "day.png"
REQUEST = "request.json"
RESULT = "result.json"
SCHEDULES = "schedules"
ORIGIN = "dispatch.json"

_MAX_NAME_BYTES = 245
_UNSAFE = re.compile(r"[/\\]|%(?=[0-9A-F]{2})|^\.(?=\.?$)|^[md](?=essages\.jsonl$|ay\.png$)")

log = logging.getLogger(__name__)


class Schedule(Schema):
    """One site's plan after a request."""

    version: FormatVersion = 1
    id: str
    devices: dict[str, list[float]]
    slot_starts: list[Time] | None = None
    """Only where a slot has been split."""


class Origin(Schema):
    """Where a request stands in its dispatch."""

    version: FormatVersion = 1
    dispatch: str
    """The same for all requests that were served together."""
    previous: str | None
    """The request whose plans this one started from. Null for the baselines."""


def path_name(user_id: str) -> str:
    """The id itself, as far as it can be a file's name."""
    name = _UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", user_id)
    if len(name.encode()) <= _MAX_NAME_BYTES:
        return name
    return f"{name[:50]}~{sha256(user_id.encode()).hexdigest()[:32]}"


def schedule_path(request_folder: Path, site_id: str) -> Path:
    return request_folder / SCHEDULES / f"{path_name(site_id)}.json"


def write_schedules(request_folder: Path, plans: Mapping[str, Plan]) -> None:
    (request_folder / SCHEDULES).mkdir(parents=True)
    for site_id, plan in plans.items():
        starts = list(plan.grid.edges[:-1]) if plan.grid.splits else None
        schedule = Schedule(id=site_id, devices=plan.devices, slot_starts=starts)
        document = schedule.model_dump(mode="json", exclude_none=True)
        write_json(schedule_path(request_folder, site_id), document, indent=None)


def read_schedule(request_folder: Path, site: Site) -> Plan:
    path = schedule_path(request_folder, site.id)
    schedule, grid = documents.load(Schedule, path), site.grid
    for start in schedule.slot_starts or []:
        grid = grid.split(start)
    lengths = {name: len(power_kw) for name, power_kw in schedule.devices.items()}
    if lengths != {device.name: grid.slots for device in site.devices}:
        raise InputError(f"{path}: devices: are not the devices and slots that the site's file has now")
    return Plan(grid=grid, devices=schedule.devices)


def previous_folder(request_folder: Path) -> Path | None:
    """The folder of the request that was served just before, if there was one and it is still there."""
    origin = _origin(request_folder)
    if origin is None or origin.previous is None:
        return None
    folder = request_folder.resolve().parent / path_name(origin.previous)
    if (other := _origin(folder)) and other.dispatch == origin.dispatch:
        return folder
    log.warning("the results of %r, which came before, are no longer beside these", origin.previous)
    return None


def _origin(request_folder: Path) -> Origin | None:
    return documents.load(Origin, request_folder / ORIGIN) if (request_folder / ORIGIN).exists() else None


class ResultFolder:
    """Earlier results that are in the way move to `earlier-N`. Nothing is ever deleted."""

    def __init__(self, path: Path, request_ids: Iterable[str]) -> None:
        """Only looks: a folder that will not do is refused before any work is done."""
        self.path = path
        self._names = {path_name(request_id) for request_id in request_ids}
        self._earlier: Path | None = None
        self._origin = Origin(dispatch=uuid4().hex, previous=None)
        nearest = next(folder for folder in (path, *path.absolute().parents) if folder.exists())
        try:
            TemporaryFile(dir=nearest).close()
        except OSError as error:
            raise InputError(f"{path}: cannot write results there: {error.strerror}") from None
        for name in self._names:
            self._refuse_foreign(path / name)

    def write(
        self, result: Result, plans: Mapping[str, Plan], replies: Mapping[str, bytes] | None = None
    ) -> None:
        """`result.json` comes last, so a folder that has it is complete."""
        folder = self.free(path_name(result.id))
        write_schedules(folder, plans)
        assert result.request
        write_json(folder / REQUEST, result.request.model_dump(mode="json"))
        for name, document in (replies or {}).items():
            (folder / name).write_bytes(document)
        write_json(folder / ORIGIN, self._origin.model_dump(), indent=None)
        self._origin = self._origin.model_copy(update={"previous": result.id})
        write_json(folder / RESULT, result.model_dump(mode="json"))

    def write_refusal(self, order_id: str, acknowledgement: bytes) -> Path:
        folder = self.free(path_name(order_id))
        folder.mkdir()
        (folder / ACKNOWLEDGEMENT).write_bytes(acknowledgement)
        return folder / ACKNOWLEDGEMENT

    def keep_messages(self, file: Path) -> None:
        shutil.move(file, self.free(MESSAGES))

    def free(self, name: str) -> Path:
        """The path of this name in the folder, with nothing at it."""
        self.path.mkdir(parents=True, exist_ok=True)
        target = self.path / name
        if target.exists():
            target.rename(self._earlier_folder() / name)
        return target

    def _earlier_folder(self) -> Path:
        if self._earlier is None:
            candidates = (self.path / f"earlier-{number}" for number in count(1))
            self._earlier = next(
                path for path in candidates if not path.exists() and path.name not in self._names
            )
            self._earlier.mkdir()
            log.warning("earlier results of the same names are moved to %s", self._earlier)
        return self._earlier

    @staticmethod
    def _refuse_foreign(folder: Path) -> None:
        if (
            folder.exists()
            and not (folder / SCHEDULES).is_dir()
            and not (folder / ACKNOWLEDGEMENT).is_file()
            and not (folder.is_dir() and not any(folder.iterdir()))
        ):
            raise InputError(f"{folder}: exists and is not a result; name another folder for the results")


def write_json(path: Path, document: Any, indent: int | None = 2) -> None:
    # "x": where the file system ignores case, two ids must not silently share a file.
    with path.open("x", encoding="utf-8") as file:
        file.write(json.dumps(document, indent=indent, allow_nan=False) + "\n")
