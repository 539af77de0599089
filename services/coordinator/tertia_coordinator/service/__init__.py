"""The running coordinator: its wiring and main loop, what it hears, and what it shows."""

from tertia_coordinator.service.coordinator import Coordinator

__all__ = ["Coordinator"]
