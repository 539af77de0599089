"""The dispatch methods. A new one is a module on the `Pool` protocol, named here and in `BusMethodName`."""

from tertia_coordinator.optimisation.admm import admm
from tertia_coordinator.optimisation.flexibility import flexibility
from tertia_coordinator.optimisation.pool import Method
from tertia_coordinator.optimisation.pricing import pricing
from tertia_coordinator.optimisation.tightening import tightening

METHODS: dict[str, Method] = {
    "pricing": pricing,
    "tightening": tightening,
    "flexibility": flexibility,
    "admm": admm,
}
