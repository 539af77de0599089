"""What the pool's loop remembers of each site that takes live setpoints. It is rebuilt after a restart."""

from dataclasses import dataclass, field

from tertia_shared.protocol.messages import Reading, Target

NOTICEABLE_KW = 0.05
_GRACE_MINUTES = 2


def _next_due(reading: Reading) -> float:
    return (reading.until.timestamp() + reading.interval_seconds) / 60


@dataclass
class LiveSite:
    """One site in the pool's loop."""

    reading: Reading | None = None
    """The latest."""
    target: Target | None = None
    """The last that it was sent."""
    expected_kw: dict[int, float] = field(default_factory=dict)
    """By minute: by how much it was expected to leave its programme. That stands in until it reports."""
    missing_kw: float = 0.0
    """How far its programme is out of its reach."""
    missing_since: int = 0

    @property
    def ignored_kw(self) -> float:
        return self.reading.ignored_kw if self.reading else 0.0

    def reach_kw(self, minute: int, points: int) -> list[float] | None:
        """None if it has not said lately."""
        if (reading := self.reading) is None or len(reading.reach_kw) != points:
            return None
        return reading.reach_kw if self.is_reporting(minute) else None

    def is_reporting(self, minute: int) -> bool:
        return self.reading is not None and minute <= _next_due(self.reading) + _GRACE_MINUTES

    def is_due(self, minute: int) -> bool:
        """Whether a reading should come in this minute. One that has long been missing is not waited for."""
        reading = self.reading
        if reading is None or reading.until.timestamp() >= 60 * minute:
            return False
        return _next_due(reading) - 1 < minute <= _next_due(reading) + _GRACE_MINUTES

    def note(self, minute: int, expected_kw: float, missing_kw: float, kept_from: int) -> None:
        self.expected_kw = {each: kw for each, kw in self.expected_kw.items() if each >= kept_from}
        self.expected_kw[minute] = expected_kw
        if abs(missing_kw) < NOTICEABLE_KW or missing_kw * self.missing_kw <= 0:
            self.missing_since = minute
        self.missing_kw = missing_kw if abs(missing_kw) >= NOTICEABLE_KW else 0.0
