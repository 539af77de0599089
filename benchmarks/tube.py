"""The tube of Minelli 2023: `python -m benchmarks.tube`.

`paper` times `tertia tube` on its example, over a real broker, and fails if it misses a target. `capacities`
repeats section 4.1. `measured` gives the paper's battery to a home from Ausgrid's solar home data.
"""

import argparse
import json
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil

from tertia.launcher.pool_files import site_files
from tertia.studies.tube.results import TubeResult
from tertia_coordinator.studies.tube.terms import Wishes
from tertia_lab.studies.tube import example
from tertia_lab.studies.tube.central import solve_central
from tertia_lab.studies.tube.fleet import Fleet, read_plants

PARTS = ("paper", "capacities", "measured")
SEASONS = {"year": "1,2,3,4,5,6,7,8,9,10,11,12", "summer": "11,12,1,2", "winter": "5,6,7,8"}
CAPACITIES = {
    "equal": [1.0] * 10,
    "half of them at 0.5, half at 1.5": [0.5, 1.5] * 5,
    "all at 0.5": [0.5] * 10,
    "all at 2": [2.0] * 10,
}


def run_command(out: Path, *arguments: str) -> tuple[TubeResult, float, float]:
    """The result, the whole command's seconds, and the peak MiB of all its processes together."""
    began, peak = time.monotonic(), 0
    command = psutil.Popen(
        [sys.executable, "-m", "tertia", "tube", "--out", str(out), *arguments], stdout=sys.stderr
    )
    while command.poll() is None:
        with suppress(psutil.NoSuchProcess):
            family = [command, *command.children(recursive=True)]
            peak = max(peak, sum(process.memory_info().rss for process in family))
        time.sleep(0.1)
    if command.returncode:
        sys.exit(command.returncode)
    result = TubeResult.model_validate_json((out / "result.json").read_bytes())
    return result, time.monotonic() - began, peak / 2**20


def paper(out: Path, seed: int) -> bool:
    result, seconds, peak_mib = run_command(out / "paper", "--seed", str(seed))
    assert result.distributed_seconds is not None
    figures = {
        "distributed tube over the central one, %": (
            100 * (result.tube_kwh / result.central_tube_kwh - 1),
            1,
        ),
        "fresh scenarios violated, %": (100 * result.violation_rate, 10),
        "central solve, s": (result.central_seconds, 30),
        "distributed solve with the agents' start, s": (result.distributed_seconds, 180),
        "peak of all processes, MiB": (peak_mib, 2048),
    }
    print("| figure | measured | at most |\n| --- | ---: | ---: |")
    for name, (value, target) in figures.items():
        print(f"| {name} | {value:,.2f} | {target:,} |")
    print(f"| the whole command, s | {seconds:,.2f} | |\n")
    return all(value <= target for value, target in figures.values())


def capacities(seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        plants = read_plants(
            site_files(example.write_sites(Path(folder), example.production_kw(seed))), Wishes()
        )
    print("| capacities | tube, kWh |\n| --- | ---: |")
    for name, factors in CAPACITIES.items():
        resized = {}
        for (file, plant), factor in zip(plants.items(), factors, strict=True):
            limits = {"min_kwh": factor * plant.storage.min_kwh, "max_kwh": factor * plant.storage.max_kwh}
            resized[file] = replace(plant, storage=plant.storage.model_copy(update=limits))
        print(f"| {name} | {solve_central(Fleet(resized, Wishes(), seed)).tube.size_kwh:.2f} |")
    print()


def measured(out: Path, seed: int, history: Path) -> None:
    solar = {"type": "solar", "history_kw": {"file": str(history.resolve()), "column": "GG", "unit": "kW"}}
    home = {"timezone": "Australia/Sydney", "slot_minutes": 30, "devices": [solar, example.BATTERY]}
    (folder := out / "home").mkdir(parents=True, exist_ok=True)
    (folder / "home.json").write_text(json.dumps(home), encoding="utf-8")
    lines = [
        "| months | kWh a day | tube, kWh | uncompensated | fresh scenarios violated | held-out days"
        " | violated | by the tube | by the charge |",
        "| --- |" + " ---: |" * 8,
    ]
    for name, months in SEASONS.items():
        result, *_ = run_command(out / name, str(folder), "--months", months, "--seed", str(seed))
        real = result.held_out
        lines.append(
            f"| {name} | {result.history.mean_production_kwh:.2f} | {result.tube_kwh:.2f}"
            f" | {result.uncompensated_tube_kwh:.2f} | {result.violation_rate:.1%} | {real.days}"
            f" | {real.any:.1%} | {real.tube:.1%} | {real.charge:.1%} |"
        )
    print(*lines, sep="\n")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tube", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default the first")
    parser.add_argument("--ausgrid", type=Path, help="a CSV file with local times, and production in `GG`")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks/tube"))
    options = parser.parse_args()
    parts = options.parts or PARTS[:1]
    for unknown in set(parts) - set(PARTS):
        parser.error(f"no part is called {unknown!r}")
    if "measured" in parts and not options.ausgrid:
        parser.error("measured needs --ausgrid")
    has_met_targets = "paper" not in parts or paper(options.out, options.seed)
    if "capacities" in parts:
        capacities(options.seed)
    if "measured" in parts:
        measured(options.out, options.seed, options.ausgrid)
    return 0 if has_met_targets else 1


if __name__ == "__main__":
    sys.exit(main())
