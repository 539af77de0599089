"""The TSO simulator's own settings."""

from pydantic import Field

from tertia_shared.web.settings import WebSettings

DEFAULT_PORT = 8001


class TsoSettings(WebSettings):
    """The settings of the TSO simulator."""

    max_queue: int = Field(default=100, ge=1)
    """How many requests may wait for their result."""
    max_wait_seconds: float = Field(default=1200, gt=0)
    """After this long, a call with `wait=true` is answered 202."""
    keep_days: float = Field(default=30, ge=2, le=36500)
    """How long after its result a request is remembered, on the pool's clock."""
