"""The TSO simulator's own settings."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from tertia_shared.market.rules import MarketSettings
from tertia_shared.web.settings import WebSettings

DEFAULT_PORT = 8001


class TsoSettings(WebSettings, MarketSettings):
    """The settings of the TSO simulator."""

    max_queue: int = Field(default=100, ge=1)
    """How many requests may wait for their result."""
    max_wait_seconds: float = Field(default=1200, gt=0)
    """After this long, a call with `wait=true` is answered 202."""
    keep_days: float = Field(default=30, ge=2, le=36500)
    """How long after its result a request is remembered, on the pool's clock."""
    calls: Literal["prices", "random", "none"] | None = None
    """How it calls the bids that it holds. By default by the market file's prices, if that has them."""
    call_share: float = Field(default=0.5, ge=0, le=1)
    """The share of quarter hours in which it calls at random."""
    call_seed: int = 0
    """Of the random calls."""
    order_heartbeat_minutes: int = Field(default=5, ge=0, le=1440)
    """The time between heartbeat orders while it calls bids. Zero sends none."""
    inbox_dir: Path | None = None
    """A folder from which it takes orders and acknowledgements."""
    outbox_dir: Path | None = None
    """A folder for its replies, and for the bid book's documents, which it then leaves to a real TSO."""
    inbox_patience_seconds: float = Field(default=30, ge=0, le=86400)
    """A file that is not whole XML is refused once it has not changed for this long."""

    @property
    def market_store(self) -> Path:
        return self.state_dir / "market.sqlite"

    @model_validator(mode="after")
    def _two_folders(self) -> Self:
        folders = {folder.resolve() for folder in (self.inbox_dir, self.outbox_dir) if folder}
        if len(folders) == 1:
            raise ValueError("TERTIA_INBOX_DIR and TERTIA_OUTBOX_DIR go together, and should be two folders")
        return self
