"""Finding devices that do not follow their setpoints. Times are minutes since 1970."""

import math
from dataclasses import dataclass

from tertia_agent.control.estimation.setpoint_log import Decision

LAG_MINUTES = 1.0
"""A device may take this long to reach a new setpoint."""
REPORT_MINUTES = 3.0
"""One that has not followed for this long is reported."""
_LEAST_KW, _SHARE = 0.15, 0.08
_RESPONSE = 0.3
"""A meter that moves by less than this share of a command has not responded."""


@dataclass(frozen=True)
class Stuck:
    """A device that runs at another power than it was told."""

    since: float
    measured_kw: float
    asked_kw: float


def tolerance_kw(size_kw: float) -> float:
    return max(_LEAST_KW, _SHARE * size_kw)


def has_followed(name: str, measured_kw: float, told: list[Decision], is_limit: bool, size_kw: float) -> bool:
    """Whether a reading lies among the setpoints that were in force for it."""
    setpoints = [math.inf if (kw := each.setpoints_kw.get(name)) is None else kw for each in told]
    if not setpoints:
        return True
    if is_limit:
        return measured_kw <= max(setpoints) + tolerance_kw(measured_kw)
    return min(setpoints) - tolerance_kw(size_kw) <= measured_kw <= max(setpoints) + tolerance_kw(size_kw)


class ResponseTest:
    """For devices with no readings of their own: does the meter move when their setpoints do?

    A cloud also takes a site off its target, but then the meter answers the correction.
    """

    def __init__(self) -> None:
        self._origin: tuple[float, float] | None = None
        self._silent_minutes = self._unanswered_kw = 0.0

    @property
    def ignored_kw(self) -> float:
        return self._unanswered_kw if self._silent_minutes >= REPORT_MINUTES else 0.0

    def reset(self) -> None:
        self._origin, self._silent_minutes = None, 0.0

    def take(
        self, told_kw: float, export_kw: float, wanted_kw: float, size_kw: float, minutes: float
    ) -> None:
        """`told_kw` is the export that those devices were told to add."""
        least_kw = 2 * tolerance_kw(size_kw)
        if abs(export_kw - wanted_kw) < least_kw:
            self.reset()
        elif self._origin is None:
            self._origin = told_kw, export_kw
        elif abs(move_kw := told_kw - self._origin[0]) >= least_kw:
            if abs(export_kw - self._origin[1]) < _RESPONSE * abs(move_kw):
                self._silent_minutes += minutes
                self._unanswered_kw = move_kw
            elif not self.ignored_kw:
                self._origin, self._silent_minutes = (told_kw, export_kw), 0.0
