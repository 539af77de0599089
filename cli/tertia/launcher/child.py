"""One service as a child process."""

import os
import re
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

from tertia.exits import ExitStatus, RunError
from tertia_shared.core.errors import InputError

GRACE_SECONDS = 30.0
LAST_LINES = 12
_LOG_LINE = re.compile(r"\S+ \S+ (INFO|WARNING) ")


@dataclass
class Child:
    """`python -m module`. It can be killed and started again, and then finds its state and its port."""

    name: str
    module: str
    folder: Path
    """Holds its state and its output."""
    environment: dict[str, str] = field(repr=False)
    group: int
    arguments: list[str] = field(default_factory=list)
    sockets: tuple[int, ...] = ()
    process: subprocess.Popen[bytes] | None = None
    _stderr_from: int = 0

    @property
    def stdout(self) -> Path:
        return self.folder / "stdout.log"

    @property
    def stderr(self) -> Path:
        return self.folder / "stderr.log"

    @property
    def pid(self) -> int:
        assert self.process, f"{self.name} was never started"
        return self.process.pid

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def start(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.stdout.open("wb") as stdout, self.stderr.open("ab") as stderr:
            self._stderr_from = stderr.tell()
            self.process = subprocess.Popen(
                # -P: a user's own `random.py` in the working folder must not shadow a module.
                [sys.executable, "-P", "-m", self.module, *self.arguments],
                env=os.environ | self.environment,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                pass_fds=self.sockets,
                process_group=self.group,
            )

    def stop(self) -> None:
        stop_all([self])

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def said(self) -> list[str]:
        """The lines on its standard error since it last started."""
        return self.stderr.read_bytes()[self._stderr_from :].decode(errors="replace").strip().splitlines()

    def last_words(self, lines: int = LAST_LINES) -> str:
        return "\n".join(self.said()[-lines:])

    def check(self) -> None:
        """If the process has ended, raise an error with its last words."""
        status = self.process.poll() if self.process else None
        if status is None:
            return
        words = self.last_words()
        if status == ExitStatus.BAD_INPUT:
            raise InputError(
                "\n".join(line for line in words.split("\n") if not _LOG_LINE.match(line)) or words
            )
        how = f"was ended by signal {-status}" if status < 0 else f"ended with status {status}"
        raise RunError(f"the process {self.name!r} {how}" + (f":\n{words}" if words else ""))


def stop_all(children: Iterable[Child], grace_seconds: float = GRACE_SECONDS) -> None:
    processes = [child.process for child in children if child.process]
    for process in processes:
        process.terminate()
    deadline = monotonic() + grace_seconds
    for process in processes:
        with suppress(subprocess.TimeoutExpired):
            process.wait(max(0.0, deadline - monotonic()))
        process.kill()
        process.wait()
