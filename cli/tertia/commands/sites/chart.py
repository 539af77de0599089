from pathlib import Path
from typing import Annotated

import typer

from tertia.console import terminal
from tertia.runner.results import RESULT, path_name, previous_folder, read_schedule
from tertia_agent.scheduling.load_site import load_site
from tertia_agent.site.plan import Plan
from tertia_shared import documents
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.request import Result

FORMATS = (".png", ".svg", ".pdf")


def check_chart_file(option: str, path: Path | None) -> None:
    if path and path.suffix.lower() not in FORMATS:
        raise InputError(f"{option}: should end in {', '.join(FORMATS)}, not {path.name!r}")


def chart(
    site_file: Annotated[Path, typer.Argument(metavar="SITE", help="The site's own file.")],
    folder: Annotated[
        Path, typer.Argument(metavar="RESULT", help="One request's folder, as `tertia dispatch` wrote it.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .png, .svg or .pdf file. The default is in RESULT/charts."),
    ] = None,
) -> None:
    """Chart each of one site's devices before and after a request.

    For example: `tertia chart pool/p0001.json out/up-0700`. No other site's file is read.
    """
    check_chart_file("--out", out)
    site = load_site(site_file)
    if not (folder / RESULT).exists():
        hint = "".join(f"; did you mean {found.parent}?" for found in sorted(folder.glob(f"*/{RESULT}"))[:1])
        raise InputError(f"{folder}: holds no {RESULT}{hint}")
    result = documents.load(Result, folder / RESULT)
    after, previous = read_schedule(folder, site), previous_folder(folder)
    before = read_schedule(previous, site) if previous else Plan.baseline(site)

    from tertia_lab.charts.site import draw_site

    out = out or folder / "charts" / f"{path_name(site.id)}.png"
    draw_site(out, site, before, after, result, f"plan after {previous.name}" if previous else "baseline")
    terminal.say(f"Wrote {out}")
