"""`python -m tertia_lab.plant`: run a simulated plant for each site file."""

import argparse
import logging
import os
import signal
import sys
from pathlib import Path

from tertia_lab.plant.clock import RemoteClock
from tertia_lab.plant.faults import parse_fault
from tertia_lab.plant.physics import Plant
from tertia_lab.plant.service import run_plants
from tertia_shared.core.errors import InputError


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m tertia_lab.plant",
        description="Run a simulated plant for each site, against its agent's site API.",
        fromfile_prefix_chars="@",
    )
    parser.add_argument("sites", nargs="+", type=Path, help="site files, or @FILE with a path on each line")
    parser.add_argument("--agents", type=Path, required=True, help="the folder that holds each ID/api.json")
    parser.add_argument("--tso-url", required=True, help="the TSO simulator, which has the pool's clock")
    parser.add_argument("--speed", type=float, help="move the simulated clock, this many times real time")
    parser.add_argument("--fault", action="append", default=[], help="as in `tertia up`")
    parser.add_argument("--state-file", type=Path, help="keeps what the devices hold across restarts")
    parser.add_argument("--ready-file", type=Path, help="is made once every plant has asked for setpoints")
    return parser.parse_args()


def main() -> int:
    given = _arguments()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("httpx").setLevel(logging.WARNING)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        run_plants(
            [Plant.from_file(file) for file in given.sites],
            given.agents,
            RemoteClock(given.tso_url),
            faults=[parse_fault(text) for text in given.fault],
            speed=given.speed,
            state_file=given.state_file,
            on_ready=lambda: given.ready_file and given.ready_file.touch(),
        )
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        pass
    return 0


if __name__ == "__main__":
    status = main()
    logging.shutdown()
    os._exit(status)  # A thread may still wait for an agent that is stopping too.
