import asyncio

import pytest
from typer.testing import CliRunner

from tertia.main import app


@pytest.fixture
def operator(tmp_path):
    """`await operator("revoke", "a")` runs `tertia agents` on the `broker` fixture's folder."""

    async def run(*arguments):
        command = ["agents", *arguments, "--state", str(tmp_path)]
        result = await asyncio.to_thread(CliRunner().invoke, app, command, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return run
