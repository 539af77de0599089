"""The bid book against the TSO simulator, day after day: `python -m benchmarks.market street --days 7`.

The simulator calls bids at random: up or down, in full or in part, and with `--direct` also directly.
It counts the documents that it rejects, and the called bids that the pool activates.
"""

import argparse
import json
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from tertia.commands.sites.generate import write_pool
from tertia.launcher import System
from tertia.launcher.pool_files import site_files
from tertia_lab.plant import Plant
from tertia_lab.plant.driver import MINUTE, Driver

POOLS = {
    "street": (40, {"TERTIA_ALLOW_REBOUND": "true", "TERTIA_MIN_BID_MW": "0.005"}),
    "microgrids": (4, {}),
}
"""For each kind of pool, its usual size and the settings with which it bids."""
_HOUR = timedelta(hours=1)


@contextmanager
def bidding(
    kind: str, sites: int, seed: int, settings: dict[str, str], plants: bool
) -> Iterator[tuple[System, Driver | None]]:
    environment = {
        "TERTIA_BID_BOOK": "true",
        "TERTIA_ROLL_OVER": "true",
        "TERTIA_CALLS": "random",
        "TERTIA_CALL_SEED": str(seed),
        "TERTIA_RATE_PER_SECOND": "0",
        **({"TERTIA_SITE_API_PORT": "0"} if plants else {}),
        **POOLS[kind][1],
        **settings,
    }
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        write_pool(kind, sites, seed, folder)
        system, driver = stack.enter_context(System(folder, environment=environment)), None
        if plants:
            homes = [Plant.from_file(file, seed=seed) for file in site_files(folder)]
            driver = stack.enter_context(Driver(homes, system.site_folders))
        yield system, driver


def play(
    system: System, driver: Driver | None, hours: int, show: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    """Move the clock on, and report what the TSO saw."""
    tso, started = system.tso_api, time.monotonic()
    start = now = datetime.fromisoformat(tso.get("/v1/clock").json()["now"])
    while now < start + hours * _HOUR:
        now += MINUTE if driver else _HOUR
        tso.put("/v1/clock", json={"now": now.isoformat()}, timeout=None).raise_for_status()
        if driver:
            driver.step(now)
        if not (now - start) % (6 * _HOUR):
            counts = tso.get("/v1/bids").json()
            show(f"{now:%d %b %H:%M} { ({name: count for name, count in counts.items() if name != 'bids'}) }")
    seen = tso.get("/v1/bids", params={"start": start.isoformat(), "end": now.isoformat()}).json()
    bids, mwh = seen.pop("bids"), Counter[str]()
    for bid in bids:
        mwh[f"{bid['direction']}_bid_mwh"] += bid["quantity_mw"] / 4
    results = system.coordinator_api.get("/v1/activations", params={"limit": 1000}).json()["activations"]
    causes = Counter(incident.get("cause") for result in results for incident in result["incidents"])
    return seen | {
        "activated_percent": round(100 * seen["bids_activated"] / max(seen["bids_called"], 1), 2),
        **{name: round(energy, 3) for name, energy in sorted(mwh.items())},
        "orders_not_as_bid": causes["not_as_bid"],
        "deactivations": causes["deactivated"],
        "shortfalls": [f"{r['start']}: {r['reason']}" for r in results if r["status"] != "fulfilled"][:20],
        "seconds": round(time.monotonic() - started, 1),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.market", description=__doc__)
    parser.add_argument("kind", choices=POOLS)
    parser.add_argument("--days", type=float, default=7)
    parser.add_argument("--sites", type=int, help="by default 40 homes, or 4 microgrids")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--call-share", type=float, default=0.5, help="of quarter hours (default: %(default)s)"
    )
    parser.add_argument("--direct", action="store_true", help="bid for direct activation too")
    parser.add_argument("--plants", action="store_true", help="play the sites' plants, a minute at a time")
    options = parser.parse_args()
    chosen = {"TERTIA_CALL_SHARE": str(options.call_share), "TERTIA_BID_DIRECT": str(options.direct)}
    size = options.sites or POOLS[options.kind][0]
    with bidding(options.kind, size, options.seed, chosen, options.plants) as stage:
        report = play(*stage, round(24 * options.days), lambda line: print(line, file=sys.stderr))
    print(json.dumps(report, indent=2))
