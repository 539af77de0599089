from pathlib import Path
from typing import Annotated

import typer

from tertia.console import terminal
from tertia.console.options import OutOption, PoolArgument, TermsOptions, option_group
from tertia.studies import backtesting
from tertia_lab.studies.backtest.results import money, summary


@option_group("terms", TermsOptions)
def backtest(
    pool: PoolArgument,
    market: Annotated[
        Path,
        typer.Option(metavar="FILE", help="Names the files of day-ahead, up, down and imbalance prices."),
    ],
    start: Annotated[
        str,
        typer.Option(metavar="TIME", help="Like `2024-10-03`. With no offset, it is on the sites' clock."),
    ],
    days: Annotated[int, typer.Option(metavar="N", help="How many days to replay.")],
    out: OutOption,
    *,
    min_bid_mw: Annotated[
        float | None,
        typer.Option(
            metavar="MW",
            help="The smallest bid, by default 1. At 0.001, a street stands for a thousand streets.",
        ),
    ] = None,
    spot_tariff: Annotated[
        bool,
        typer.Option("--spot-tariff", help="Every site trades at the day-ahead price, and keeps its fees."),
    ] = False,
    terms: TermsOptions,
    as_json: terminal.JsonOption = False,
) -> None:
    """Replay a market's past prices, and show what the pool would have earned.

    The real bid book, dispatch, loops and settlement run against simulated plants, and the same pool
    runs with no bids. DIR gets `result.json`, `quarters.csv` and `report.html`.
    """
    with terminal.progress() as show:
        result = backtesting.backtest(
            pool,
            market,
            start,
            days,
            out=out,
            min_bid_mw=min_bid_mw,
            spot_tariff=spot_tariff,
            progress=show,
            **vars(terms),
        )
    if as_json:
        terminal.print_json(result.model_dump(mode="json"))
    else:
        terminal.print_table(["", "EUR"], [[label, f"{eur:,.2f}"] for label, eur in money(result)])
        terminal.say(summary(result))
    for note in result.notes:
        terminal.note(f"note: {note}")
    terminal.note(f"Report:  {out / backtesting.REPORT}\nResults: {out}")
