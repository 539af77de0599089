"""What holds for the files of a pool, whoever opens them."""

from pathlib import Path

from tertia_shared.core.errors import InputError
from tertia_shared.documents import SUFFIXES


def is_site_file(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and not path.is_dir()


def claim_id(files_by_id: dict[str, Path], site_id: str, file: Path) -> None:
    """Note the file of this id. Raises `InputError` if another file has it."""
    if files_by_id.setdefault(site_id, file) != file:
        raise InputError(f"{file}: id: {site_id!r} is also the id of {files_by_id[site_id]}")
