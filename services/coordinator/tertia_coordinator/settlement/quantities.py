"""The energies of one activation, by site and by slot. No kWh counts in two activations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tertia_coordinator.delivery.meter_store import MeterStore
from tertia_coordinator.delivery.metering import meter
from tertia_coordinator.delivery.programme import Obligation
from tertia_coordinator.requests.ramps import ramp_weights
from tertia_coordinator.settlement.agreements import AgreedSchedules
from tertia_coordinator.state.commitment import Commitment
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.protocol.settlement import Proof

SAME_KW = 2e-3
"""A meter this near to a schedule shows that schedule."""
_LEAST_WEIGHT_KW = 1e-6


@dataclass(frozen=True, eq=False)
class Energies:
    """In kWh, in the slots of an activation's window and ramps. Matrices are sites × slots."""

    edges: Floats
    sites: tuple[str, ...]
    ordered: Floats
    """The requested block."""
    reference: Floats
    """The same with its ramps."""
    scheduled: Floats
    """What each site agreed to, with the ramps."""
    metered: Floats
    estimated: Floats
    """The site's share while its meter was not read."""
    coverage: Floats
    own_price_eur_per_mwh: Floats
    """The request's."""
    clearing_eur_per_mwh: Floats | None
    bound_eur: Floats
    """For each site, the most that its schedules cost it."""
    proofs: list[Proof]
    negotiations: list[list[int]]

    @property
    def settled(self) -> Floats:
        return self.metered + self.estimated


def energies(
    commitment: Commitment,
    overlapping: Sequence[Commitment],
    agreed: Sequence[AgreedSchedules],
    meters: MeterStore,
) -> Energies:
    """For a commitment whose slots have passed. `overlapping` is as for `meter`, and `agreed` oldest first.

    metered = the site's share + this activation's part of (the meter − all that was due)
    """
    assert commitment.baseline
    metering = meter(commitment, overlapping, meters, commitment.baseline.edges[-1])
    own, read = metering.obligation, metering.by_site
    edges, sites = own.baseline.edges, own.baseline.sites
    hours, rows = np.diff(edges) / 60, {site: row for row, site in enumerate(sites)}
    share = own.ramped(own.shares_kw, edges) * hours
    error = (read.metered - read.due - read.others) * _part_of_errors(own, overlapping, rows)
    scheduled, bound_eur = np.zeros(share.shape), np.zeros(len(sites))
    negotiations: list[list[int]] = [[] for _ in sites]
    for each in agreed:
        known = [row for row, site in enumerate(each.sites) if site in rows]
        places = [rows[each.sites[row]] for row in known]
        scheduled[places] += each.power_kw[known] @ ramp_weights(each.edges, own.ramp_minutes, edges) * hours
        bound_eur[places] += each.bound_eur[known]
        for place in places:
            negotiations[place].append(each.negotiation)
    coverage, price = (read.read / hours).round(4), agreed[0].price_eur_per_mwh if agreed else None

    def differs(kwh: Floats) -> Bools:
        largest_kw: Floats = np.abs(kwh / hours).max(axis=1)
        return largest_kw > SAME_KW

    doubts: dict[Proof, Bools] = {
        "no_bound": np.isinf(bound_eur),
        "share_changed": differs(share - scheduled),
        "unread": coverage.min(axis=1) < 1,
        "off_schedule": differs(error),
        "ramped": differs(scheduled * bool(own.ramp_minutes)),
    }
    return Energies(
        edges=edges,
        sites=sites,
        ordered=commitment.requested_kw @ ramp_weights(own.window, 0, edges) * hours,
        reference=own.ramped(commitment.requested_kw, edges) * hours,
        scheduled=scheduled,
        metered=share - read.assumed + error,
        estimated=read.assumed,
        coverage=coverage,
        own_price_eur_per_mwh=_nearest(commitment.price_eur_per_mwh, own.window, edges),
        clearing_eur_per_mwh=None if price is None else _nearest(price, agreed[0].edges, edges),
        bound_eur=bound_eur,
        proofs=[next((name for name, has in doubts.items() if has[row]), "proven") for row in rows.values()],
        negotiations=negotiations,
    )


def _part_of_errors(own: Obligation, overlapping: Sequence[Commitment], rows: dict[str, int]) -> Floats:
    """Activations that share a site and a slot share its error, in proportion to their references."""
    edges = own.baseline.edges

    def weight_kw(each: Obligation) -> Floats:
        covered: Floats = ramp_weights(each.baseline.edges[[0, -1]], 0, edges)[0]
        return each.ramped(np.abs(each.commitment.requested_kw), edges) + _LEAST_WEIGHT_KW * covered

    total_kw = np.zeros(own.baseline.plan_kw.shape)
    for commitment in overlapping:
        other = Obligation(commitment, rows)
        total_kw[other.places[1]] += weight_kw(other)
    return weight_kw(own) / total_kw


def _nearest(prices: Floats, window: Floats, edges: Floats) -> Floats:
    """A ramp's slot has the price of the window's slot next to it."""
    slots = np.searchsorted(window, edges[:-1], side="right") - 1
    return np.take(prices, slots, mode="clip")
