"""`tertia demo --live`, and with `python -m`, the parts of it that docker-compose.live.yml runs."""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from tertia.console import terminal
from tertia.console.rest_client import TSO_URL
from tertia.launcher import System
from tertia.launcher.supervisor import supervise
from tertia_lab.examples import live_street
from tertia_lab.examples.street import TIMEZONE
from tertia_shared.core.errors import InputError
from tertia_shared.core.settings import Settings
from tertia_shared.series import find_zone

MAX_HOMES = 1000
_FAILING_SHARE = 0.15
_LOOK_SECONDS = 2.0


def run(homes: int, coordinator_port: int, tso_port: int, as_json: bool) -> None:
    """Until interrupted."""
    if not 1 <= homes <= MAX_HOMES:
        raise InputError(f"--prosumers: should be from 1 to {MAX_HOMES:,} in the live demo, not {homes}")
    with TemporaryDirectory(prefix="tertia-") as scratch:
        (pool := Path(scratch) / "pool").mkdir()
        for index in range(homes):
            _write_home(pool, index)
        with terminal.progress() as show:
            system = System(
                pool,
                coordinator_port=coordinator_port,
                tso_port=tso_port,
                environment=_variables(Path(scratch)),
                plant_arguments=[
                    f"--speed={live_street.SPEED}",
                    f"--fault={live_street.FAULT},share={_FAILING_SHARE}",
                ],
                show=show,
            ).start()
        try:
            if as_json:
                urls = {"coordinator_url": system.coordinator_url, "tso_url": system.tso_url}
                terminal.print_json({"agents": homes, **urls}, indent=None)
            else:
                terminal.say(
                    f"A street of {homes:,} homes bids in a made-up market. "
                    f"A minute takes a second. Ctrl-C stops it.\n\n  Dashboard  {system.coordinator_url}\n\n"
                    "It is 11:00 in Denmark. The TSO calls for 11:30, and a battery fails at 11:37.\n"
                    "Each order is listed here once it is settled.\n"
                )
            supervise(system, terminal.note, _Ticker(system, terminal.note if as_json else terminal.say).look)
        except (KeyboardInterrupt, SystemExit):  # Being told to stop is how this command is meant to end.
            terminal.note("Stopping")
        finally:
            system.stop()


class _Ticker:
    """Prints a line for each order that has been settled."""

    def __init__(self, system: System, say: Callable[[str], None]) -> None:
        self._api, self._say = system.coordinator_api, say
        self._period: dict[str, str] = {}
        self._next_look = 0.0

    def look(self) -> None:
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _LOOK_SECONDS
        try:
            lines = (
                self._api.get("/v1/settlement", params=self._period).raise_for_status().json()["activations"]
            )
        except httpx.HTTPError:
            return  # The coordinator is starting again.
        for line in lines:
            if line["status"] == "unpriced":
                break
            start = datetime.fromisoformat(line["start"])
            self._period = {"start": (start + timedelta(seconds=1)).isoformat()}
            self._say(
                f"{start.astimezone(find_zone(TIMEZONE)):%H:%M}  "
                f"ordered {line['up_kwh'] - line['down_kwh']:+6.2f} kWh, "
                f"metered {line['metered_kwh'] or 0:+6.2f};  TSO {line['revenue_eur']:+.2f} EUR, "
                f"sites {line['pay_eur']:+.2f}, aggregator {line['surplus_eur']:+.2f}"
            )


def _write_home(folder: Path, index: int) -> Path:
    site = live_street.home(index)
    (path := folder / f"{site['id']}.json").write_text(json.dumps(site), encoding="utf-8")
    return path


def _variables(folder: Path) -> dict[str, str]:
    return live_street.SETTINGS | {"TERTIA_MARKET_FILE": str(live_street.write_market(folder / "market"))}


def _run_home(state: Path, number: int, tso_url: str) -> int:
    """An agent and its plant, until either ends. The first home moves the clock, and its battery fails."""
    site = str(_write_home(state, number - 1))
    plant = ["tertia_lab.plant", site, f"--agents={state / 'agents'}", f"--tso-url={tso_url}"]
    plant.append(f"--state-file={state / 'plant.json'}")
    if number == 1:
        plant += [f"--speed={live_street.SPEED}", f"--fault={live_street.FAULT}"]
    variables = os.environ | {"TERTIA_SITE_API_PORT": "0"}
    children = [subprocess.Popen([sys.executable, "-m", "tertia_agent", site], env=variables)]
    try:
        while all(child.poll() is None for child in children):
            if len(children) == 1 and (number > 1 or (state / "plant.json").exists() or _has_bids(tso_url)):
                children.append(subprocess.Popen([sys.executable, "-m", *plant]))
            time.sleep(0.5)
    finally:
        for child in children:
            child.terminate()
            child.wait()
    return 1


def _has_bids(tso_url: str) -> bool:
    """The book bids only once every home has joined."""
    with suppress(httpx.HTTPError):
        return bool(
            httpx.get(f"{tso_url}/v1/bids", trust_env=False, verify=False).raise_for_status().json()["bids"]
        )
    return False


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tertia.studies.live_demo", description=__doc__)
    parser.add_argument("part", choices=["coordinator", "tso", "home"])
    parser.add_argument("number", type=int, nargs="?", default=1, help="of the home")
    parser.add_argument("--tso-url", default=TSO_URL)
    given, state = parser.parse_args(), Settings.load().state_dir
    state.mkdir(parents=True, exist_ok=True)
    if given.part == "home":
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        sys.exit(_run_home(state, given.number, given.tso_url))
    os.execve(sys.executable, [sys.executable, "-m", f"tertia_{given.part}"], os.environ | _variables(state))


if __name__ == "__main__":
    _main()
