"""Any number of agents in one process, each with its own connection and store."""

import asyncio
import gc
import logging
from collections.abc import Sequence

from tertia_agent.keeper import Keeper
from tertia_agent.service import Agent
from tertia_agent.settings import AgentSettings
from tertia_agent.site import Site
from tertia_agent.store import Store
from tertia_agent.workers import Workers
from tertia_shared.bus import AccessRefusedError, Role, connect

log = logging.getLogger(__name__)

_DIALS_AT_ONCE = 32
_WRITER_THREADS = 4
_WATCH_SECONDS = 0.25
_WATCHES_PER_TOUCH = 4


class Host:
    """Reads every store as it is made, so that a bad one raises `InputError` before anything starts."""

    def __init__(self, sites: Sequence[Site], settings: AgentSettings) -> None:
        self.agents: list[Agent] = []
        self._settings = settings
        self._solvers = Workers(settings.solver_threads, "solver")
        self._writers = Workers(min(len(sites), _WRITER_THREADS), "writer")
        self._keepers = [
            Keeper(site, Store(settings.state_dir, site), self._solvers, self._writers) for site in sites
        ]

    async def run(self) -> None:
        """Serve until cancelled. Raises `AccessRefusedError` if the broker lets none of the agents in."""
        waiting = iter(self._keepers)
        refused: list[AccessRefusedError] = []

        async def dial() -> None:
            for keeper in waiting:
                try:
                    bus = await connect(self._settings, Role.AGENT, keeper.site.id)
                except AccessRefusedError as error:
                    refused.append(error)
                    if len(refused) == len(self._keepers):
                        raise
                    log.error("site %s stays out: %s", keeper.site.id, error)
                    continue
                self.agents.append(agent := Agent(keeper, bus, self._solvers))
                await agent.start()

        dials = [asyncio.create_task(dial()) for _ in range(_DIALS_AT_ONCE)]
        watch = asyncio.create_task(self._watch())
        try:
            await asyncio.gather(*dials)
            log.info("%d agents are on the bus", len(self.agents))
            gc.freeze()  # Thousands of connections would otherwise be walked by every full collection.
            await watch
        finally:
            for task in (*dials, watch):
                task.cancel()
            await asyncio.gather(*(agent.close() for agent in self.agents), return_exceptions=True)
            self._solvers.close()
            self._writers.close()

    async def _watch(self) -> None:
        while True:
            for _ in range(_WATCHES_PER_TOUCH):
                await asyncio.sleep(_WATCH_SECONDS)
                for agent in self.agents:
                    agent.watch_lease()
            healthy = sum(agent.joined for agent in self.agents) == len(self._keepers)
            if healthy and self._settings.health_file:
                self._settings.health_file.touch()
