"""A site's file, which in a running system only that site's agent opens."""

from pathlib import Path

from tertia_agent.site import Site
from tertia_shared import documents


def load_site(path: Path) -> Site:
    """Raises `InputError`, which names the file, the field and the cause."""
    return documents.load(Site, path)
