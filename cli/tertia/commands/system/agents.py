"""`tertia agents`."""

import asyncio
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import typer

from tertia.commands.system.broker import StateOption, broker_folder
from tertia.console import terminal
from tertia.console.rest_client import COORDINATOR_URL, CoordinatorUrl, rest_client
from tertia.exits import RunError
from tertia_shared.broker.authority import Authority, new_join_token
from tertia_shared.broker.local import last_endpoint
from tertia_shared.broker.registrar import announce_revocations
from tertia_shared.core.errors import InputError
from tertia_shared.core.settings import Settings
from tertia_shared.transport.bus import BusError

agents = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode="markdown",
    help="""List, revoke and remove agents, and show the token with which they join.

    `remove` calls the coordinator. Run the others where the broker keeps its state. Under Compose that is
    `docker compose exec broker tertia agents ...`.
    """,
)

Ids = Annotated[list[str], typer.Argument(metavar="ID...", help="The agents' ids.", show_default=False)]


def _open(state: Path | None) -> closing[Authority]:
    return closing(Authority(broker_folder(state, Settings.load())))


def _iso(time: datetime | None) -> str | None:
    return time.isoformat() if time else None


@agents.command("list")
def list_agents(state: StateOption = None, as_json: terminal.JsonOption = False) -> None:
    """List the enrolled agents. The coordinator's `/v1/agents` says which are present."""
    with _open(state) as authority:
        rows = [
            {
                "id": each.id,
                "public_key": each.public_key,
                "enrolled_at": _iso(each.enrolled_at),
                "revoked_at": _iso(each.revoked_at),
            }
            for each in authority.enrolments()
        ]
    if as_json:
        terminal.print_json(rows)
    elif rows:
        headers = ["agent", "public key", "enrolled", "revoked"]
        terminal.print_table(headers, [[cell or "" for cell in row.values()] for row in rows], text_columns=4)
    else:
        terminal.note("No agent has enrolled.")


@agents.command()
def revoke(ids: Ids, state: StateOption = None) -> None:
    """Cut agents off at once, and block their keys and ids.

    A site that still has the join token can come back under another id: see `token --replace`.
    """
    _revoke(ids, state, release=False)
    terminal.say(f"Revoked {', '.join(ids)}.")


@agents.command()
def release(ids: Ids, state: StateOption = None) -> None:
    """Revoke agents' keys and free their ids for new keys, as when a site has lost its disk."""
    _revoke(ids, state, release=True)
    terminal.say(f"Released {', '.join(ids)}: the next new key to ask for such an id gets it.")


@agents.command()
def remove(
    ids: Annotated[
        list[str] | None, typer.Argument(metavar="[ID]...", help="The agents' ids.", show_default=False)
    ] = None,
    lost: Annotated[bool, typer.Option("--lost", help="Remove all lost agents.")] = False,
    url: CoordinatorUrl = COORDINATOR_URL,
) -> None:
    """Take lost agents out of the coordinator's pool. What they have delivered stays in the results.

    One that comes back joins again, unless you `revoke` it.
    """
    if bool(ids) == lost:
        raise InputError("give either the agents' ids or --lost")
    paths = ["/v1/agents/" + quote(each, safe="").replace(".", "%2E") for each in dict.fromkeys(ids or [])]
    with rest_client(url, "coordinator") as coordinator:
        for path in paths or ["/v1/agents?state=lost"]:
            removed = coordinator.delete(path).json()["removed"]
            terminal.say(f"Removed {', '.join(removed)}." if removed else "No agent is lost.")


@agents.command()
def token(
    replace: Annotated[
        bool, typer.Option("--replace", help="Make a new token. Enrolled agents are not affected.")
    ] = False,
    state: StateOption = None,
) -> None:
    """Print the join token, which a new agent takes as `TERTIA_JOIN_TOKEN`."""
    with _open(state) as authority:
        if replace:
            authority.set_join_token(new_join_token())
            authority.export_access()
        print(authority.join_token())


def _revoke(ids: list[str], state: Path | None, *, release: bool) -> None:
    with _open(state) as authority:
        endpoint = last_endpoint(authority.folder)
        authority.revoke(ids, release=release)
        try:
            if endpoint:
                asyncio.run(announce_revocations(authority, endpoint))
        except BusError as error:
            raise RunError(
                f"the revocation is stored, and takes effect when the broker is reached again: {error}"
            ) from error
