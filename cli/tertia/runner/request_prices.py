"""A request file may name a price file. Only the command reads it: the bus and REST carry the numbers."""

from datetime import timedelta
from pathlib import Path
from typing import Any

from pydantic import Field

from tertia_shared import documents
from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import Schema
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.protocol.request import MAX_WINDOW_SLOTS, Request
from tertia_shared.series import SeriesFile

_FIELD = "price_eur_per_mwh"


class _Prices(Schema):
    """The one field of a request that may name a series file."""

    price_eur_per_mwh: SeriesFile


class RequestWithPriceFile(Request):
    """Its prices wait for the pool's slots."""

    price_file: SeriesFile = Field(exclude=True)

    def priced(self, grid: TimeGrid) -> Request:
        """With the mean price in each slot. A window that is too long is left for the pool to reject."""
        assert self.start
        end = self.end or self.start + (self.listed_slots or 1) * grid.step
        fields = {name: getattr(self, name) for name in Request.model_fields}
        slots = -((self.start - end) // grid.step)
        edges = {self.start + slot * grid.step for slot in range(min(slots, MAX_WINDOW_SLOTS + 1))}
        edges |= {end, *(split for split in grid.splits if self.start < split < end)}
        if len(edges) - 1 <= MAX_WINDOW_SLOTS and self.listed_slots in (None, len(edges) - 1):
            fields |= {"end": end, _FIELD: self.price_file.on(sorted(edges), "EUR/MWh").round(6).tolist()}
        return documents.validate(Request, fields, f"request {self.id!r}")


def validate_request(fields: Any, source: str, folder: Path) -> Request:
    """A price file is found from `folder`, and must cover the window."""
    prices = fields.get(_FIELD) if isinstance(fields, dict) else None
    if not (isinstance(prices, dict) or (isinstance(prices, str) and Path(prices).suffix[1:].isalpha())):
        return documents.validate(Request, fields, source)
    request = documents.validate(Request, {**fields, _FIELD: 0.0}, source)
    file = documents.validate(_Prices, {_FIELD: prices}, source, {"folder": folder}).price_eur_per_mwh
    if request.start is None:
        raise InputError(f"{source}: start: is missing, and prices from a file need it")
    try:
        file.on([request.start, request.end or request.start + timedelta(seconds=1)], "EUR/MWh")
    except InputError as error:
        raise InputError(f"{source}: {_FIELD}: {error}") from None
    return RequestWithPriceFile.model_construct(**dict(request), price_file=file)
