"""One seeded day of requests and faults. The seed fixes both, though not how the processes interleave."""

import asyncio
import json
import random
import time
from collections import Counter
from contextlib import suppress
from datetime import timedelta

import httpx

from tertia.launcher.system import System
from tertia_agent.site.schema import Site
from tertia_agent.state.store import stored_state
from tertia_lab.examples import pool_documents
from tertia_shared.protocol import subjects
from tertia_shared.protocol.request import Request, Result
from tertia_shared.transport.bus import Role, connect
from tests.chaos.audit import Report, Snapshot, audit
from tests.chaos.faults import HEARTBEAT_SECONDS, Saboteur, draw_faults

AUDIT_EVERY = 10
TIMEOUT_SECONDS = 180
ENVIRONMENT = {
    "TERTIA_HEARTBEAT_SECONDS": str(HEARTBEAT_SECONDS),
    "TERTIA_AGENT_TIMEOUT_SECONDS": "2",
    "TERTIA_DEADLINE_SECONDS": "30",
    "TERTIA_RATE_PER_SECOND": "0",
}


def draw_request(rng, number, count, grid, agents):
    """The windows overlap and move through the day. A few are in the past, or out of reach."""
    issued = grid.slots // 3 + number * (grid.slots * 2 // 3 - 10) // count
    start = issued + (-2 if rng.random() < 0.04 else rng.randint(1, 3))
    size_kw = agents * rng.uniform(1, 6) * (100 if rng.random() < 0.04 else 1)
    return Request(
        id=f"r{number + 1:03}",
        issued_at=grid.edges[issued] + timedelta(minutes=1),
        start=grid.edges[start],
        end=grid.edges[start + rng.randint(1, 4)],
        power_kw=round(rng.choice([-1, 1]) * size_kw, 1),
        tolerance=rng.choice([0.02, 0.05, 0.1]),
        price_eur_per_mwh=rng.randint(0, 120),
    )


async def run_chaos(folder, requests, agents, seed, faults=draw_faults):
    pool = folder / "pool"
    pool.mkdir()
    sites = {}
    for document in pool_documents("paper", agents, seed):
        (pool / f"{document['id']}.json").write_text(json.dumps(document))
        sites[document["id"]] = Site.model_validate(document)
    with System(pool, state_dir=folder / "state", agents_per_host=1, environment=ENVIRONMENT) as system:
        async with (
            await connect(system.settings(Role.OBSERVER), Role.OBSERVER) as bus,
            httpx.AsyncClient(timeout=2, trust_env=False) as http,
        ):
            run = Run(system, sites, http)
            await bus.subscribe(subjects.EVERYTHING, run.overhear)
            await run.play(random.Random(seed), requests, faults)
            return run.report


class Run:
    """Plays requests and injected failures against one system, and audits it."""

    def __init__(self, system, sites, http):
        self.report = Report()
        self._system, self._sites, self._http = system, sites, http
        self._saboteur = Saboteur(system)
        self._accepted, self._published = {}, []
        self._in_doubt = set()
        """Agents that have prepared, by the bus: a paused one may hold its store's lock."""
        self._armed = {}
        """Each fault that waits for its moment, and how many messages it still lets pass."""

    async def play(self, rng, count, faults):
        grid = next(iter(self._sites.values())).grid
        for number in range(count):
            request = draw_request(rng, number, count, grid, len(self._sites))
            self._armed = {fault: fault.skip for fault in faults(rng, list(self._sites))}
            self._reach("before")
            result = await self._serve(request)
            self._reach("after")
            self._armed = {}
            if result is None:
                self.report.problems["lost"].add(f"{request.id}: no result in {TIMEOUT_SECONDS} s")
                return
            print(
                f"{request.id} is {result.status}" + (f": {result.reason}" if result.reason else ""),
                flush=True,
            )
            if (number + 1) % AUDIT_EVERY == 0 or number + 1 == count:
                await self._audit()

    def overhear(self, message):
        if message.subject == subjects.RESULT:
            self._published.append(Result.model_validate_json(message.data))
        elif message.kind == "prepared":
            self._in_doubt.add(message.sender)
        elif message.kind in ("commit", "abort"):
            self._in_doubt.clear()
        self._reach(message.kind)

    def _reach(self, moment):
        for fault in [each for each in self._armed if each.moment == moment]:
            self._armed[fault] -= 1
            if self._armed[fault] < 0:
                del self._armed[fault]
                self._strike(fault)

    def _strike(self, fault):
        if self._saboteur.strike(fault):
            victims = [fault.target] if fault.target in self._sites else self._sites
            self.report.in_doubt += not self._in_doubt.isdisjoint(victims)
            party = "agent" if fault.target in self._sites else fault.target
            self.report.faults[f"{party} {fault.action}s"] += 1
            print(f"  {fault}", flush=True)

    def _state(self, site_id):
        return stored_state(self._system.state_dir / "agents", site_id)

    async def _serve(self, request):
        """Post until the TSO accepts, and never again: from then on the request is the system's care."""
        url, deadline = f"{self._system.tso_url}/v1/requests", time.monotonic() + TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if request.id not in self._accepted:
                    (await self._http.post(url, json=request.model_dump(mode="json"))).raise_for_status()
                    self._accepted[request.id] = request
                answer = await self._http.get(f"{url}/{request.id}?wait=true")
                if answer.status_code == httpx.codes.OK:
                    return Result.model_validate_json(answer.content)
            await asyncio.sleep(0.05)
        return None

    async def _audit(self):
        """Messages may still be on their way, so a finding counts once it has lasted."""
        await self._saboteur.healed()
        deadline = time.monotonic() + TIMEOUT_SECONDS / 3
        findings = [("lost", "the system did not come to rest")]
        while findings and time.monotonic() < deadline:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            self._system.check()
            with suppress(httpx.TransportError):
                if snapshot := await self._snapshot():
                    findings = list(audit(snapshot))
                    results = snapshot.at_tso.values()
                    self.report.statuses = Counter(result.status for result in results)
                    self.report.redispatches = sum(
                        each.kind == "dispatched_again" for result in results for each in result.incidents
                    )
        for check, problem in findings:
            self.report.problems[check].add(problem)
        self.report.audits += 1
        print(f"So far: {self.report.summary()}", flush=True)

    async def _snapshot(self):
        """None while the system is not at rest."""

        get = self._http.get

        async def results(url):
            answers = {id: await get(f"{url}/{id}") for id in self._accepted}
            return {
                id: Result.model_validate(
                    {key: value for key, value in answer.json().items() if key in Result.model_fields}
                )
                for id, answer in answers.items()
                if answer.status_code == httpx.codes.OK
            }

        coordinator = self._system.coordinator_url
        if (await get(f"{coordinator}/v1/agents")).json()["present"] < len(self._sites):
            return None
        if any(state and (state.prepared or state.fallback) for state in map(self._state, self._sites)):
            return None
        return Snapshot(
            accepted=self._accepted,
            at_tso=await results(f"{self._system.tso_url}/v1/requests"),
            at_coordinator=await results(f"{coordinator}/v1/activations"),
            published=self._published,
            pool_plan_kw=(await get(f"{coordinator}/v1/pool")).json()["plan_kw"],
            sites=self._sites,
            plans={site_id: self._system.plan(site_id) for site_id in self._sites},
        )
