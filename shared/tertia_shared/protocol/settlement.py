"""What a site is told of its pay. The coordinator's API shows the same lines."""

from datetime import datetime
from typing import Literal

from pydantic import ConfigDict, ValidationInfo, field_validator

from tertia_shared.core.schema import Name, Schema, Time

MAX_LINES = 500
"""In one message."""

SettlementStatus = Literal["final", "estimated", "unpriced"]
Proof = Literal["proven", "ramped", "off_schedule", "share_changed", "unread", "no_bound"]


class Period(Schema):
    """The activations that start between two times."""

    model_config = ConfigDict(defer_build=False)  # As a route's query, a deferred model makes pydantic warn.

    start: Time | None = None
    """By default, from the first."""
    end: Time | None = None
    """By default, to the last."""

    @field_validator("end")
    @classmethod
    def _after_start(cls, end: datetime | None, info: ValidationInfo) -> datetime | None:
        if end and (start := info.data.get("start")) and end <= start:
            raise ValueError("should be later than start")
        return end


class SiteLine(Schema):
    """One site's part in one activation. Energies are changes of its export, and it receives the amounts."""

    activation: Name
    revision: int
    status: SettlementStatus
    """`estimated`: readings of some site are missing. `unpriced`: a price is, and the amounts are null."""
    site: Name
    start: Time
    end: Time
    scheduled_kwh: float
    """What the site agreed to."""
    metered_kwh: float | None
    """Null if its meter was never read."""
    estimated_kwh: float
    """Its share while its meter was not read. This is paid as if it had been metered."""
    coverage: float
    """The share of the time in which its meter was read."""
    floor_eur: float | None
    """The least that it is paid. Null if there is no bound on its cost."""
    proof: Proof
    """`proven` if the site's extra cost cannot be above the floor. Otherwise, why that is not proven."""
    energy_eur: float | None
    """The clearing price on its change."""
    top_up_eur: float | None
    """What brings that up to the floor."""
    share_eur: float | None
    """Its part of what was left."""
    pay_eur: float | None
    """The sum of those three."""
    negotiations: list[int]
    """Those in which it took on a schedule for this activation."""
