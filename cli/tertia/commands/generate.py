import json
from pathlib import Path
from typing import Annotated, Any

import typer

from tertia import terminal
from tertia.pool import MAX_SITES, is_site_file
from tertia_lab import examples
from tertia_shared.errors import InputError

_KINDS = "\n".join(f"- `{name}`: {kind.summary}" for name, kind in examples.KINDS.items())


def generate(
    kind: Annotated[str, typer.Argument(metavar="KIND", help="One of the kinds above.")],
    out: Annotated[Path, typer.Option(metavar="POOL", help="The folder to write the site files into.")],
    prosumers: Annotated[
        int | None, typer.Option(metavar="N", help="The number of sites. Each kind has its own default.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="S", help="The same seed gives the same pool.")] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the sites in POOL.")] = False,
    as_json: terminal.JsonOption = False,
) -> None:
    prosumers = examples.find_kind(kind).prosumers if prosumers is None else prosumers
    write_pool(kind, prosumers, seed, out, overwrite)
    if as_json:
        terminal.print_json({"kind": kind, "prosumers": prosumers, "seed": seed, "pool": str(out)})
    else:
        terminal.say(f"Wrote {prosumers:,} site{'s' * (prosumers != 1)} to {out}")


generate.__doc__ = f"Write an example pool: a folder with one JSON file per site.\n\n{_KINDS}"


def write_pool(kind: str, prosumers: int, seed: int, out: Path, overwrite: bool = False) -> None:
    """Writing the same pool again changes nothing. Other sites are replaced only on request."""
    if not 1 <= prosumers <= MAX_SITES:
        raise InputError(f"--prosumers: should be from 1 to {MAX_SITES:,}, not {prosumers}")
    if seed < 0:
        raise InputError(f"--seed: should be 0 or more, not {seed}")
    texts = {}
    with terminal.progress() as show:
        for document in examples.pool_documents(kind, prosumers, seed):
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
