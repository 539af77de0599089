"""The distributed design: ordinary agents on a private broker, with this process as the aggregator."""

import asyncio
from collections.abc import Callable, Sequence
from pathlib import Path

from tertia.exits import RunError
from tertia.launcher.stage import Stage, open_stage
from tertia_agent.state.store import store_path
from tertia_agent.tube.policy import Policy, stored_policy
from tertia_coordinator.studies.tube.bus_fleet import BusFleet
from tertia_coordinator.studies.tube.method import TubeOutcome, design
from tertia_coordinator.studies.tube.terms import Wishes
from tertia_shared.studies.tube_width import TubeError
from tertia_shared.transport.bus import Role

POLL_SECONDS = 0.25


def negotiate(
    files: Sequence[Path],
    ids: Sequence[str],
    wishes: Wishes,
    seed: int,
    log_file: Path,
    show: Callable[[str], None],
) -> tuple[TubeOutcome, list[Policy]]:
    """What the aggregator learnt, and the policies that are then found in the agents' stores."""
    show(f"Starting {len(ids):,} agents")
    with open_stage(len(ids)) as stage:
        for number, share in enumerate(stage.shares, 1):
            paths = [str(file.absolute()) for file in files[share]]
            stage.add_host(f"agents-{number}", "tertia_agent", paths, TERTIA_TUBE_SEED=str(seed))
        try:
            outcome = asyncio.run(_aggregate(stage, ids, wishes, log_file, show))
        except TubeError as error:
            raise RunError("\n".join([str(error), *(host.last_words() for host in stage.hosts)])) from None
        policies = [stored_policy(store_path(stage.state_dir, site)) for site in ids]
    found = [policy for policy in policies if policy]
    if len(found) < len(ids):
        raise RunError("an agent did not store its policy")
    return outcome, found


async def _aggregate(
    stage: Stage, ids: Sequence[str], wishes: Wishes, log_file: Path, show: Callable[[str], None]
) -> TubeOutcome:
    async with stage.logged_bus(Role.COORDINATOR, log_file, _abridged) as bus:
        fleet = BusFleet(bus, ids)
        await fleet.listen()
        stage.start_hosts()
        designing = asyncio.create_task(design(fleet, wishes, show))
        try:
            while not designing.done():
                stage.check()
                await asyncio.wait([designing], timeout=POLL_SECONDS)
        finally:
            designing.cancel()
    return designing.result()


def _abridged(subject: str, data: bytes) -> bytes:
    if subject.endswith(".tube_strain"):  # About a megabyte each.
        return data.partition(b',"packed_kwh"')[0] + b',"omitted_bytes":%d}' % len(data)
    return data
