"""Simulated sites, which follow an agent's live setpoints and report what their meters read."""

from tertia_lab.plant.faults import Fault, assign_faults, parse_fault
from tertia_lab.plant.physics import Plant

__all__ = ["Fault", "Plant", "assign_faults", "parse_fault"]
