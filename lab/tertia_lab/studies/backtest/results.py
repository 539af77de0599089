"""A backtest's figures: the pool's statements, set against what the sites' plants cost in both runs.

net gain = revenue − imbalance − compensation − the sites' extra bills, wear and running costs
           + the worth of the extra energy that they have stored at the end
"""

import csv
import io
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import date, datetime

import numpy as np
from pydantic import Field

from tertia_coordinator.delivery.report import Delivery
from tertia_coordinator.settings import CoordinatorSettings
from tertia_coordinator.settlement.statements import ActivationLine
from tertia_lab.studies.backtest.accounts import Account, SiteAccounts
from tertia_lab.studies.backtest.replay import Record
from tertia_lab.studies.backtest.scenario import Scenario
from tertia_shared.core.arrays import Floats
from tertia_shared.core.schema import FormatVersion, LocalTime, Schema
from tertia_shared.market.prices import PRICE_NAMES, MarketPrices
from tertia_shared.market.rules import QUARTER
from tertia_shared.protocol.request import Terms

_QUARTER_HOURS = 0.25
_MONEY = ("revenue_eur", "imbalance_eur", "compensation_eur")


class Costs(Schema):
    """How the sites' costs differ from those of the run with no bids."""

    extra_bill_eur: float
    """Under their tariffs. Negative if they pay less."""
    extra_wear_eur: float
    """All costs of their batteries."""
    extra_running_eur: float
    """Those of their other devices, such as fuel."""
    extra_stored_eur: float
    """What the extra energy in their batteries, vehicles and thermal stores is worth at the end."""
    extra_discharged_kwh: float
    """By their batteries."""


class Gain(Costs):
    """What a period earned."""

    net_gain_eur: float
    """What aggregator and sites together are better off than with no bids."""
    up_kwh: float
    """Ordered."""
    down_kwh: float
    """Ordered, and positive too."""
    revenue_eur: float
    """From the TSO. It is negative where the pool pays for downward energy."""
    imbalance_eur: float
    """A cost."""
    compensation_eur: float
    """A cost: what the sites' suppliers get."""


class DayGain(Gain):
    """One day on the sites' clock. An order counts on the day of its quarter hour."""

    day: date


class SiteGain(Costs):
    """What one site is better off."""

    site: str
    pay_eur: float
    """From the aggregator."""
    gain_eur: float


class Delivered(Schema):
    """How one order went. Powers are means over its quarter hour, and negative downwards."""

    id: str
    start: LocalTime
    ordered_kw: float
    activated_kw: float
    """The bids that the pool answered as activated."""
    error_kw: float
    """What the meters showed, less the whole order with its ramps."""


class BacktestResult(Gain):
    """What a pool would have earned, as in `result.json`."""

    version: FormatVersion = 1
    start: LocalTime
    end: LocalTime
    min_bid_mw: float
    terms: Terms
    spot_tariff: bool
    aggregator_gain_eur: float
    sites_gain_eur: float
    bid_up_kwh: float
    """In the bids that stood when their gates closed."""
    bid_down_kwh: float
    unavailable_kwh: float
    """Ordered, but answered as unavailable. It is settled as imbalance."""
    delivery_error: float | None
    """The orders' absolute errors, as a share of what was ordered. Null with no order."""
    battery_kwh: float
    """The size of all batteries."""
    discharged_kwh: float
    """By all batteries, with bids."""
    worst_activation: Delivered | None
    """The order with the largest error."""
    notes: list[str]
    days: list[DayGain] = Field(repr=False)
    sites: list[SiteGain] = Field(repr=False)
    activations: list[Delivered] = Field(repr=False)


@dataclass(frozen=True, eq=False)
class Findings:
    """A result, with the series behind it."""

    result: BacktestResult
    starts: list[datetime]
    quarters: dict[str, Floats]
    """The columns of the CSV."""
    worst: Delivery | None

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["start", *self.quarters])
        rows = (np.column_stack(list(self.quarters.values())).round(4) + 0.0).tolist()
        writer.writerows([start.isoformat(), *row] for start, row in zip(self.starts, rows, strict=True))
        return text.getvalue()


def money(result: BacktestResult) -> list[tuple[str, float]]:
    """The parts of the gain, each positive if it adds to it. Then the gain, and who has it."""
    rows = [
        ("From the TSO", result.revenue_eur),
        ("Imbalance", -result.imbalance_eur),
        ("Compensation of suppliers", -result.compensation_eur),
        ("The sites' bills", -result.extra_bill_eur),
        ("Battery wear", -result.extra_wear_eur),
        ("Fuel and other running costs", -result.extra_running_eur),
        ("Energy left stored", result.extra_stored_eur),
        ("Net gain", result.net_gain_eur),
        ("of the aggregator", result.aggregator_gain_eur),
        ("of the sites", result.sites_gain_eur),
    ]
    return [(label, round(eur, 2) + 0.0) for label, eur in rows]


def summary(result: BacktestResult) -> str:
    return (
        f"The pool bid {result.bid_up_kwh:,.0f} kWh up and {result.bid_down_kwh:,.0f} kWh down. "
        f"The TSO called {result.up_kwh:,.0f} kWh up and {result.down_kwh:,.0f} kWh down, "
        f"in {len(result.activations):,} orders."
    )


def findings(
    record: Record, scenario: Scenario, settings: CoordinatorSettings, prices: MarketPrices, notes: list[str]
) -> Findings:
    quarters, zone = _quarters(record, scenario, prices), scenario.zone
    activations = [_delivered(line, delivery, scenario) for line, delivery in record.activations]
    worst = max(activations, key=lambda each: abs(each.error_kw), default=None)
    lines, edges = [line for line, _ in record.activations], scenario.day_edges
    by_day: list[list[ActivationLine]] = [[] for _ in edges[1:]]
    for line in lines:
        by_day[bisect_right(edges, line.start) - 1].append(line)
    extras = np.array([_extras(site) for site in record.sites])
    pay: Counter[str] = Counter()
    for each in record.pay:
        pay[each.site] += round(100 * each.pay_eur)
    sites = [
        SiteGain(
            site=site.id,
            pay_eur=pay[site.id] / 100,
            gain_eur=_rounded(pay[site.id] / 100 - _net_cost(extra.sum(axis=1))),
            **_costs(extra.sum(axis=1)),
        )
        for site, extra in zip(record.sites, extras, strict=True)
    ]
    ordered_kw = sum(abs(each.ordered_kw) for each in activations)
    result = BacktestResult(
        **_gain(lines, extras.sum(axis=(0, 2))),
        start=scenario.start.astimezone(zone),
        end=scenario.end.astimezone(zone),
        min_bid_mw=settings.min_bid_mw,
        terms=settings.terms(),
        spot_tariff=scenario.spot_tariff,
        aggregator_gain_eur=_rounded(sum(line.surplus_eur or 0.0 for line in lines)),
        sites_gain_eur=_rounded(sum(each.gain_eur for each in sites)),
        bid_up_kwh=_rounded(_QUARTER_HOURS * quarters["bid_up_kw"].sum()),
        bid_down_kwh=_rounded(_QUARTER_HOURS * quarters["bid_down_kw"].sum()),
        unavailable_kwh=_rounded(
            _QUARTER_HOURS * (ordered_kw - sum(abs(a.activated_kw) for a in activations))
        ),
        delivery_error=_rounded(sum(abs(a.error_kw) for a in activations) / ordered_kw)
        if ordered_kw
        else None,
        battery_kwh=_rounded(sum(site.battery_kwh for site in record.sites)),
        discharged_kwh=_rounded(sum(site.with_bids.discharged_kwh.sum() for site in record.sites)),
        worst_activation=worst,
        notes=notes + _notes(record),
        days=[
            DayGain(day=start.astimezone(zone).date(), **_gain(own, extra))
            for start, own, extra in zip(edges, by_day, extras.sum(axis=0).T, strict=False)
        ],
        sites=sites,
        activations=activations,
    )
    deliveries = {line.activation: delivery for line, delivery in record.activations}
    starts = [each.astimezone(zone) for each in scenario.quarters]
    return Findings(result, starts, quarters, deliveries[worst.id] if worst else None)


def _extras(site: SiteAccounts) -> Floats:
    """The fields of `Costs` × days."""
    names = (each.name for each in fields(Account))
    extra = {name: getattr(site.with_bids, name) - getattr(site.without_bids, name) for name in names}
    extra["stored_eur"] = np.diff(extra["stored_eur"], prepend=0.0)
    return np.array([extra[name.removeprefix("extra_")] for name in Costs.model_fields])


def _costs(extra: Floats) -> dict[str, float]:
    return dict(zip(Costs.model_fields, map(_rounded, extra), strict=True))


def _net_cost(extra: Floats) -> float:
    bill, wear, running, stored, _ = extra
    return float(bill + wear + running - stored)


def _gain(lines: Sequence[ActivationLine], extra: Floats) -> dict[str, float]:
    names = ("up_kwh", "down_kwh", *_MONEY)
    sums = {name: _rounded(sum(getattr(line, name) or 0.0 for line in lines)) for name in names}
    market_eur = sums["revenue_eur"] - sums["imbalance_eur"] - sums["compensation_eur"]
    return sums | _costs(extra) | {"net_gain_eur": _rounded(market_eur - _net_cost(extra))}


def _slot_hours(delivery: Delivery) -> Floats:
    hours: Floats = np.diff([each.timestamp() for each in (*delivery.slot_starts, delivery.end)]) / 3600
    return hours


def _delivered(line: ActivationLine, delivery: Delivery | None, scenario: Scenario) -> Delivered:
    ordered_kw, activated_kw, error_kw = (line.up_kwh - line.down_kwh) / _QUARTER_HOURS, 0.0, 0.0
    if delivery:
        shares = _slot_hours(delivery) / _QUARTER_HOURS
        own = [line.start <= start < line.end for start in delivery.slot_starts]
        activated_kw = float(shares @ delivery.reference_kw)  # Ramps keep the energy.
        error_kw = float((shares * own) @ [kw or 0.0 for kw in delivery.error_kw])
    return Delivered(
        id=line.activation,
        start=line.start.astimezone(scenario.zone),
        ordered_kw=_rounded(ordered_kw),
        activated_kw=round(activated_kw, 2) + 0.0,
        error_kw=_rounded(error_kw + round(activated_kw, 2) - ordered_kw),
    )


def _quarters(record: Record, scenario: Scenario, prices: MarketPrices) -> dict[str, Floats]:
    starts = scenario.quarters
    columns: dict[str, Floats] = {
        f"{name}_eur_per_mwh": np.array([prices.actual(name, start) for start in starts])
        for name in PRICE_NAMES
    }
    powers = ("bid_up_kw", "bid_down_kw", "up_kw", "down_kw", "reference_kw", "metered_kw")
    columns |= {name: np.zeros(len(starts)) for name in (*powers, *_MONEY)}

    def row(time: datetime) -> int:
        return (time - scenario.start) // QUARTER

    for bid in record.bids:
        columns[f"bid_{bid.direction}_kw"][row(bid.start)] += 1000 * bid.quantity_mw
    errors_kw: dict[datetime, float] = {}  # Orders that share a slot share its error.
    for line, delivery in record.activations:
        columns["up_kw"][row(line.start)] += line.up_kwh / _QUARTER_HOURS
        columns["down_kw"][row(line.start)] += line.down_kwh / _QUARTER_HOURS
        for name in _MONEY:
            columns[name][row(line.start)] += getattr(line, name) or 0.0
        if delivery:
            shares = _slot_hours(delivery) / _QUARTER_HOURS
            for start, share, kw, error_kw in zip(
                delivery.slot_starts, shares, delivery.reference_kw, delivery.error_kw, strict=True
            ):
                columns["reference_kw"][row(start)] += share * kw
                errors_kw[start] = share * (error_kw or 0.0)
    columns["metered_kw"] += columns["reference_kw"]
    for start, error_kw in errors_kw.items():
        columns["metered_kw"][row(start)] += error_kw
    for name, unit in (("export", "kw"), ("stored", "kwh")):
        for run, suffix in (("with_bids", ""), ("without_bids", "_without_bids")):
            series = [getattr(getattr(site, run), f"{name}_{unit}") for site in record.sites]
            columns[f"{name}{suffix}_{unit}"] = np.sum(series, axis=0)
    return columns


def _notes(record: Record) -> list[str]:
    notes = []
    if not record.bids:
        hint = "The pool made no bid. --min-bid-mw lets a small pool stand for a larger one."
        notes += [hint, *record.notes]
    if count := sum(not site.has_tariff for site in record.sites):
        notes.append(f"{count} of the sites have no tariff, so energy costs them nothing. See --spot-tariff.")
    if count := sum(line.status != "final" for line, _ in record.activations):
        notes.append(f"{count} orders lack readings or prices, so their money is not exact.")
    if refused := [(site.id, cause) for site in record.sites for cause in site.refused]:
        notes.append("{} readings were refused, the first at site {!r}: {}".format(len(refused), *refused[0]))
    return notes


def _rounded(value: float) -> float:
    return round(float(value), 4) + 0.0
