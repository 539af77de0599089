"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated, TypeAlias

import typer

from tertia.requests import METHODS

PoolArgument: TypeAlias = Annotated[
    Path, typer.Argument(metavar="POOL", help="A folder with one JSON or YAML file per site.")
]
MethodOption: TypeAlias = Annotated[
    str | None,
    typer.Option(
        "--method",
        metavar="M",
        help=f"One of {', '.join(METHODS)}. It overrides a request's own; the default is pricing.",
    ),
]
DeadlineOption: TypeAlias = Annotated[
    float | None,
    typer.Option(
        "--deadline",
        metavar="SECONDS",
        help="How long a request may take. The default is 120 under pricing, and 600 or 900 otherwise.",
    ),
]
