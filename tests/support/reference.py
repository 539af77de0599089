"""The third parties' files that may lie beside the checkout."""

from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[3] / "shared"


def reference(test):
    """Mark a test that reads the files in `SHARED / "data"`, and skip it where they are absent."""
    absent = pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="needs the files in ../shared/data")
    return pytest.mark.reference(absent(test))
