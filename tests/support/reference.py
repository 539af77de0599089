"""The reference cases, data and checker that may lie beside the checkout."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[3] / "shared"
CHECKER = SHARED / "tools" / "check_dispatch.py"


def reference(test):
    """Mark a test that reads `SHARED`, and skip it where that is absent."""
    absent = pytest.mark.skipif(not CHECKER.exists(), reason="the reference material is not at ../shared")
    return pytest.mark.reference(absent(test))


def check_dispatch(pool, out, request_files):
    """The independent checker's report for each request. Any fault fails the test."""
    run = subprocess.run([sys.executable, CHECKER, pool, out, *request_files], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    return [json.loads(line) for line in run.stdout.splitlines()]
