"""What must hold whenever the system is at rest. The agents' disks are the truth."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from tertia_agent.site.plan import Plan, plan_violations

TOLERANCE_KW = 0.02
BAND_SLACK_KW = 1e-3
CHECKS = ("lost", "applied twice", "plan mismatches", "invalid schedules", "wrong statuses")


@dataclass
class Report:
    """What a run did, and the problems that its audits found."""

    statuses: Counter = field(default_factory=Counter)
    faults: Counter = field(default_factory=Counter)
    in_doubt: int = 0
    """Faults that struck after the bus showed a `prepared`, and before it showed the outcome."""
    redispatches: int = 0
    audits: int = 0
    problems: dict = field(default_factory=lambda: {check: set() for check in CHECKS})

    @property
    def is_clean(self):
        return not any(self.problems.values())

    def summary(self):
        def listed(counts):
            return ", ".join(f"{count} {name}" for name, count in sorted(counts.items()))

        wrong = ", ".join(f"{len(self.problems[check])} {check}" for check in CHECKS)
        return (
            f"{self.statuses.total()} requests ({listed(self.statuses)}); "
            f"{self.faults.total()} faults ({listed(self.faults)}), "
            f"{self.in_doubt} between prepare and commit; "
            f"{self.redispatches} dispatched again; {self.audits} audits: {wrong}"
        )


@dataclass
class Snapshot:
    """The state of the system at one moment, for an audit."""

    accepted: dict
    """Each request that the TSO took, by id."""
    at_tso: dict
    at_coordinator: dict
    published: list
    """Every result that was seen on the bus."""
    pool_plan_kw: list
    sites: dict
    plans: dict


def audit(snapshot):
    """Yields each check that fails, with what is wrong."""
    yield from _results(snapshot)
    sites, plans = snapshot.sites, snapshot.plans
    for site_id, site in sites.items():
        for violation in plan_violations(site, plans[site_id]):
            yield "invalid schedules", f"{site_id}: {violation}"
    grid = next(iter(plans.values())).grid
    stored = sum(plans[site_id].export_kw(site) for site_id, site in sites.items())
    if (error := np.abs(stored - snapshot.pool_plan_kw).max()) > TOLERANCE_KW:
        yield "plan mismatches", f"the pool's plan is {error:.3f} kW from the sum of the stored plans"
    surplus = stored - sum(Plan.baseline(site).export_kw(site) for site in sites.values())
    for result in snapshot.at_tso.values():
        if result.status in ("fulfilled", "partial"):
            surplus[grid.between(result.start, result.end)] -= result.delivered_kw
    for slot in np.flatnonzero(np.abs(surplus) > TOLERANCE_KW):
        yield (
            "applied twice",
            f"slot {slot}: the stored plans are {surplus[slot]:+.3f} kW from the results' sum",
        )


def _results(snapshot):
    for id, request in snapshot.accepted.items():
        result = snapshot.at_tso.get(id)
        if result is None or result != snapshot.at_coordinator.get(id):
            yield "lost", f"{id}: the TSO does not have the coordinator's result"
        elif result.status in ("fulfilled", "partial"):
            miss = np.abs(np.subtract(result.delivered_kw, request.power_kw)).max()
            beyond = miss - request.tolerance * abs(request.power_kw)
            if beyond > BAND_SLACK_KW if result.status == "fulfilled" else beyond <= 0:
                yield "wrong statuses", f"{id}: is {result.status}, {beyond:+.4f} kW beyond its band"
        elif any(result.delivered_kw):
            yield "wrong statuses", f"{id}: is {result.status}, yet delivers"
    versions = defaultdict(set)
    for result in snapshot.published:
        versions[result.id, result.revision].add(result.model_dump_json())
    for (id, revision), texts in versions.items():
        if len(texts) > 1:
            yield (
                "applied twice",
                f"{id}: {len(texts)} different results of revision {revision} were published",
            )
