"""How much a set of scenarios is like days that it has not seen."""

from pathlib import Path

import numpy as np

from tertia_lab.charts import style
from tertia_shared.core.arrays import Floats

LAGS = 12
STATISTICS = ("mean_profile", "spread", "autocorrelation")
_SHOWN_DAYS = 5


def statistics(days: Floats) -> dict[str, Floats]:
    """The autocorrelation is that of each hour's distance from the set's own mean, at lags of 1 to 12 h."""
    away = days - days.mean(axis=0)
    pairs = [(away[:, :-lag], away[:, lag:]) for lag in range(1, LAGS + 1)]
    correlations = [np.vdot(a, b) / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-12) for a, b in pairs]
    return dict(zip(STATISTICS, (days.mean(axis=0), days.std(axis=0), np.array(correlations)), strict=True))


def errors(scenarios: Floats, held_out: Floats) -> dict[str, float]:
    """The root mean square difference in each statistic."""
    ours, real = statistics(scenarios), statistics(held_out)
    return {name: float(np.sqrt(np.mean((ours[name] - real[name]) ** 2))) for name in STATISTICS}


def draw(path: Path, sets: dict[str, Floats]) -> None:
    """A few days of each of three sets, as in the paper's figure 1, above the statistics of all."""
    titles = "Mean, share of the peak", "Standard deviation", "Autocorrelation"
    with style.chart(path, 12, 7) as figure:
        above, below = figure.subplots(2, 3)
        for axes, (name, days), colour in zip(above, sets.items(), style.SERIES, strict=False):
            axes.plot(days[:: max(len(days) // _SHOWN_DAYS, 1)][:_SHOWN_DAYS].T, color=colour, alpha=0.7)
            axes.set(title=f"Five days: {name}", xlabel="hour", ylim=(0, 1.1))
            for panel, (statistic, values) in zip(below, statistics(days).items(), strict=True):
                lagged = statistic == "autocorrelation"
                panel.plot(np.arange(len(values)) + lagged, values, color=colour, label=name)
                panel.set_xlabel("lag, hours" if lagged else "hour")
        for panel, title in zip(below, titles, strict=True):
            panel.set_title(title)
        above[0].set_ylabel("share of the peak")
        below[0].legend()
