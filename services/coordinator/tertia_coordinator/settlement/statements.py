"""The statements as the API shows them, in JSON and in CSV."""

import csv
import io
from collections.abc import Iterable
from typing import Literal

from tertia_shared.core.schema import Name, Schema, Time
from tertia_shared.protocol.settlement import SettlementStatus, SiteLine

_FORMULA_STARTS = ("=", "+", "-", "@", "'", "＝", "＋", "－", "＠")


class ActivationLine(Schema):
    """What one activation earned: revenue − imbalance − compensation = pay + surplus.

    An amount is null while a price that it needs is missing.
    """

    activation: Name
    revision: int
    issued_at: Time
    """When this revision was made, by the pool's clock."""
    status: SettlementStatus
    """`estimated`: readings are missing. `unpriced`: a price is."""
    start: Time
    end: Time
    prices: Literal["market", "own"]
    """`own` is a JSON request in a pool with no market file: its price is paid for what was delivered."""
    up_kwh: float
    """Ordered, with any bids of the order that the pool could not activate."""
    down_kwh: float
    """The same, and positive too."""
    metered_kwh: float | None
    """The change of the pool's export. Null if no meter was read."""
    estimated_kwh: float
    """The shares of sites whose meters were not read."""
    imbalance_kwh: float
    """The reference, less the metered and the estimated energy."""
    coverage: float
    """The share of the sites that reported, weighted by time."""
    clearing_eur_per_mwh: float | None
    """The mean over the ordered energy."""
    cleared: bool
    """False if no site set a clearing price, and what the energy earns stands in."""
    revenue_eur: float | None
    imbalance_eur: float | None
    """A cost."""
    compensation_eur: float | None
    """A cost: what the sites' suppliers get."""
    pay_eur: float | None
    """A cost: what the sites get."""
    surplus_eur: float | None
    """What the aggregator keeps. A deficit is negative."""
    unproven_sites: int
    """How many have no proven floor."""
    missing_prices: list[str]


class ActivationStatement(ActivationLine):
    """One revision of an activation's statement, with each site's line."""

    sites: list[SiteLine]


class SiteTotal(Schema):
    """A site's lines in a period, added up."""

    site: Name
    activations: int
    unproven_activations: int
    """In how many it has no proven floor."""
    metered_kwh: float | None
    estimated_kwh: float
    energy_eur: float
    top_up_eur: float
    share_eur: float
    pay_eur: float


class PoolTotal(Schema):
    """The activations of a period, added up."""

    activations: int
    estimated_activations: int
    """How many of them lack readings."""
    unpriced_activations: int
    """How many more there are. They are in no total, here or for a site."""
    up_kwh: float
    down_kwh: float
    revenue_eur: float
    imbalance_eur: float
    compensation_eur: float
    pay_eur: float
    surplus_eur: float

    @classmethod
    def of(cls, lines: list[ActivationLine]) -> "PoolTotal":
        priced = [each for each in lines if each.status != "unpriced"]
        summed = (name for name in cls.model_fields if name.endswith(("_kwh", "_eur")))
        sums = {name: round(sum(getattr(each, name) for each in priced), 6) + 0.0 for name in summed}
        return cls(
            activations=len(priced),
            estimated_activations=sum(each.status == "estimated" for each in priced),
            unpriced_activations=len(lines) - len(priced),
            **sums,
        )


class Statement(Schema):
    """The latest revisions of the activations that start in a period."""

    start: Time | None
    end: Time | None
    total: PoolTotal
    activations: list[ActivationLine]
    sites: list[SiteTotal]
    site_lines: list[SiteLine]
    """Empty unless a site was asked for."""
    pending: list[Name]
    """The activations that have yet to end."""
    notes: list[str]


def as_csv(statement: Statement) -> str:
    """One table. The column `row` says what each row is, and a null is an empty cell."""
    kinds: dict[str, Iterable[Schema]] = {
        "activation": statement.activations,
        "site": statement.sites,
        "site_line": statement.site_lines,
        "total": [statement.total],
    }
    models = ActivationLine, SiteTotal, SiteLine, PoolTotal
    columns = dict.fromkeys(
        ["row", "activation", "site", *(name for each in models for name in each.model_fields)]
    )
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    for kind, rows in kinds.items():
        for row in rows:
            writer.writerow(
                {"row": kind} | {name: _cell(cell) for name, cell in row.model_dump(mode="json").items()}
            )
    return "\ufeff" + text.getvalue()  # Without the mark, Excel takes UTF-8 for a local code page.


def _cell(value: object) -> object:
    if isinstance(value, list):
        value = "; ".join(map(str, value))
    if isinstance(value, bool):
        return str(value).lower()
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
