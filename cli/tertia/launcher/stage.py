"""A private broker and processes of agents, for a study whose other party is the command itself."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from tertia.exits import RunError
from tertia.launcher.child import Child, stop_all
from tertia.launcher.machine import allow_open_files, cores
from tertia.launcher.system import FILES_PER_SITE, HURRIED_SECONDS, LEAN_PROCESS
from tertia.launcher.watchdog import Watchdog
from tertia_coordinator.message_log.memory import MessageLog
from tertia_coordinator.message_log.outputs import MessageFile
from tertia_shared.broker.local import Broker
from tertia_shared.transport.auth.permissions import Policy, pool_member
from tertia_shared.transport.bus import Bus, Role, connect

CONNECT_SECONDS = 120


@dataclass
class Stage:
    """The broker, scratch folder and agent processes on which a study runs."""

    scratch: Path
    broker: Broker
    group: int
    shares: list[slice]
    """The sites of each process: there is one per core."""
    hosts: list[Child] = field(default_factory=list)

    @property
    def state_dir(self) -> Path:
        """Of all the agents."""
        return self.scratch / "state"

    def add_host(self, name: str, module: str, arguments: list[str], **variables: str) -> None:
        """It is not started yet."""
        variables |= LEAN_PROCESS | self.broker.environment(Role.AGENT) | {"TERTIA_MQTT_URL": ""}
        variables["TERTIA_STATE_DIR"] = str(self.state_dir)
        self.hosts.append(Child(name, module, self.scratch / name, variables, self.group, arguments))

    def start_hosts(self) -> None:
        for host in self.hosts:
            host.start()

    @asynccontextmanager
    async def logged_bus(
        self, role: Role, log_file: Path, abridge: Callable[[str, bytes], bytes]
    ) -> AsyncIterator[Bus]:
        """Our own connection. Each message goes to the file, with the payload that `abridge` leaves."""
        log = MessageLog(max_bytes=0)
        async with await connect(self.broker.settings(role), role, timeout=CONNECT_SECONDS) as bus:
            file = MessageFile(log, log_file)
            writing = asyncio.create_task(file.run())
            try:
                await bus.tap(lambda subject, data: log.record(subject, abridge(subject, data)))
                await bus.flush()
                yield bus
                await bus.flush()
            finally:
                writing.cancel()
                file.close()

    def check(self) -> None:
        if not self.broker.is_running:
            raise RunError("the broker has ended")
        for host in self.hosts:
            host.check()


@contextmanager
def open_stage(sites: int, policy: Policy = pool_member) -> Iterator[Stage]:
    """Nothing of it is left afterwards."""
    allow_open_files(FILES_PER_SITE * sites)
    with ExitStack() as stack:
        scratch = Path(tempfile.mkdtemp(prefix="tertia-"))
        watchdog = Watchdog(scratch)
        stack.callback(watchdog.clear_up)
        broker = stack.enter_context(Broker(scratch / "broker", policy=policy, process_group=watchdog.group))
        count = min(cores(), sites)
        stage = Stage(scratch, broker, watchdog.group, [slice(index, None, count) for index in range(count)])
        stack.callback(stop_all, stage.hosts, HURRIED_SECONDS)
        yield stage
