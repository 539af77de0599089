"""`python -m tertia_agent.microgrid JOB`: `tertia microgrid` writes the job, and ends this process."""

import asyncio
import sys
from pathlib import Path

from tertia_agent.microgrid.host import Host, Job
from tertia_agent.microgrid.neighbourhood import SilentNeighbourError
from tertia_agent.milp.solver import SolverError
from tertia_agent.scheduling.subproblem import NegotiationError
from tertia_shared.core.errors import InputError
from tertia_shared.core.settings import Settings
from tertia_shared.transport.bus import BusError


async def _serve(job: Job) -> None:
    await Host(job, Settings.load()).run()


if __name__ == "__main__":
    try:
        asyncio.run(_serve(Job.model_validate_json(Path(sys.argv[1]).read_bytes())))
    except (InputError, BusError, SilentNeighbourError, SolverError, NegotiationError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
