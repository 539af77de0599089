"""The settings of a process that hosts agents."""

from pathlib import Path

from pydantic import Field

from tertia_shared.settings import Settings


class AgentSettings(Settings):
    solver_threads: int = Field(default=2, ge=1, le=256)
    """Solves that may run at once. With two, one hard site does not hold up the others in its process."""
    health_file: Path | None = None
    """Touched every second while all the process's agents are in the pool and hear the coordinator."""
    roster_file: Path | None = None
    """Gets each site's file, id and baseline once all are loaded, for whoever launched this process."""
