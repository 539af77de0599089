"""`pricing`, `tightening` and `central` side by side on generated pools."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.trial import Run, Trial
from tertia.commands.sites.generate import write_pool
from tertia_lab.examples.paper import PRICE_EUR_PER_MWH, slot_start
from tertia_shared.protocol.request import Request

BASELINES = ("tightening", "central")
PRICING_SECONDS = 900.0


@dataclass(frozen=True)
class Case:
    """A request from 15:00 to 17:00, as in table 4 of La Bella 2021."""

    kind: str
    sites: int
    kw_per_site: float = 18
    tolerance: float = 0.05
    baselines: tuple[str, ...] = BASELINES

    @property
    def request(self) -> Request:
        return Request(
            id="benchmark",
            issued_at=slot_start(59),
            start=slot_start(60),
            end=slot_start(68),
            power_kw=self.kw_per_site * self.sites,
            tolerance=self.tolerance,
            price_eur_per_mwh=PRICE_EUR_PER_MWH,
        )


SUITES = {
    "sizes": [Case("paper", sites) for sites in (30, 40, 50, 60, 70, 80, 1000)],
    "kinds": [
        Case("paper", 5),
        Case("cheap-loads", 50),
        Case("mixed", 30, 12),
        Case("identical", 40, -4),
        Case("onoff", 40, 10, tolerance=0.02),
    ],
    "scale": [Case("paper", 10_000, baselines=())],
}


@dataclass(frozen=True)
class Row:
    """One method's run on one case, as a line of the table."""

    case: Case
    run: Run
    lower_bound_eur: float | None

    @property
    def gap_eur(self) -> float | None:
        if self.run.result.status != "fulfilled" or self.run.cost_eur is None or self.lower_bound_eur is None:
            return None
        return max(self.run.cost_eur - self.lower_bound_eur, 0.0)

    @property
    def gap_percent(self) -> float | None:
        return None if self.gap_eur is None else 100 * self.gap_eur / abs(self.lower_bound_eur or 1)


def measure(case: Case, seed: int, cap_seconds: float, methods: list[str]) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        pool = Path(folder) / "pool"
        write_pool(case.kind, case.sites, seed, pool)
        trial = Trial(pool, case.request)
        for method in ("pricing", *case.baselines):
            if method in methods:
                trial.run(method, PRICING_SECONDS if method == "pricing" else cap_seconds)
        bound = trial.lower_bound_eur()
    yield from (Row(case, run, bound) for run in trial.runs)
