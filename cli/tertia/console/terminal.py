"""What the commands print: results on standard output, all else on standard error.

Markup is off, and `plain` disarms control characters, so that users' text stays text.
"""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Annotated, Any, TypeAlias

import typer
from rich import box
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

JsonOption: TypeAlias = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

LOGGED_PROGRESS_SECONDS = 2.0
PIPED_WIDTH = 160


def _console(stderr: bool = False) -> Console:
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else PIPED_WIDTH
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def plain(text: str) -> str:
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def say(text: str) -> None:
    """A line of the result."""
    _console().print(plain(text), soft_wrap=True)


def note(text: str) -> None:
    """A remark beside the result."""
    _console(stderr=True).print(plain(text), soft_wrap=True)


def complain(text: str) -> None:
    _console(stderr=True).print(Text.assemble(("error: ", "bold red"), plain(text)), soft_wrap=True)


def print_json(document: Any, indent: int | None = 2) -> None:
    print(json.dumps(document, indent=indent, allow_nan=False), flush=True)


def print_table(headers: list[str], rows: list[list[str | Text]], text_columns: int = 1) -> None:
    """The first `text_columns` columns are aligned left, and the figures after them right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column, header in enumerate(headers):
        table.add_column(header, justify="left" if column < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*(plain(cell) if isinstance(cell, str) else cell for cell in row))
    _console().print(table)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows what is happening: a live line on a terminal, else a line now and then.

    The text before a colon names the step. A new step is always shown.
    """
    console = _console(stderr=True)
    if console.is_interactive:
        columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        with Progress(*columns, console=console, transient=True, refresh_per_second=5) as live:
            task = live.add_task("")
            yield lambda text: live.update(task, description=plain(text))
        return
    last_text, last_time = "", 0.0

    def log(text: str) -> None:
        nonlocal last_text, last_time
        same_step = text.rpartition(":")[0] == last_text.rpartition(":")[0] != ""
        if text != last_text and not (same_step and monotonic() < last_time + LOGGED_PROGRESS_SECONDS):
            last_text, last_time = text, monotonic()
            note(text)

    yield log
