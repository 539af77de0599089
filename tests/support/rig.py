"""A coordinator and agents on a real broker, all on the test's event loop, so that a test can step in."""

import asyncio
from contextlib import suppress
from datetime import timedelta

import numpy as np

from tertia_agent.runtime.host import Host
from tertia_agent.scheduling.rollover import KEPT_PAST
from tertia_agent.settings import AgentSettings
from tertia_agent.site.plan import Plan, baseline_export_kw, plan_violations
from tertia_agent.state.store import stored_state
from tertia_coordinator.service import Coordinator
from tertia_coordinator.settings import CoordinatorSettings
from tertia_shared.protocol import messages, subjects
from tertia_shared.protocol.request import Request, Result
from tertia_shared.transport import jetstream
from tertia_shared.transport.bus import Role, connect
from tests.support.broker import until


async def end(task):
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task


class Rig:
    """A running pool for a test.

    `async with Rig(broker, folder, sites) as rig:`. Keywords are the coordinator's settings.
    """

    def __init__(self, broker, folder, sites, **settings):
        self.broker, self.folder = broker, folder
        self.sites = {site.id: site for site in sites}
        self.grid = sites[0].grid
        self.settings = {"heartbeat_seconds": 0.25, "expected_agents": len(sites), **settings}
        self.published = []
        """Every result that reached the TSO's side."""
        self.traffic = []
        self.hosts = {}
        self.coordinator = self.coordinating = None
        self._buses, self._tasks = [], []

    async def __aenter__(self):
        try:
            self.tso = await self.connect(Role.TSO)
            observer = await self.connect(Role.OBSERVER)
            await observer.subscribe(subjects.EVERYTHING, self.traffic.append)
            await observer.flush()
            self._tasks.append(
                asyncio.create_task(jetstream.consume(self.tso, jetstream.RESULTS, self._take))
            )
            await self.start_coordinator()
            for site_id in self.sites:
                self.start_agent(site_id)
            await self.all_present()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_):
        tasks = [*self._tasks, *(task for _, task in self.hosts.values())]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for bus in self._buses:
            await bus.close()

    async def connect(self, role, agent_id=None):
        settings = self.broker.settings(role, self.folder / str(role))
        self._buses.append(bus := await connect(settings, role, agent_id, timeout=60))
        return bus

    async def _take(self, message):
        self.published.append(Result.model_validate_json(message.data))

    async def new_coordinator(self, folder="coordinator", **settings):
        """Returns it, and the task that runs it."""
        settings = CoordinatorSettings.from_environment(
            self.broker.environment(Role.COORDINATOR),
            state_dir=self.folder / folder,
            **self.settings | settings,
        )
        coordinator = Coordinator(settings, await self.connect(Role.COORDINATOR))
        self._tasks.append(task := asyncio.create_task(coordinator.run()))
        return coordinator, task

    async def start_coordinator(self, **settings):
        self.coordinator, self.coordinating = await self.new_coordinator(**settings)

    async def crash_coordinator(self):
        """It loses the broker first, so it can neither abort nor resign."""
        await self.coordinator._bus.close()
        await end(self.coordinating)

    def start_agent(self, site_id, **settings):
        """An agent reads `folder/pool/ID.json` only to plan further days."""
        settings = AgentSettings.from_environment(
            self.broker.environment(Role.AGENT), state_dir=self.folder / "agent", solver_threads=1, **settings
        )
        host = Host({self.folder / "pool" / f"{site_id}.json": self.sites[site_id]}, settings)
        self.hosts[site_id] = host, asyncio.create_task(host.run())

    async def stop_agent(self, site_id):
        await end(self.hosts.pop(site_id)[1])

    def agent(self, site_id):
        return self.hosts[site_id][0].agents[site_id]

    def intercept(self, site_id, *, incoming=None, outgoing=None):
        """Pass an agent's messages through functions, which return a message, another one, or None."""
        agent = self.agent(site_id)
        bus = agent._bus

        def receive(message):
            if message := incoming(message) if incoming else message:
                agent._receive(message)

        async def publish(subject, payload):
            if payload := outgoing(payload) if outgoing else payload:
                await type(bus).publish(bus, subject, payload)

        bus.publish = publish
        for subscription in bus._subscriptions:
            subscription._handler = receive

    def cut_off(self, site_id):
        self.intercept(site_id, incoming=lambda _: None, outgoing=lambda _: None)

    def states(self):
        return {view.id: view.state for view in self.coordinator.views.agents()}

    async def all_present(self):
        await until(lambda: all(self.states().get(site_id) == "present" for site_id in self.hosts))

    def time(self, hour):
        return self.grid.start + timedelta(hours=hour)

    def request(self, id, power_kw, hour=15, hours=1, **fields):
        times = {"issued_at": hour - 0.25, "start": hour, "end": hour + hours}
        fields = {name: self.time(at) for name, at in times.items()} | fields
        return Request(id=id, power_kw=power_kw, price_eur_per_mwh=60, **fields)

    async def submit(self, request):
        await jetstream.send(self.tso, jetstream.REQUESTS, request)

    async def result(self, id, where=lambda result: True):
        found = await until(lambda: [each for each in self.published if each.id == id and where(each)], 120)
        return found[-1]

    async def serve(self, request):
        await self.submit(request)
        return await self.result(request.id)

    async def set_clock(self, hour):
        await self.tso.publish(subjects.CLOCK, messages.Clock(now=self.time(hour)))
        await until(lambda: self.coordinator.views.pool().now == self.time(hour))

    def stored(self, site_id):
        return stored_state(self.folder / "agent", site_id)

    def change_kw(self, site_id):
        """What the site exports beyond its baseline in each of the pool's slots, by the agent's own disk."""
        state = self.stored(site_id)
        site = (state and state.site) or self.sites[site_id]
        plan = state.in_force if state else Plan.baseline(site)
        assert not plan_violations(site, plan)
        change = plan.export_kw(site) - baseline_export_kw(site, plan.grid)
        slots = self.coordinator.views.pool().grid.parents(plan.grid)
        return np.append(change, 0.0)[slots]

    def assert_books_balance(self):
        """The results, the coordinator's pool plan and the agents' disks all tell the same story."""
        on_disk = sum(self.change_kw(site_id) for site_id in self.sites)
        pool = self.coordinator.views.pool()
        grid, promised = pool.grid, np.zeros(pool.grid.slots)
        for result in self.coordinator.views.results():
            if result.status in ("fulfilled", "partial") and result.start >= grid.start:
                promised[grid.between(result.start, result.end)] += result.delivered_kw
                if rebound := result.rebound:
                    promised[grid.between(rebound.start, rebound.end)] += rebound.power_kw
        kept = slice(max(0, grid.slot_at(pool.now - KEPT_PAST)), None)
        np.testing.assert_allclose(
            np.subtract(pool.plan_kw, pool.baseline_kw)[kept], on_disk[kept], atol=0.01
        )
        np.testing.assert_allclose(promised[kept], on_disk[kept], atol=0.01)
