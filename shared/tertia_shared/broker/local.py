"""A whole broker on this machine: nats-server with permissions on, and the registrar beside it."""

import fcntl
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from tertia_shared import documents
from tertia_shared.broker.authority import Authority
from tertia_shared.broker.registrar import Registrar
from tertia_shared.broker.server import Server, required_config
from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import FormatVersion, Schema
from tertia_shared.core.settings import Settings
from tertia_shared.protocol.subjects import Role
from tertia_shared.transport.auth.permissions import Policy, pool_member
from tertia_shared.transport.connect import Endpoint
from tertia_shared.transport.loopback import LOOPBACK, local_url

_ENDPOINT_FILE = "endpoint.json"
_READY_SECONDS = 60


@dataclass(frozen=True)
class Certificate:
    """A server's TLS certificate chain and its key, as PEM files."""

    chain_file: Path
    key_file: Path


class _EndpointFile(Schema):
    """Where a local broker last listened, stored so that other commands can find it."""

    version: FormatVersion = 1
    urls: tuple[str, ...]
    ca_file: Path | None
    pinned: bool


def server_config(authority: Authority, store: str) -> dict[str, Any]:
    return required_config(store) | authority.server_config()


@contextmanager
def sole_use(state_dir: Path) -> Iterator[int]:
    """Two servers on one store would corrupt it. Yields the lock, as a server may outlive us."""
    state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (state_dir / "lock").open("wb") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{state_dir}: another broker is using this folder") from None
        yield lock.fileno()


def remember_endpoint(state_dir: Path, endpoint: Endpoint) -> None:
    """Leave word for `tertia agents` of where the broker with this state is."""
    ca_file = endpoint.ca_file.absolute() if endpoint.ca_file else None
    document = _EndpointFile(urls=endpoint.urls, ca_file=ca_file, pinned=endpoint.pinned)
    (state_dir / _ENDPOINT_FILE).write_text(document.model_dump_json(), encoding="utf-8")


def last_endpoint(state_dir: Path) -> Endpoint | None:
    """None if no broker has run with this state. Raises `InputError` for a damaged or newer file."""
    if not (path := state_dir / _ENDPOINT_FILE).exists():
        return None
    document = documents.load(_EndpointFile, path)
    return Endpoint(document.urls, document.ca_file, document.pinned)


class Broker:
    """`with Broker(folder) as broker:` runs one on a free loopback port.

    `policy` gives each agent its permissions as it enrols. They are fixed from then on, so use a new
    folder for a new policy.
    """

    def __init__(
        self,
        state_dir: Path,
        *,
        host: str = LOOPBACK,
        port: int = 0,
        certificate: Certificate | None = None,
        policy: Policy = pool_member,
        process_group: int | None = None,
    ) -> None:
        self.state_dir = state_dir.absolute()
        self.server = Server(self.state_dir, host, port, process_group)
        self._certificate = certificate
        self._policy = policy
        self._registrar: Registrar | None = None
        self._running = ExitStack()
        self._access: dict[Role, Path] = {}

    @property
    def port(self) -> int:
        return self.server.port

    @property
    def process(self) -> subprocess.Popen[bytes] | None:
        return self.server.process

    @property
    def url(self) -> str:
        """For a client on this machine."""
        return local_url("tls" if self._certificate else "nats", self.server.host, self.port)

    @property
    def endpoint(self) -> Endpoint:
        if self._certificate:
            return Endpoint((self.url,), self._certificate.chain_file, pinned=True)
        return Endpoint((self.url,))

    @property
    def is_running(self) -> bool:
        return self.server.is_running and self._registrar is not None and self._registrar.is_alive

    def environment(self, role: Role) -> dict[str, str]:
        """The variables that a process in this role needs. Empty ones mask what it would inherit."""
        return {
            "TERTIA_NATS_URL": self.url,
            "TERTIA_CREDENTIALS_DIR": str(self._access[role]),
            "TERTIA_JOIN_TOKEN": "",
            "TERTIA_TLS_CA_FILE": "",
        }

    def settings(self, role: Role, state_dir: Path | None = None) -> Settings:
        return Settings.from_environment(self.environment(role), state_dir=state_dir or self.state_dir / role)

    def start(self) -> None:
        """Return once agents can enrol. After `stop` or `kill` this comes back on the same port."""
        self.stop()
        with ExitStack() as running:
            lock = running.enter_context(sole_use(self.state_dir))
            self.server.start(self._configure(), (lock,))
            running.callback(self.server.stop)
            remember_endpoint(self.state_dir, self.endpoint)
            self._registrar = Registrar(self.state_dir, self.endpoint, self._policy)
            running.callback(self._registrar.stop)
            self._registrar.wait_until_ready(_READY_SECONDS)
            self._running = running.pop_all()

    def stop(self) -> None:
        self._running.close()

    def kill(self) -> None:
        """End as a crash would."""
        self.server.kill()
        self.stop()

    def _configure(self) -> dict[str, Any]:
        with closing(Authority(self.state_dir, create=True)) as authority:
            authority.export_access()
            self._access = {role: authority.access_dir(role) for role in Role}
            config = server_config(authority, str(self.state_dir))
        if self._certificate:
            chain, key = self._certificate.chain_file.absolute(), self._certificate.key_file.absolute()
            config["tls"] = {"cert_file": str(chain), "key_file": str(key), "timeout": 10}
        return config

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
