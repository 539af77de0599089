"""What the meters showed for one request, by site and by minute."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tertia_coordinator.delivery.meter_store import MeterStore
from tertia_coordinator.delivery.programme import Obligation, Programme
from tertia_coordinator.requests.ramps import ramp_weights
from tertia_coordinator.state.commitment import Commitment
from tertia_shared.core.arrays import Floats

_BLOCK_MINUTES = 120
"""So that a long request of a large pool needs little memory."""


@dataclass(frozen=True, eq=False)
class Quantities:
    """Powers against a request's baseline. A minute that was not read has a part only in `assumed`."""

    metered: Floats
    """The meter less the baseline."""
    due: Floats
    """The ramped share of this request, while the meter was read."""
    others: Floats
    """What other requests were due, meanwhile, beyond what the baseline has of them."""
    assumed: Floats
    """The ramped share of this request, while the meter was not read."""
    read: Floats
    """1 while the meter was read."""


@dataclass(frozen=True, eq=False)
class Metering:
    """A request's readings up to the present."""

    obligation: Obligation
    by_site: Quantities
    """Sites × the baseline's slots, in kWh. `read` is in hours."""
    minutes: Floats
    """The edges of the minutes so far."""
    by_minute: Quantities
    """Summed over the sites, in kW. `read` counts sites."""


def meter(
    commitment: Commitment, overlapping: Sequence[Commitment], meters: MeterStore, now: float
) -> Metering:
    """`overlapping` holds all commitments in its slots, this one included, oldest first."""
    assert commitment.baseline
    baseline, sites = commitment.baseline, commitment.baseline.sites
    own = Obligation(commitment, {site: row for row, site in enumerate(sites)})
    first = math.floor(baseline.edges[0])
    stop = max(min(math.ceil(baseline.edges[-1]), math.ceil(now)), first)
    by_site, by_minute = np.zeros((5, *baseline.plan_kw.shape)), [np.zeros((5, 0))]
    for start in range(first, stop, _BLOCK_MINUTES):
        end = min(start + _BLOCK_MINUTES, stop)
        programme = Programme(overlapping, sites, start, end)
        in_slot = ramp_weights(baseline.edges, 0, programme.edges)
        baseline_kw = baseline.plan_kw @ in_slot / in_slot.sum(axis=0)
        (export_kw, read), share_kw = (
            meters.read(sites, start, end),
            own.ramped(own.shares_kw, programme.edges),
        )
        others_kw = programme.target_kw - baseline_kw - share_kw
        parts = np.array(
            [read * (export_kw - baseline_kw), read * share_kw, read * others_kw, (1 - read) * share_kw, read]
        )
        by_site += parts @ in_slot.T / 60
        by_minute.append(parts.sum(axis=1))
    minutes = np.arange(first, stop + 1, dtype=float)
    return Metering(own, Quantities(*by_site), minutes, Quantities(*np.hstack(by_minute)))
