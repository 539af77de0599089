"""The look that every chart shares. No pyplot, so no window opens and a notebook's own state is untouched."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.dates
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, GREEN, RED, PURPLE, SKY, AMBER = "#0072b2", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#e69f00"
GREY = "#6b7280"
SERIES = (BLUE, GREEN, RED, PURPLE, SKY)
BASELINE: dict[str, Any] = {"color": GREY, "linewidth": 1.2, "linestyle": (0, (4, 2))}
BAND: dict[str, Any] = {"color": AMBER, "alpha": 0.35, "linewidth": 0}

_STYLE: Any = {
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=SERIES),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "font.size": 10,
    "grid.color": "#e5e7eb",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "text.parse_math": False,  # a name may hold dollar signs
}


@contextmanager
def chart(path: Path, width: float = 10, height: float = 5) -> Iterator[Figure]:
    """Yield a figure of this size in inches, then save it in the format that the path's suffix names."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=130)


def days(times: Sequence[datetime]) -> Any:
    """Times as the numbers that an axis takes."""
    return matplotlib.dates.date2num(times)  # type: ignore[no-untyped-call]


def steps(axes: Axes, edges: Sequence[datetime], values: ArrayLike, **style: Any) -> None:
    """One value per slot."""
    axes.stairs(np.asarray(values), days(edges), baseline=None, **{"linewidth": 1.6, **style})


def band(axes: Axes, edges: Sequence[datetime], lower: ArrayLike, upper: ArrayLike, **style: Any) -> None:
    patch = axes.stairs(np.asarray(upper), days(edges), baseline=np.asarray(lower), fill=True, **BAND | style)
    patch.sticky_edges.y.clear()


def time_axis(axes: Axes, start: datetime, end: datetime, zone: tzinfo | None) -> None:
    dates: Any = matplotlib.dates
    locator = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=10)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone, show_offset=False))
    axes.set_xlim(*days([start, end]))
    local = start.astimezone(zone)
    axes.set_xlabel(f"{local:%Y-%m-%d}, UTC{local.isoformat()[-6:]}")
