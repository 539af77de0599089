"""`make chaos`: serve seeded requests on real processes while they are killed, paused and restarted."""

import argparse
import asyncio
import shutil
import sys
import tempfile
from pathlib import Path

from tests.chaos.run import run_chaos


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--requests", type=int, default=100)
    parser.add_argument("--agents", type=int, default=6, help="each in a process of its own")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="tertia-chaos-"))
    print(f"Seed {arguments.seed}. Stores and logs are in {folder}, and stay there if anything is wrong.")
    report = asyncio.run(run_chaos(folder, arguments.requests, arguments.agents, arguments.seed))
    for problems in report.problems.values():
        for problem in sorted(problems):
            print(f"WRONG: {problem}")
    if report.is_clean:
        shutil.rmtree(folder)
    print(report.summary())
    return not report.is_clean


if __name__ == "__main__":
    sys.exit(main())
