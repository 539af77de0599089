"""What `tertia backtest` does, for the command and for scripts alike."""

import asyncio
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Coroutine, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from tertia.exits import RunError
from tertia.launcher.machine import allow_open_files, cores
from tertia.launcher.pool_files import SiteEntry, check_sites, site_files
from tertia.launcher.watchdog import Watchdog
from tertia.runner.requests import read_terms
from tertia.runner.results import RESULT, ResultFolder, write_json
from tertia_agent.scheduling.load_site import read_site
from tertia_coordinator.settings import CoordinatorSettings
from tertia_lab.studies.backtest.replay import Record, replay
from tertia_lab.studies.backtest.results import BacktestResult, findings
from tertia_lab.studies.backtest.scenario import Scenario
from tertia_lab.studies.backtest.worker import ReplayError
from tertia_shared.core.errors import InputError
from tertia_shared.market.prices import MarketPrices
from tertia_shared.market.rules import MarketRules, quarter_of

__all__ = ["BacktestResult", "backtest"]

QUARTERS, REPORT = "quarters.csv", "report.html"
MAX_DAYS = 366
_SITES_PER_WORKER = 3
"""Fewer are not worth a process."""
_MEMORY_FOLDER, _MEMORY_BYTES = Path("/dev/shm"), 2**30
_OTHER_SEASON = timedelta(days=45)


def backtest(
    pool: str | os.PathLike[str],
    market: str | os.PathLike[str],
    start: datetime | str,
    days: int,
    *,
    out: str | os.PathLike[str] | None = None,
    min_bid_mw: float | None = None,
    spot_tariff: bool = False,
    progress: Callable[[str], None] | None = None,
    allow_rebound: bool | None = None,
    one_way: bool | None = None,
    aim: str | None = None,
    ramp_minutes: float | None = None,
) -> BacktestResult:
    """Replay a market's past prices, and return what the pool would have earned by bidding.

    Args:
        pool: A folder with one JSON or YAML file per site.
        market: A market file with day-ahead, up, down and imbalance prices.
        start: The start of a quarter hour. With no offset, it is on the sites' clock.
        days: How many days to replay.
        out: A folder for the files that `tertia backtest` writes. Without it, none are written.
        min_bid_mw: The market's smallest bid, and the step between sizes. The default is 1.
        spot_tariff: Every site buys and sells at the day-ahead price, and keeps its fees.
        progress: Called with a line of text as the work goes on; `print` will do.
        allow_rebound, one_way, aim, ramp_minutes: The terms of bids and orders, in place of the pool's
            settings.

    Raises:
        InputError: A file or an argument is bad.
        RunError: The system could not be started, or stopped working.
    """
    show = progress or (lambda text: None)
    terms = {"allow_rebound": allow_rebound, "one_way": one_way, "aim": aim, "ramp_minutes": ramp_minutes}
    settings = CoordinatorSettings.load(
        **read_terms(terms).model_dump(exclude_none=True), **_size(min_bid_mw)
    )
    if not (isinstance(days, int) and 1 <= days <= MAX_DAYS):
        raise InputError(f"--days: should be a whole number from 1 to {MAX_DAYS}")
    folder, prices = None if out is None else ResultFolder(Path(out), []), MarketPrices(Path(market))
    show("Reading the sites")
    files = site_files(Path(pool))
    scenario, notes = _scenario(files, prices.path, start, days, spot_tariff)
    prices.require(scenario.start, scenario.end)
    workers = min(cores(), math.ceil(len(files) / _SITES_PER_WORKER))
    allow_open_files(2 * len(files))
    with _scratch() as (scratch, process_group):
        try:
            record = _run(replay(files, scenario, settings, scratch, workers, process_group, show))
        except ReplayError as error:
            raise RunError(str(error)) from error
    found = findings(record, scenario, settings, prices, notes)
    if folder:
        from tertia_lab.studies.backtest.report import as_html

        show("Writing the report")
        paths = [folder.free(name) for name in (QUARTERS, REPORT, RESULT)]
        paths[0].write_text(found.as_csv(), encoding="utf-8")
        paths[1].write_text(as_html(found, Path(pool).resolve().name), encoding="utf-8")
        write_json(paths[2], found.result.model_dump(mode="json"))
    return found.result


def _size(min_bid_mw: float | None) -> dict[str, float]:
    if min_bid_mw is None:
        return {}
    try:
        return {"min_bid_mw": MarketRules(min_bid_mw=min_bid_mw).min_bid_mw}
    except ValidationError as error:
        raise InputError(f"--min-bid-mw: {error.errors()[0]['msg'].replace('Input ', '')}") from None


def _scenario(
    files: Sequence[Path], market: Path, start: datetime | str, days: int, spot_tariff: bool
) -> tuple[Scenario, list[str]]:
    """With any doubt about it."""
    entries = [SiteEntry(file, (site := read_site(file)).id, site.grid) for file in files]
    check_sites(entries)
    grid, first = site.grid, _read_start(start, site.tzinfo)
    if 15 % grid.slot_minutes and 60 % grid.slot_minutes + grid.slot_minutes % 15:
        raise InputError(f"{files[-1]}: slot_minutes: should be 1, 3, 5, 15, 30 or 60 in a backtest")
    if (first - grid.start) % grid.step:
        raise InputError(
            f"--start: should be the start of one of the sites' {grid.slot_minutes}-minute slots"
        )
    if first < grid.start:
        raise InputError(
            f"--start: is before the sites' files begin, at {site.start.isoformat()}; "
            "`tertia generate street --day` writes a pool for another day"
        )
    year, notes = timedelta(days=365.25), []
    if _OTHER_SEASON < (first - grid.start) % year < year - _OTHER_SEASON:
        notes.append(
            f"The sites' files begin on {site.start.date()}, in another season. "
            "Their lists, such as a solar forecast, repeat unchanged on the replayed days."
        )
    return Scenario(market, first, days, site.tzinfo, grid.slot_minutes, spot_tariff), notes


def _read_start(start: datetime | str, zone: tzinfo) -> datetime:
    try:
        time = start if isinstance(start, datetime) else datetime.fromisoformat(str(start))
        time = (time if time.tzinfo else time.replace(tzinfo=zone)).astimezone(UTC)
        time + timedelta(days=2 * MAX_DAYS)
    except (ValueError, OverflowError):
        raise InputError(
            f"--start: {start!r} is not a time like 2024-10-03 or 2024-10-03T00:00+02:00"
        ) from None
    if time != quarter_of(time):
        raise InputError("--start: should be the start of a quarter hour")
    return time


@contextmanager
def _scratch() -> Iterator[tuple[Path, int]]:
    """A folder and a process group that go with us. In memory, the services need not wait for a disk."""
    has_room = os.access(_MEMORY_FOLDER, os.W_OK) and shutil.disk_usage(_MEMORY_FOLDER).free > _MEMORY_BYTES
    in_memory = has_room and "TMPDIR" not in os.environ
    folder = Path(tempfile.mkdtemp(prefix="tertia-", dir=_MEMORY_FOLDER if in_memory else None))
    watchdog = Watchdog(folder)
    try:
        yield folder, watchdog.group
    finally:
        watchdog.clear_up()


def _run(work: Coroutine[Any, Any, Record]) -> Record:
    """A notebook already runs an event loop in this thread."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        thread = ThreadPoolExecutor(1)
        try:
            return thread.submit(asyncio.run, work).result()
        finally:
            thread.shutdown(wait=False)
    return asyncio.run(work)
