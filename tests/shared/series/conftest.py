import pytest

from tertia_shared.series import read_series


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as the content of a file."""

    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, **options)

    return read
