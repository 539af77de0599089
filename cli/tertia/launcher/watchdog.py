"""Leaves nothing behind, even when the launcher is killed outright.

The watchdog leads the process group that every child joins. It reads a pipe from the launcher, which
the kernel closes however the launcher ends. Then it ends the group and removes the scratch folder.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path


class Watchdog:
    """The launcher's handle on the process that cleans up after it."""

    def __init__(self, scratch: Path) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, str(scratch)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            process_group=0,
        )

    @property
    def group(self) -> int:
        return self._process.pid

    def clear_up(self) -> None:
        """End whatever still runs, and wait. A byte is sent, as a fork of ours may hold the pipe open."""
        self._process.communicate(b"!")


def _watch(scratch: Path) -> None:
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    os.read(sys.stdin.fileno(), 1)
    group = os.getpid()
    if os.fork():  # The leader cannot leave the group that is to be killed, but its child can.
        return
    os.setpgid(0, 0)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)
    for _ in range(20):  # A dying process may still be writing there.
        shutil.rmtree(scratch, ignore_errors=True)
        if not scratch.exists():
            return
        time.sleep(0.05)


if __name__ == "__main__":
    _watch(Path(sys.argv[1]))
