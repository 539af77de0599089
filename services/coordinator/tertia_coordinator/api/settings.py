"""The settings of the coordinator's process: those of the coordinator, its API and its message log."""

from pathlib import Path

from pydantic import Field, HttpUrl

from tertia_coordinator.settings import CoordinatorSettings
from tertia_shared.web.settings import WebSettings

DEFAULT_PORT = 8000


class ApiSettings(CoordinatorSettings, WebSettings):
    """All settings of the coordinator's process, with those of its API and message log."""

    tso_url: HttpUrl | None = None
    """Where the dashboard's form sends its requests."""
    message_log_mib: float = Field(default=32, ge=0.01, le=4096)
    """The memory that the message log may use."""
    message_file: Path | None = None
    """A file to which every message is appended. It has no bound."""
    print_messages: bool = False
    """Print a line for each message on standard output."""
