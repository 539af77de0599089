"""A request's delivery, as the API shows it."""

from collections.abc import Container
from datetime import datetime

import numpy as np

from tertia_coordinator.delivery.metering import Metering
from tertia_coordinator.delivery.sites import NOTICEABLE_KW
from tertia_coordinator.requests.ramps import ramp_weights
from tertia_coordinator.state.baseline import from_minutes
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.core.schema import Schema, Time

MAX_MINUTES = 360
MAX_SHORT_SITES = 20


class Minutes(Schema):
    """The same lists with a value for each minute, for the last six hours at most."""

    start: Time
    reference_kw: list[float]
    metered_kw: list[float | None]
    error_kw: list[float | None]
    coverage: list[float]


class ShortSite(Schema):
    """A site that delivers less than its share."""

    agent: str
    error_kw: float
    """Its meter less its share, in the latest slot with readings."""
    not_following: bool
    """Whether the result names it for a device that ignores its setpoints."""


class Delivery(Schema):
    """What the meters show for a request. Each list has a value for each slot of its window and its ramps."""

    id: str
    now: Time
    slot_starts: list[Time]
    end: Time
    baseline_kw: list[float]
    """The plan of the request's sites as it stood when the request came."""
    reference_kw: list[float]
    """The requested power, with its ramps."""
    band_kw: float
    """The request's tolerance, as a share of its largest power."""
    metered_kw: list[float | None]
    """The meters less the baseline, of the sites that reported. Null before any reading.
    In the running slot, it is the mean so far."""
    coverage: list[float]
    """The share of the sites that reported, weighted by time."""
    assumed_kw: list[float | None]
    """The shares of the sites that did not report. Nobody has measured this."""
    others_kw: list[float | None]
    """The part of `metered_kw` that was due to other requests."""
    error_kw: list[float | None]
    """metered + assumed − others − the reference, over the same time."""
    minutes: Minutes
    short: list[ShortSite]
    """The sites that are furthest behind, at most 20."""


def report(metering: Metering, now: datetime) -> Delivery:
    own, each, minutes = metering.obligation, metering.by_minute, metering.minutes
    commitment, edges, sites = own.commitment, own.baseline.edges, max(len(own.baseline.sites), 1)
    reference_kw = own.ramped(commitment.requested_kw, minutes)
    error_kw = each.metered + each.assumed - each.others - reference_kw
    weights = ramp_weights(edges, 0, minutes)
    # The running slot counts up to its latest reading.
    latest = int(np.flatnonzero(each.read).max(initial=-1))
    weights[edges[1:] > now.timestamp() / 60, latest + 1 :] = 0.0
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)
    is_read, shown = weights @ each.read > 0, slice(max(len(reference_kw) - MAX_MINUTES, 0), None)
    named = {each.agent for each in commitment.result.incidents if each.cause == "not_following"}
    return Delivery(
        id=commitment.id,
        now=now,
        slot_starts=[from_minutes(edge) for edge in edges[:-1]],
        end=from_minutes(edges[-1]),
        baseline_kw=_rounded(own.baseline.plan_kw.sum(axis=0)),
        reference_kw=_rounded(own.ramped(commitment.requested_kw, edges)),
        band_kw=round(commitment.request.tolerance * float(np.abs(commitment.requested_kw).max()), 4),
        metered_kw=_where(is_read, weights @ each.metered),
        coverage=_rounded(weights @ each.read / sites),
        assumed_kw=_where(is_read, weights @ each.assumed),
        others_kw=_where(is_read, weights @ each.others),
        error_kw=_where(is_read, weights @ error_kw),
        minutes=Minutes(
            start=from_minutes(minutes[shown][0]),
            reference_kw=_rounded(reference_kw[shown]),
            metered_kw=_where(each.read[shown] > 0, each.metered[shown]),
            error_kw=_where(each.read[shown] > 0, error_kw[shown]),
            coverage=_rounded(each.read[shown] / sites),
        ),
        short=_short_sites(metering, named),
    )


def _short_sites(metering: Metering, named: Container[str | None]) -> list[ShortSite]:
    own, each = metering.obligation, metering.by_site
    reference_kw = own.ramped(own.commitment.requested_kw, own.baseline.edges)
    slots = np.flatnonzero(each.read.any(axis=0) & (np.abs(reference_kw) >= 0.5 * np.abs(reference_kw).max()))
    if not len(slots):
        return []
    slot = slots[-1]
    error_kw = (each.metered - each.due - each.others)[:, slot] / np.maximum(each.read[:, slot], 1e-9)
    behind_kw = -np.sign(reference_kw[slot]) * error_kw
    return [
        ShortSite(
            agent=(site := own.baseline.sites[row]),
            error_kw=round(error_kw[row], 4),
            not_following=site in named,
        )
        for row in np.argsort(-behind_kw)[:MAX_SHORT_SITES]
        if behind_kw[row] >= NOTICEABLE_KW
    ]


def _rounded(values: Floats) -> list[float]:
    rounded: list[float] = (values.round(4) + 0.0).tolist()
    return rounded


def _where(is_known: Bools, values: Floats) -> list[float | None]:
    return [value if known else None for known, value in zip(is_known, _rounded(values), strict=True)]
