from pathlib import Path
from typing import Annotated

import typer

from tertia import api
from tertia.console import terminal
from tertia.console.options import (
    DeadlineOption,
    MethodOption,
    OutOption,
    PoolArgument,
    TermsOptions,
    option_group,
)
from tertia.console.report import exit_by_status, print_results


@option_group("terms", TermsOptions)
def dispatch(
    pool: PoolArgument,
    request: Annotated[
        list[Path],
        typer.Option(
            metavar="FILE",
            help="A request in JSON or YAML, or an activation order in XML. Repeat it for several.",
        ),
    ],
    out: OutOption,
    *,
    method: MethodOption = None,
    deadline: DeadlineOption = None,
    terms: TermsOptions,
    as_json: terminal.JsonOption = False,
) -> None:
    """Start the system, serve the requests in order, write the results, and stop.

    Each request gets a folder in DIR with its result and every site's schedule. Earlier results of the
    same name move to `DIR/earlier-N`. The smallest request is `{"power_kw": 100}`.

    Exit status: 0 when every request was fulfilled, 3 when one was not, 2 for bad input.
    """
    with terminal.progress() as show:
        outcomes = api.dispatch(
            pool, request, out=out, method=method, deadline_seconds=deadline, progress=show, **vars(terms)
        )
    results = [outcome.result for outcome in outcomes]
    print_results(results, as_json)
    terminal.note(f"Results: {out}")
    exit_by_status(results)
