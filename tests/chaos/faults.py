"""What can befall a system's processes, and when."""

import asyncio
import os
import signal
from dataclasses import dataclass

HEARTBEAT_SECONDS = 0.4
BRIEF_SECONDS = 0.2
LONG_SECONDS = 9 * HEARTBEAT_SECONDS
"""Long enough for a lease to run out, and an agent to be lost."""

MOMENTS = ("before", "answer", "answer", "prepared", "prepared", "prepared", "commit", "after")
"""Before the request, on a kind of message, or after the result."""


@dataclass(frozen=True)
class Fault:
    """One failure to inject: into which process, how and when."""

    target: str
    """`coordinator`, `tso`, `broker`, or an agent's id."""
    action: str
    moment: str
    skip: int
    """How many messages of the moment's kind pass first."""
    seconds: float

    def __str__(self):
        return f"{self.action} {self.target} for {self.seconds:.1f} s at {self.moment}"


def draw_faults(rng, site_ids):
    targets = ["agent"] * 4 + ["coordinator"] * 3 + ["broker"] * 2 + ["tso"]
    faults = []
    for _ in range(rng.choice([0, 1, 1, 1, 2])):
        target, moment = rng.choice(targets), rng.choice(MOMENTS)
        faults.append(
            Fault(
                target=rng.choice(site_ids) if target == "agent" else target,
                action=rng.choice(["kill", "kill", "pause"]),
                moment=moment,
                skip=rng.randrange(8 * len(site_ids)) if moment == "answer" else 0,
                seconds=LONG_SECONDS if rng.random() < (0.6 if target == "agent" else 0.2) else BRIEF_SECONDS,
            )
        )
    return faults


class Saboteur:
    """Injects failures.

    It signals only the processes of its own system, and undoes each fault by itself.
    """

    def __init__(self, system):
        self._system = system
        self._healing = {}

    def strike(self, fault):
        """False if the target is already down."""
        if fault.target in self._healing and not self._healing[fault.target].done():
            return False
        system = self._system
        services = {"coordinator": system.coordinator, "tso": system.tso, "broker": system.broker}
        victim = services.get(fault.target) or system.host_of(fault.target)
        assert victim.process.poll() is None, f"{fault.target} ended by itself"
        os.kill(victim.process.pid, signal.SIGSTOP if fault.action == "pause" else signal.SIGKILL)
        self._healing[fault.target] = asyncio.create_task(self._heal(fault, victim))
        return True

    async def _heal(self, fault, victim):
        try:
            await asyncio.sleep(fault.seconds)
        finally:
            if fault.action == "pause":
                os.kill(victim.process.pid, signal.SIGCONT)
        if fault.action == "kill":
            await asyncio.to_thread(victim.kill)
            await asyncio.to_thread(victim.start)

    async def healed(self):
        await asyncio.gather(*self._healing.values())
