"""What settlement must know of a negotiation."""

from dataclasses import dataclass

import numpy as np

from tertia_coordinator.dispatch.two_phase_commit import Agreement
from tertia_coordinator.optimisation.cost_bounds import MOST_EUR_PER_MWH
from tertia_coordinator.state.baseline import in_minutes
from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid


@dataclass(frozen=True, eq=False)
class AgreedSchedules:
    """What the sites took on in one negotiation, in the slots of the request."""

    negotiation: int
    edges: Floats
    sites: tuple[str, ...]
    power_kw: Floats
    """Sites × slots."""
    bound_eur: Floats
    """The most that it costs each site, with its rebound. Infinite if that is not known."""
    price_eur_per_mwh: Floats | None
    """The clearing price, if there was one."""


def agreed_schedules(agreement: Agreement, grid: TimeGrid) -> AgreedSchedules:
    assert agreement.cost_bounds_eur
    job, price, sites = agreement.job, agreement.dispatch.price_eur_per_mwh, tuple(agreement.power_kw)
    offset = grid.between(job.window.start, job.window.end).start
    first, stop, _ = job.delivery.indices(job.coupling.slots)
    is_cleared = price is not None and np.abs(price[job.delivery]).max() <= MOST_EUR_PER_MWH
    return AgreedSchedules(
        agreement.negotiation,
        in_minutes(grid.edges[offset + first : offset + stop + 1]),
        sites,
        np.array([agreement.power_kw[site][job.delivery] for site in sites]),
        np.array([agreement.cost_bounds_eur[site] for site in sites]),
        price[job.delivery].round(2) if price is not None and is_cleared else None,
    )
