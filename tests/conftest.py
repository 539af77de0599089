import signal
import sys

import pytest

from tertia.main import main

pytest_plugins = ["tests.support.broker", "tests.support.fixtures"]


@pytest.fixture
def run(monkeypatch, capsys):
    """The command in this process, which saves a start: `run(*arguments)` gives status, stdout and stderr."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run_main(*arguments):
        monkeypatch.setattr(sys, "argv", ["tertia", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            main()
        return (end.value.code, *capsys.readouterr())

    return run_main
