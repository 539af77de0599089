"""What a site's controller was told lately, to compare with what its instruments read."""

from collections import deque
from dataclasses import dataclass

KEPT_MINUTES = 90.0


@dataclass(frozen=True)
class Decision:
    """The live setpoints from one moment on. Times are minutes since 1970."""

    time: float
    valid_until: float
    setpoints_kw: dict[str, float | None]
    expected_kw: dict[str, float]
    """What each device should then do."""
    wanted_kw: float | None = None
    """The export that the site aimed at, if a request was being delivered."""


class SetpointLog:
    """Recent decisions, each in force until the next one or its expiry."""

    def __init__(self) -> None:
        self._decisions: deque[Decision] = deque(maxlen=2000)

    def add(self, decision: Decision) -> None:
        decisions = self._decisions
        while decisions and decisions[-1].time >= decision.time:
            decisions.pop()
        decisions.append(decision)
        while decisions[0].time < decision.time - KEPT_MINUTES:
            decisions.popleft()

    def during(self, start: float, end: float) -> list[tuple[float, Decision]]:
        """Each decision that was in force, with its share of the interval. The latest comes first."""
        found, replaced = [], end
        for decision in reversed(self._decisions):
            if (minutes := min(replaced, decision.valid_until) - max(decision.time, start)) > 0:
                found.append((minutes / (end - start), decision))
            if decision.time <= start:
                break
            replaced = min(replaced, decision.time)
        return found
