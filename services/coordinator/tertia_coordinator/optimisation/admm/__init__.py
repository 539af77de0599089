"""The two-step Fast-PJ-ADMM of Olivella-Rosell et al. 2020, Algorithm 2, and its four simpler variants."""

from tertia_coordinator.optimisation.admm.iteration import VARIANTS, Iterate
from tertia_coordinator.optimisation.admm.method import admm

__all__ = ["VARIANTS", "Iterate", "admm"]
