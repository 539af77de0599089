import json
from pathlib import Path
from typing import Annotated

import typer

from tertia.console import terminal
from tertia.schemas import SCHEMAS
from tertia_shared.core.errors import InputError
from tertia_shared.core.suggestions import did_you_mean


def schema(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help=f"One of {', '.join(SCHEMAS)}.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write it there, or all of them if NAME is left out.")
    ] = None,
) -> None:
    """Print the JSON Schema of a site, request or result file, or the AsyncAPI description of the bus."""
    if name is not None and name not in SCHEMAS:
        raise InputError(f"no schema is called {name!r}{did_you_mean(name, SCHEMAS)}")
    if out is None:
        if name is None:
            raise InputError(f"name one of {', '.join(SCHEMAS)}, or give --out to write them all")
        terminal.print_json(SCHEMAS[name][1]())
        return
    out.mkdir(parents=True, exist_ok=True)
    for file_name, describe in [SCHEMAS[name]] if name else SCHEMAS.values():
        (out / file_name).write_text(json.dumps(describe(), indent=2) + "\n")
        terminal.say(f"Wrote {out / file_name}")
