"""Arguments and options that several commands take."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from tertia.runner.requests import METHODS
from tertia_shared.core.errors import InputError

PoolArgument: TypeAlias = Annotated[
    Path, typer.Argument(metavar="POOL", help="A folder with one JSON or YAML file per site.")
]
OutOption: TypeAlias = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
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
MonthsOption: TypeAlias = Annotated[
    str | None, typer.Option(metavar="LIST", help="Use only these months of the history, like `5,6,7`.")
]
Command: TypeAlias = Callable[..., None]

_MONTHS = {form: month for month in range(1, 13) for form in (f"{month}", f"{month:02}")}


def option_group(name: str, group: type) -> Callable[[Command], Command]:
    """Make an option of each field of a dataclass, which the command gets as its parameter `name`."""
    fields = signature(group).parameters

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**given: Any) -> None:
            grouped = group(**{field: given.pop(field) for field in fields})
            command(**given, **{name: grouped})

        parameters = [
            each.replace(kind=Parameter.KEYWORD_ONLY)
            for own in signature(command).parameters.values()
            for each in (fields.values() if own.name == name else [own])
        ]
        vars(run)["__signature__"] = Signature(parameters)
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


def read_months(text: str | None) -> frozenset[int]:
    """All twelve, if the option is left out."""
    try:
        return frozenset(_MONTHS[word.strip()] for word in (_MONTHS if text is None else text.split(",")))
    except KeyError:
        raise InputError(f"--months: {text!r} is not a list of numbers from 1 to 12, like 11,12,1") from None
