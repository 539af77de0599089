"""Where a REST API listens, who may call it, and how much it takes."""

from typing import Annotated

from pydantic import AfterValidator, Field, SecretStr

from tertia_shared.core.settings import Settings

MIN_TOKEN_CHARACTERS = 16


def _usable(token: SecretStr) -> SecretStr:
    text = token.get_secret_value()
    if len(text) < MIN_TOKEN_CHARACTERS or not all("!" <= character <= "~" for character in text):
        raise ValueError(f"should be at least {MIN_TOKEN_CHARACTERS} ASCII characters with no spaces")
    return token


Token = Annotated[SecretStr, AfterValidator(_usable)]


class WebSettings(Settings):
    """The settings that all services with an HTTP API share."""

    http_host: str = "127.0.0.1"
    http_port: int | None = Field(default=None, ge=1, le=65535)
    """Each service has its own default."""
    http_fd: int | None = Field(default=None, ge=0)
    """A listening socket inherited from the parent process, in place of host and port."""
    published_on_loopback: bool = False
    """Declares that only loopback reaches the port, which a process in a container cannot see itself."""
    submit_token: Token | None = None
    read_token: Token | None = None
    max_body_bytes: int = Field(default=256 * 1024, ge=1)
    rate_per_second: float = Field(default=100, ge=0)
    """For submitting and for reading, each. Zero lifts the limit."""

    @property
    def has_tokens(self) -> bool:
        return self.submit_token is not None or self.read_token is not None
