"""A site's file, which in a running system only that site's agent opens."""

import logging
from pathlib import Path

from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.site.default_forecast import with_usual_forecasts
from tertia_agent.site.schema import Site
from tertia_shared import documents
from tertia_shared.core.errors import InputError
from tertia_shared.core.time_grid import TimeGrid

log = logging.getLogger(__name__)


def read_site(path: Path, grid: TimeGrid | None = None, gaps: bool = False) -> Site:
    """The site as written, on its own slots or on `grid`. One with no `id` is named after its file.

    With `gaps`, a slot with no value gets NaN. Raises `InputError`, with the file, field and cause.
    """
    fields = documents.read(path)
    if isinstance(fields, dict):
        fields.setdefault("id", path.stem)
    return documents.validate(Site, fields, str(path), {"folder": path.parent, "grid": grid, "gaps": gaps})


def read_outlook(path: Path, grid: TimeGrid | None = None) -> Site:
    """What the file says of these slots or of its own, with NaN where it says nothing."""
    return with_usual_forecasts(read_site(path, grid, gaps=True))


def load_site(path: Path, grid: TimeGrid | None = None, quiet: bool = False) -> Site:
    """As `read_site`, with the forecasts and baselines that the file leaves out filled in.

    It logs the site's notes, unless it is `quiet`.
    """
    site = read_site(path, grid)
    try:
        site = with_baseline(with_usual_forecasts(site))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for note in [] if quiet else site.notes():
        log.warning("%s: %s", path, note)
    return site
