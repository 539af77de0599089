"""Sums over all the sites of a pool, by arithmetic on their plans."""

from collections.abc import Sequence

import numpy as np

from tertia_agent.site.plan import Plan, plan_cost_eur
from tertia_agent.site.schema import Site
from tertia_shared.core.arrays import Floats
from tertia_shared.protocol.questions import Window


def pool_export_kw(sites: Sequence[Site], plans: Sequence[Plan]) -> Floats:
    total: Floats = np.sum([plan.export_kw(site) for site, plan in zip(sites, plans, strict=True)], axis=0)
    return total


def pool_cost_eur(
    sites: Sequence[Site], before: Sequence[Plan], after: Sequence[Plan], window: Window
) -> float:
    """The sites' own costs, before any payment."""
    return sum(plan_cost_eur(*change, window) for change in zip(sites, before, after, strict=True))
