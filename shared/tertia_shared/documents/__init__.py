"""The one reader of users' JSON and YAML. Every mistake becomes an `InputError`: `file: field: cause`."""

import json
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from tertia_shared.core.errors import InputError
from tertia_shared.documents.text import decode, read_bytes
from tertia_shared.documents.validation import DocumentError, Problem, validate

__all__ = [
    "SUFFIXES",
    "DocumentError",
    "Problem",
    "decode",
    "load",
    "parse_json",
    "read",
    "read_bytes",
    "validate",
]

SUFFIXES = (".json", ".yaml", ".yml")
MAX_BYTES = 8 * 2**20

Model = TypeVar("Model", bound=BaseModel)


def load(model: type[Model], path: Path) -> Model:
    """Read a file as `model`. Validators find the file's folder in their context, under `folder`."""
    return validate(model, read(path), str(path), {"folder": path.parent})


def read(path: Path) -> Any:
    """A file's plain data. One that is not named as JSON or YAML, such as a pipe, is told by its start."""
    text = decode(read_bytes(path, MAX_BYTES), str(path))
    if text.lstrip().startswith("```"):
        raise InputError(f"{path}: begins with a Markdown code fence; delete the lines with ```")
    suffix = path.suffix.lower()
    if suffix == ".json" or (suffix not in SUFFIXES and text.lstrip().startswith(("{", "["))):
        return parse_json(text, str(path))
    from tertia_shared.documents.plain_yaml import parse_yaml

    return parse_yaml(text, str(path))


def parse_json(text: str, source: str) -> Any:
    """NaN passes here, so that validation can name its field."""

    def without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for key, value in pairs:
            if key in fields:
                raise InputError(f"{source}: {key[:80]!r} is given twice")
            fields[key] = value
        return fields

    if not text.strip():
        raise InputError(f"{source}: is empty")
    try:
        return json.loads(text, object_pairs_hook=without_duplicates)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{source}: {place}: not valid JSON: {_json_cause(error)}") from None
    except RecursionError:
        raise InputError(f"{source}: is nested too deeply") from None
    except ValueError:
        raise InputError(f"{source}: holds a number with too many digits") from None


def _json_cause(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :].lstrip()
    if not after:
        return "it ends too early"
    if after.startswith(("//", "/*", "#")):
        return "JSON has no comments; YAML files may have them"
    if after.startswith(("'", "“", "”", "„")):
        return 'text needs plain double quotes (")'
    if before.endswith(",") and after.startswith(("}", "]")):
        return "a comma stands before the closing bracket"
    if before.endswith(",") and before[-2:-1].isdigit() and after[0].isdigit():
        return "decimals need a point, not a comma"
    if error.msg == "Extra data":
        return "more follows the end of the document; a file holds one"
    return error.msg[0].lower() + error.msg[1:].removesuffix(" at").removesuffix(" starting")
