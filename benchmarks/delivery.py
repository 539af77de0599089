"""Delivery at the meters of a simulated street: `python -m benchmarks.delivery`.

`accuracy` plays requests against a real system, a minute at a time, and compares the plants' true meters
with the reference. `load` measures the coordinator's CPU time while every home reports each minute.
"""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from tertia.commands.sites.generate import write_pool
from tertia.launcher import System
from tertia.launcher.pool_files import site_files
from tertia_lab.examples.street import SLOT_MINUTES, WINTER_DAY, Street
from tertia_lab.plant import Fault, Plant, assign_faults, parse_fault
from tertia_lab.plant.driver import MINUTE, Driver
from tertia_shared.core.errors import InputError

NOTICE_MINUTES, WARM_UP_MINUTES, FAULT_AFTER_MINUTES = 8, 10, 5
DEAF = "deaf,device=battery,share=0.2"
LOAD_MINUTES = 15


@dataclass(frozen=True)
class Case:
    """A request to a street, in proportion to its size."""

    hour: int
    minutes: int
    kw_per_home: float
    ramp_minutes: int


CASES = {
    "morning-quarter": Case(8, 15, 1.0, 10),
    "noon-down": Case(13, 60, -1.0, 0),
    "evening-up": Case(19, 60, 1.0, 10),
}


@dataclass(frozen=True)
class Outcome:
    """One played request. Each list has a value per quarter hour of its window, in % of the request."""

    status: str
    error_percent: list[float]
    """The plants' meters less the baseline, less the reference."""
    route_percent: list[float | None]
    """What the delivery route says was metered, less what the plants metered. None where it has nothing."""

    @property
    def worst_percent(self) -> float:
        return max(map(abs, self.error_percent))

    @property
    def worst_route_percent(self) -> float:
        return max(np.inf if each is None else abs(each) for each in self.route_percent)


class Stage:
    """A street's system and plants, on a clock that only this moves."""

    def __init__(self, system: System, plants: list[Plant], driver: Driver) -> None:
        self.system, self.plants, self._driver = system, plants, driver
        self.now = plants[0].time
        driver.step(self.now)

    def jump(self, now: datetime) -> None:
        self.system.tso_api.put("/v1/clock", json={"now": now.isoformat()}).raise_for_status()
        self._driver.step(now)
        self.now = now

    def play(self, until: datetime) -> None:
        while self.now < until:
            self.jump(self.now + MINUTE)

    def request(self, name: str, start: datetime, end: datetime) -> tuple[str, dict[datetime, float]]:
        """Play up to a case's request, and send it. Returns its status and the pool's plan before it."""
        case = CASES[name]
        self.jump(start - (NOTICE_MINUTES + WARM_UP_MINUTES) * MINUTE)
        self.play(start - NOTICE_MINUTES * MINUTE)
        pool = self.get("/v1/pool")
        body = {
            "id": name,
            "start": start.isoformat(),
            "end": end.isoformat(),
            "power_kw": case.kw_per_home * len(self.plants),
            "allow_rebound": True,
            "aim": "centre",
            "ramp_minutes": case.ramp_minutes,
        }
        answer = self.system.tso_api.post("/v1/requests?wait=true", json=body, timeout=None)
        self._driver.step(self.now)
        return answer.raise_for_status().json()["status"], _by_slot(pool, "plan_kw")

    def get(self, route: str) -> Any:
        return self.system.coordinator_api.get(route).raise_for_status().json()

    def exported_kwh(self) -> float:
        return sum(plant.exported_kwh for plant in self.plants)


@contextmanager
def street(
    homes: int, seed: int, environment: dict[str, str] | None = None, draw: Street | None = None
) -> Iterator[Stage]:
    with tempfile.TemporaryDirectory() as folder:
        write_pool("street", homes, seed, Path(folder), draw=draw)
        plants = [Plant.from_file(file, seed=seed) for file in site_files(Path(folder))]
        variables = {"TERTIA_SITE_API_PORT": "0"} | (environment or {})
        with (
            System(Path(folder), environment=variables) as system,
            Driver(plants, system.site_folders) as driver,
        ):
            yield Stage(system, plants, driver)


def play_case(
    stage: Stage, name: str, faults: Sequence[Fault] = (), seed: int = 0, draw: Street | None = None
) -> Outcome:
    """The faults begin a few minutes into the window."""
    case, start = CASES[name], (draw or Street()).at(CASES[name].hour)
    end, slot = start + case.minutes * MINUTE, SLOT_MINUTES * MINUTE
    status, baseline_kw = stage.request(name, start, end)
    stage.play(start)
    metered_kw = {}
    while (begin := stage.now) < end:
        before_kwh = stage.exported_kwh()
        if begin == start:
            stage.play(start + FAULT_AFTER_MINUTES * MINUTE)
            assign_faults(stage.plants, faults, seed)
        stage.play(begin + slot)
        metered_kw[begin] = (stage.exported_kwh() - before_kwh) * 60 / SLOT_MINUTES - baseline_kw[begin]
    stage.play(end + FAULT_AFTER_MINUTES * MINUTE)  # for readings that come late
    reported_kw = _by_slot(stage.get(f"/v1/activations/{name}/delivery"), "metered_kw")
    asked_kw = case.kw_per_home * len(stage.plants)
    percent = 100 / abs(asked_kw)
    return Outcome(
        status,
        [
            percent * (kw - asked_kw * _reference(case, (at - start) / MINUTE))
            for at, kw in metered_kw.items()
        ],
        [
            None if reported_kw.get(at) is None else percent * (reported_kw[at] - kw)
            for at, kw in metered_kw.items()
        ],
    )


def coordinator_load(homes: int, seed: int) -> dict[str, Any]:
    """Over the first quarter hour of a request, once it is committed."""
    start = Street().at(CASES["evening-up"].hour)
    with street(homes, seed) as stage:
        status, _ = stage.request("evening-up", start, start + CASES["evening-up"].minutes * MINUTE)
        stage.play(start)
        process = psutil.Process(stage.system.coordinator.pid)
        before = sum(process.cpu_times()[:4])
        stage.play(start + LOAD_MINUTES * MINUTE)
        seconds = (sum(process.cpu_times()[:4]) - before) / LOAD_MINUTES
        coverage = _by_slot(stage.get("/v1/activations/evening-up/delivery"), "coverage")[start]
    return {"homes": homes, "status": status, "coverage": coverage, "cpu_seconds_per_minute": seconds}


def _reference(case: Case, offset_minutes: float) -> float:
    """The mean of the ramped block in one slot, as a share of the request. It uses no code of the pool's."""
    if not case.ramp_minutes:
        return 1.0
    minutes = offset_minutes + np.arange(SLOT_MINUTES) + 0.5
    inside = np.minimum(minutes + case.ramp_minutes / 2, case.minutes) - (
        minutes - case.ramp_minutes / 2
    ).clip(0)
    return float(inside.mean() / case.ramp_minutes)


def _by_slot(answer: dict[str, Any], field: str) -> dict[datetime, Any]:
    return dict(zip(map(datetime.fromisoformat, answer["slot_starts"]), answer[field], strict=True))


def _accuracy(given: argparse.Namespace) -> None:
    print(f"{given.homes} homes. The worst quarter hour, in % of the request. Targets: error 5, route 1.\n")
    print("| request | fault | seed | status | error | route | each quarter's error |")
    print("| --- | --- | ---: | --- | ---: | ---: | --- |")
    draw = Street(WINTER_DAY, heat=True) if given.winter else None
    for name in given.cases:
        for fault in given.faults:
            for seed in given.seeds:
                with street(given.homes, seed, draw=draw) as stage:
                    found = play_case(
                        stage, name, [] if fault == "none" else [parse_fault(fault)], seed, draw
                    )
                worst = f"{found.worst_percent:.2f} | {found.worst_route_percent:.2f}"
                each = ", ".join(f"{error:+.1f}" for error in found.error_percent)
                print(f"| {name} | {fault} | {seed} | {found.status} | {worst} | {each} |", flush=True)


def _load(given: argparse.Namespace) -> None:
    found = coordinator_load(given.load_homes, given.seeds[0])
    seconds = found["cpu_seconds_per_minute"]
    print("\n{homes:,} homes report each minute: {status}, coverage {coverage:.0%}.".format(**found))
    print(f"The coordinator takes {seconds:.3f} CPU s a minute: {seconds / 60:.2%} of a core. Target: 20%.")


def main() -> None:
    parts = {"accuracy": _accuracy, "load": _load}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--homes", type=int, default=40)
    parser.add_argument("--winter", action="store_true", help="for accuracy: with heat pumps and tanks")
    parser.add_argument("--load-homes", type=int, default=1000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--faults", nargs="+", default=["none", DEAF], help="as in `tertia up`, or none")
    given = parser.parse_args()
    try:
        for name in [given.only] if given.only else parts:
            parts[name](given)
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
