import json
from pathlib import Path
from typing import Annotated, Any

import typer

from tertia.console import terminal
from tertia.launcher.pool_files import MAX_SITES
from tertia_lab import examples
from tertia_lab.examples import street
from tertia_lab.examples.home_files import case_from_files, parse_day
from tertia_shared.core.errors import InputError
from tertia_shared.documents.site_files import is_site_file

_KINDS = "\n".join(f"- `{name}`: {kind.summary}" for name, kind in examples.KINDS.items())


def _homes(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Homes from your own files")


def generate(
    kind: Annotated[str, typer.Argument(metavar="KIND", help="One of the kinds above.")],
    out: Annotated[Path, typer.Option(metavar="POOL", help="The folder to write the site files into.")],
    prosumers: Annotated[
        int | None, typer.Option(metavar="N", help="The number of sites. Each kind has its own default.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="S", help="The same seed gives the same pool.")] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the sites in POOL.")] = False,
    load: Annotated[
        list[str] | None, _homes("FILE", "Loads: a home for each column and whole day. Repeats.")
    ] = None,
    pv: Annotated[list[str] | None, _homes("FILE", "Solar production, in kW or per unit. Repeats.")] = None,
    prices: Annotated[
        str | None,
        _homes("FILE", "Day-ahead prices. Options follow any FILE: `es.csv,column=spot,unit=ct/kWh`."),
    ] = None,
    day: Annotated[
        str | None,
        _homes(
            "DATE", "The default is 2018-06-28, or else the first day with prices. For street, 2021-06-15."
        ),
    ] = None,
    timezone: Annotated[
        str | None,
        _homes("Z", "The homes' time zone. The default is Europe/Madrid. For street, Europe/Copenhagen."),
    ] = None,
    winter: Annotated[
        bool,
        typer.Option(
            "--winter", help="For street: add heat pumps and hot-water tanks, on 2021-01-19 or --day."
        ),
    ] = False,
    as_json: terminal.JsonOption = False,
) -> None:
    prosumers = examples.find_kind(kind).prosumers if prosumers is None else prosumers
    case: examples.Draw | None = None
    if winter and kind != "street":
        raise InputError(f"--winter is for street, not for {kind}")
    if kind == "street":
        if load or pv or prices:
            raise InputError("--load, --pv and --prices are for homes, not for street")
        usual_day = street.WINTER_DAY if winter else street.DAY
        case = street.Street(parse_day(day) if day else usual_day, timezone or street.TIMEZONE, winter)
    elif load or pv or prices or day or timezone:
        if kind != "homes":
            raise InputError(f"--load, --pv, --prices, --day and --timezone are for homes, not for {kind}")
        case = case_from_files(max(prosumers, 1), load or (), pv or (), prices, day, timezone)
    write_pool(kind, prosumers, seed, out, overwrite, case)
    if as_json:
        terminal.print_json({"kind": kind, "prosumers": prosumers, "seed": seed, "pool": str(out)})
    else:
        terminal.say(f"Wrote {prosumers:,} site{'s' * (prosumers != 1)} to {out}")


generate.__doc__ = f"Write an example pool: a folder with one JSON file per site.\n\n{_KINDS}"


def write_pool(
    kind: str,
    prosumers: int,
    seed: int,
    out: Path,
    overwrite: bool = False,
    draw: examples.Draw | None = None,
) -> None:
    """Writing the same pool again changes nothing. Other sites are replaced only on request."""
    if not 1 <= prosumers <= MAX_SITES:
        raise InputError(f"--prosumers: should be from 1 to {MAX_SITES:,}, not {prosumers}")
    if seed < 0:
        raise InputError(f"--seed: should be 0 or more, not {seed}")
    texts = {}
    with terminal.progress() as show:
        for document in examples.pool_documents(kind, prosumers, seed, draw):
            texts[out / f"{document['id']}.json"] = (_layout(document) + "\n").encode()
            if len(texts) % 1000 == 0:
                show(f"Drawing sites: {len(texts):,} of {prosumers:,}")
    try:
        out.mkdir(parents=True, exist_ok=True)
        others = [
            path for path in out.iterdir() if is_site_file(path) and path.read_bytes() != texts.get(path)
        ]
        if others and not overwrite:
            raise InputError(
                f"{out}: already holds other sites, such as {min(others).name};"
                " name another folder, or add --overwrite to delete them"
            )
        for path in others:
            path.unlink()
        for path, text in texts.items():
            path.write_bytes(text)
    except OSError as error:
        raise InputError(f"{out}: cannot write a pool there: {error.strerror}") from None


def _layout(value: Any, indent: str = "") -> str:
    """JSON with a field a line, and a series on one line: easy to read and to edit."""
    inner = indent + "  "
    if isinstance(value, dict):
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value)
