"""The default method: find the price on the agents' relaxations, and solve each MILP about once."""

from tertia_coordinator.optimisation.pricing.method import pricing
from tertia_coordinator.optimisation.pricing.options import PricingOptions

__all__ = ["PricingOptions", "pricing"]
