"""From a user's file to its text."""

import json
from pathlib import Path

from tertia_shared.core.errors import InputError


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder, not a file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: is larger than the limit of {max_bytes / 2**20:g} MiB")
    return data


def decode(data: bytes, source: str) -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark. A code page would be a guess, so is refused."""
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{source}: line {line}: byte 0x{error.object[error.start]:02x} is not Unicode text;"
            " save the file as UTF-8"
        ) from None
    # Some tools add a second mark, or DOS's end-of-file character.
    return text.lstrip("\ufeff").rstrip("\x1a\x00")
