"""How long a backtest of a street takes, and how that grows with its days and its homes.

The prices are those of the live demo. The target is 40 homes for 7 days in 15 minutes and 2 GiB on two cores.
"""

import argparse
import json
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from tertia_lab.examples import live_street

CASES = ("10x1", "40x1", "40x7")
HEADER = (
    "| homes | days | orders | seconds | CPU seconds | CPU seconds per home and day | peak MiB |\n"
    "| ---: | ---: | ---: | ---: | ---: | ---: | ---: |"
)


def measure(homes: int, days: int, folder: Path) -> str:
    """One row. CPU time and memory are those of all processes, the broker included."""
    (pool := folder / "pool").mkdir()
    for site in map(live_street.home, range(homes)):
        (pool / f"{site['id']}.json").write_text(json.dumps(site), encoding="utf-8")
    options = {
        "market": live_street.write_market(folder),
        "start": live_street.home(0)["start"],
        "days": days,
        "out": folder / "out",
        "min-bid-mw": 0.001,
    }
    command = [sys.executable, "-m", "tertia", "backtest", str(pool), "--allow-rebound"]
    began, peak_mib, before = time.monotonic(), 0.0, psutil.Process().cpu_times()
    run = psutil.Popen(command + [f"--{k}={v}" for k, v in options.items()], stdout=subprocess.DEVNULL)
    while run.poll() is None:
        with suppress(psutil.NoSuchProcess):
            processes = [run, *run.children(recursive=True)]
            peak_mib = max(peak_mib, sum(each.memory_info().rss for each in processes) / 2**20)
        time.sleep(0.5)
    if run.returncode:
        sys.exit(f"the backtest ended with status {run.returncode}")
    seconds, after = time.monotonic() - began, psutil.Process().cpu_times()
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    orders = len(json.loads((folder / "out" / "result.json").read_bytes())["activations"])
    figures = f"{seconds:.0f} | {cpu:.0f} | {cpu / homes / days:.1f} | {peak_mib:.0f}"
    return f"| {homes} | {days} | {orders} | {figures} |"


def _case(text: str) -> tuple[int, int]:
    homes, days = map(int, text.split("x"))
    return homes, days


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.backtest", description=__doc__)
    parser.add_argument("cases", nargs="*", type=_case, help=f"HOMESxDAYS; by default {' '.join(CASES)}")
    cases = parser.parse_args().cases or map(_case, CASES)
    print(HEADER, flush=True)
    for case in cases:
        with TemporaryDirectory() as scratch:
            print(measure(*case, Path(scratch)), flush=True)
