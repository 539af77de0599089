"""A site's file, which in a running system only that site's agent opens."""

from pathlib import Path

from tertia_agent.site import Site
from tertia_shared import documents


def load_site(path: Path) -> Site:
    """A site with no `id` is named after its file. Raises `InputError`, with the file, field and cause."""
    fields = documents.read(path)
    if isinstance(fields, dict):
        fields.setdefault("id", path.stem)
    return documents.validate(Site, fields, str(path), {"folder": path.parent})
