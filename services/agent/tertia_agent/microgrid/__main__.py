"""`python -m tertia_agent.microgrid JOB`: `tertia microgrid` writes the job, and ends this process."""

import asyncio
import sys
from pathlib import Path

from tertia_agent.microgrid.host import Host, Job
from tertia_agent.microgrid.neighbourhood import SilentNeighbourError
from tertia_agent.milp.solver import SolverError
from tertia_agent.negotiator import NegotiationError
from tertia_shared.bus import BusError
from tertia_shared.errors import InputError
from tertia_shared.settings import Settings


async def _serve(job: Job) -> None:
    await Host(job, Settings.load()).run()


if __name__ == "__main__":
    try:
        asyncio.run(_serve(Job.model_validate_json(Path(sys.argv[1]).read_bytes())))
    except (InputError, BusError, SilentNeighbourError, SolverError, NegotiationError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
