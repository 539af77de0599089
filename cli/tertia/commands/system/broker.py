"""`tertia broker`."""

import logging
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated

import typer

from tertia.console import terminal
from tertia.exits import RunError
from tertia_shared.broker.authority import Authority
from tertia_shared.broker.local import Broker, Certificate, remember_endpoint, server_config, sole_use
from tertia_shared.broker.registrar import Registrar
from tertia_shared.broker.server import render
from tertia_shared.core.errors import InputError
from tertia_shared.core.settings import Settings
from tertia_shared.transport.bus import BusError
from tertia_shared.transport.connect import Endpoint
from tertia_shared.transport.loopback import LOOPBACK

WATCH_SECONDS = 1.0

StateOption = Annotated[
    Path | None,
    typer.Option(
        "--state",
        metavar="DIR",
        help="The state folder, whose `broker` subfolder holds keys and streams.",
        show_default="TERTIA_STATE_DIR, or .tertia",
    ),
]


class BrokerSettings(Settings):
    """The settings of `tertia broker`."""

    health_file: Path | None = None
    """Touched every second while the broker serves."""


def broker_folder(state: Path | None, settings: Settings) -> Path:
    return (state or settings.state_dir).absolute() / "broker"


def broker(
    state: StateOption = None,
    host: Annotated[str, typer.Option(help="The address to listen on; 0.0.0.0 is every one.")] = LOOPBACK,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 4222,
    tls_cert: Annotated[
        Path | None, typer.Option(exists=True, dir_okay=False, help="Serve TLS with this PEM certificate.")
    ] = None,
    tls_key: Annotated[
        Path | None, typer.Option(exists=True, dir_okay=False, help="The certificate's PEM key.")
    ] = None,
    print_config: Annotated[
        bool, typer.Option("--print-config", help="Print what a NATS server of your own must include.")
    ] = False,
) -> None:
    """Run a NATS broker with permissions on, and enrol agents, until interrupted.

    With `TERTIA_NATS_URL` set, no server is started: agents are enrolled for the one that it names.
    `TERTIA_JOIN_TOKEN` sets the join token, which is otherwise made at the first start.
    """
    settings = BrokerSettings.load()
    if (tls_cert is None) != (tls_key is None):
        raise InputError("--tls-cert and --tls-key: give both or neither")
    folder = broker_folder(state, settings)
    _prepare(folder, settings)
    if print_config:
        with closing(Authority(folder)) as authority:
            print(render(server_config(authority, "tertia-data")), end="")
        return
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s", force=True)
    try:
        with suppress(KeyboardInterrupt, SystemExit):  # Being told to stop is how this is meant to end.
            if settings.nats_url:
                _enrol_only(folder, settings)
            else:
                certificate = Certificate(tls_cert, tls_key) if tls_cert and tls_key else None
                _serve(Broker(folder, host=host, port=port, certificate=certificate), settings)
    except InputError:
        raise
    except BusError as error:
        raise RunError(str(error)) from error


def _prepare(folder: Path, settings: Settings) -> None:
    with closing(Authority(folder, create=True)) as authority:
        if settings.join_token:
            authority.set_join_token(token := settings.join_token.get_secret_value())
            if authority.join_token() != token:
                terminal.note("TERTIA_JOIN_TOKEN holds a token that was replaced; the newer one stays.")
        authority.export_access()


def _serve(local: Broker, settings: BrokerSettings) -> None:
    with local:
        security = "with TLS" if local.endpoint.pinned else "without TLS"
        _announce(f"The broker listens on {local.server.host}:{local.port}, {security}.", local.state_dir)
        _watch(lambda: local.is_running, settings)
        raise RunError(f"the broker has ended: {local.server.last_words()}")


def _enrol_only(folder: Path, settings: BrokerSettings) -> None:
    endpoint = Endpoint.of(settings)
    with sole_use(folder):
        remember_endpoint(folder, endpoint)
        registrar = Registrar(folder, endpoint)
        try:
            try:
                registrar.wait_until_ready(timeout=None)
            except InputError as error:
                raise InputError(f"{error}; does it include what --print-config prints?") from error
            _announce(f"Enrolling agents for the broker at {endpoint}.", folder)
            _watch(lambda: registrar.is_alive, settings)
        finally:
            registrar.stop()
    raise RunError("the registrar has ended")


def _announce(headline: str, folder: Path) -> None:
    terminal.say(
        f"{headline}\nEach role's TERTIA_CREDENTIALS_DIR is under {folder / 'access'}."
        "\n`tertia agents token` prints the token with which agents join."
    )


def _watch(is_well: Callable[[], bool], settings: BrokerSettings) -> None:
    while is_well():
        if settings.health_file:
            settings.health_file.touch()
        time.sleep(WATCH_SECONDS)
