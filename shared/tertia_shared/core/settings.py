"""What every service reads from its `TERTIA_*` environment variables."""

from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, FilePath, SecretStr, ValidationError
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from tertia_shared.core.errors import InputError

_PREFIX = "TERTIA_"


def _nats_urls(value: str | list[str]) -> list[str]:
    texts = value.split(",") if isinstance(value, str) else value
    urls = [text.strip() if "://" in text else f"nats://{text.strip()}" for text in texts if text.strip()]
    for url in urls:
        parts = urlsplit(url)
        if parts.scheme not in ("nats", "tls") or not parts.hostname or parts.port == 0:
            raise ValueError("should be like nats://host:4222 or tls://host:4222, or several with commas")
    return urls


def _join_token(token: SecretStr) -> SecretStr:
    text = token.get_secret_value().strip()
    if len(text) < 20:
        raise ValueError("should be at least 20 random characters; `tertia agents token` prints the broker's")
    return SecretStr(text)


class Settings(BaseSettings):
    """How to reach the broker and where to keep state. A service adds its own fields in a subclass."""

    model_config = SettingsConfigDict(
        env_prefix=_PREFIX, env_ignore_empty=True, extra="ignore", use_attribute_docstrings=True
    )

    nats_url: Annotated[list[str], NoDecode, BeforeValidator(_nats_urls)] = Field(default=[], repr=False)
    """The broker, or the nodes of a cluster. Empty means that the command starts a broker of its own."""
    state_dir: Path = Path(".tertia")
    """Where this process keeps what must survive a restart."""
    credentials_dir: Path | None = None
    """A folder with this role's file: `coordinator.creds`, `tso.creds`, `observer.creds` or `join.token`."""
    join_token: Annotated[SecretStr, AfterValidator(_join_token)] | None = None
    """What lets a new agent enrol, in place of `join.token`."""
    tls_ca_file: FilePath | None = None
    """The authority that signed the broker's certificate, if the system does not already trust it."""

    @classmethod
    def load(cls, **overrides: Any) -> Self:
        """Read the environment. A bad value raises `InputError`, naming its variable."""
        try:
            return cls(**overrides)
        except ValidationError as error:
            problems = (
                f"{_PREFIX}{str(problem['loc'][0]).upper()}: " + problem["msg"]
                if problem["loc"]
                else problem["msg"]
                for problem in error.errors()
            )
            raise InputError("; ".join(problems).replace("Value error, ", "")) from None

    @classmethod
    def from_environment(cls, variables: dict[str, str], **overrides: Any) -> Self:
        """The settings of a process that was given these variables on top of ours."""
        given = {
            name.removeprefix(_PREFIX).lower(): value
            for name, value in variables.items()
            if name.startswith(_PREFIX)
        }
        return cls.load(**{name: value or None for name, value in given.items()} | overrides)
