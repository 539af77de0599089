"""The paper's two figures."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from tertia_lab.charts.style import AMBER, BAND, BASELINE, BLUE, GREY, RED, SKY, chart
from tertia_lab.studies.tube.fleet import Design, Fleet
from tertia_lab.studies.tube.simulation import Simulation
from tertia_lab.studies.tube.validation import Trial
from tertia_shared.core.arrays import Floats

SHOWN_DAYS = (1, 3, 7, 20)


def draw_tube(path: Path, fleet: Fleet, design: Design, decoupled: Design, fresh: Trial, real: Trial) -> None:
    clock = fleet.plants[0]
    hours, offset = clock.slot_minutes / 60, clock.utc_offset_minutes
    times = hours * (np.arange(len(fleet.mean_kwh)) + 0.5)
    reference, both = fleet.reference_kwh(design) / hours, np.array([[-1], [1]]) / hours
    edges = reference + both * design.tube.half_width_kwh
    wider = fleet.reference_kwh(decoupled) / hours + both * decoupled.tube.half_width_kwh
    with chart(path, width=12) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        for axes, trial, name in zip(
            panels, (fresh, real), ("fresh scenarios", "held-out days"), strict=True
        ):
            export, count = trial.export_kwh / hours, len(trial.outside)
            axes.fill_between(times, *edges, **BAND, label="tube")
            lines, alpha = [np.column_stack([times, day]) for day in export], min(0.5, max(0.06, 25 / count))
            axes.add_collection(LineCollection(lines, color=BLUE, alpha=alpha, linewidth=0.6, zorder=2))
            axes.plot([], color=BLUE, linewidth=1, label="a day")
            days, slots = np.nonzero(trial.outside[:, None] & ((export < edges[0]) | (export > edges[1])))
            axes.plot(times[slots], export[days, slots], ".", color=RED, zorder=3, label="outside the tube")
            axes.plot(times, edges.T, color=AMBER, linewidth=1.2)
            axes.plot(times, reference, color="black", label="promised export")
            axes.plot(times, wider.T, **BASELINE)[0].set_label("decoupled tube")
            broken = trial.violations
            axes.set(
                title=f"{count:,} {name}: {broken.tube:.1%} leave the tube,\n"
                f"{broken.any:.1%} break it or a limit",
                xlabel=f"hour, UTC{'-' if offset < 0 else '+'}{abs(offset) // 60:02}:{abs(offset) % 60:02}",
                xlim=(0, 24),
                xticks=range(0, 25, 3),
            )
        panels[0].set_ylabel("the fleet's export, kW")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)


def draw_charge(path: Path, fleet: Fleet, design: Design, simulation: Simulation) -> None:
    """For the battery whose charge varies most, for its size."""
    spreads = [
        np.sqrt(model.steady_variance(gains)) / (model.storage.max_kwh or 1)
        for model, gains in zip(fleet.models, design.gains, strict=True)
    ]
    site = int(np.argmax(spreads))
    model, gains, last = fleet.models[site], design.gains[site], len(simulation.free.start_kwh) - 1
    storage, margin = model.storage, 0.08 * (model.storage.max_kwh or 1)
    levels = np.linspace(storage.min_kwh - margin, storage.max_kwh + margin, 321)
    courses = {"no saturation": simulation.free, "saturated": simulation.saturated}
    with chart(path, width=12, height=5.5) as figure:
        panels = figure.subplots(2, len(SHOWN_DAYS) + 1, sharex=True, sharey=True)
        for row, (name, course) in zip(panels, courses.items(), strict=True):
            row[0].set_ylabel(f"{name}\ndensity, 1/kWh")
            for axes, day in zip(row, (*SHOWN_DAYS, last), strict=True):
                counts, bins = np.histogram(course.start_kwh[day, site], levels[::8])
                density = counts / (course.start_kwh.shape[-1] * np.diff(bins))
                axes.stairs(density, bins, fill=True, color=SKY, label="simulated")
                if course is simulation.free:
                    moments = model.moments_after(gains, storage.middle_kwh, day)
                    _bell(axes, levels, *moments, BLUE, "that day, in theory")
                    axes.set_title(f"day {day + 1}")
                _bell(
                    axes,
                    levels,
                    model.steady_mean_kwh(gains),
                    model.steady_variance(gains),
                    RED,
                    "steady state",
                )
                axes.axvline(storage.min_kwh, color=GREY, linestyle="--", linewidth=1, label="limits")
                axes.axvline(storage.max_kwh, color=GREY, linestyle="--", linewidth=1)
        for axes in panels[1]:
            axes.set_xlabel("kWh")
        figure.suptitle(f"The charge of {fleet.plants[site].id} as a day begins, from half full on day 1")
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _bell(axes: Axes, levels: Floats, mean: float, variance: float, colour: str, label: str) -> None:
    if variance < (levels[1] - levels[0]) ** 2:
        axes.axvline(mean, color=colour, label=label)
    else:
        density = np.exp(-((levels - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        axes.plot(levels, density, color=colour, label=label)
