"""The default method: find the price on the agents' relaxations, and solve each MILP about once."""

from tertia_coordinator.optimisation.pricing.method import pricing

__all__ = ["pricing"]
