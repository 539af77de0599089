"""Arguments and options that several commands take."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from tertia.runner.requests import METHODS, read_terms
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.request import Terms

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


@dataclass(frozen=True)
class TermsOptions:
    """The terms of bids and XML orders, for `option_group`. The pool's settings give those left out."""

    allow_rebound: Annotated[
        bool | None,
        typer.Option(
            "--allow-rebound/--no-allow-rebound",
            help="For bids and XML orders: let the export change before and after the window too.",
            show_default=False,
        ),
    ] = None
    one_way: Annotated[
        bool | None,
        typer.Option(
            "--one-way/--no-one-way",
            help="For bids and XML orders: let no site go against their direction.",
            show_default=False,
        ),
    ] = None
    aim: Annotated[
        str | None,
        typer.Option(
            "--aim", metavar="AIM", help="For XML orders: centre (the default) or cheapest in the band."
        ),
    ] = None
    ramp_minutes: Annotated[
        float | None,
        typer.Option(
            metavar="MINUTES", help="For bids and XML orders: how long a ramp takes. The default is 10."
        ),
    ] = None

    def terms(self) -> Terms:
        """Raises `InputError` for a bad value."""
        return read_terms(vars(self))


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
