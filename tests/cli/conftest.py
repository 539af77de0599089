import signal
import subprocess

import pytest

from tests.support.command import TERTIA, environment, write_gensets


@pytest.fixture
def pool(tmp_path):
    return write_gensets(tmp_path / "pool")


@pytest.fixture
def scratch(tmp_path):
    (tmp_path / "scratch").mkdir()
    return tmp_path / "scratch"


@pytest.fixture
def spawn(scratch):
    """The command as a terminal's foreground job, with its temporary files in `scratch`."""
    started = []

    def start(*arguments):
        process = subprocess.Popen(
            [*TERTIA, *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=environment(TMPDIR=str(scratch)),
            start_new_session=True,
            # A shell leaves Ctrl-C ignored in a test run that it starts in the background.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(process)
        return process

    yield start
    for process in started:
        with process:
            process.kill()
