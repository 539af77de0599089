"""The dispatch methods. A new one is a module on the `Pool` protocol, named here and in `BusMethodName`."""

from tertia_coordinator.methods.admm import admm
from tertia_coordinator.methods.flexibility import flexibility
from tertia_coordinator.methods.pricing import pricing
from tertia_coordinator.methods.tightening import tightening
from tertia_coordinator.pool import Method

METHODS: dict[str, Method] = {
    "pricing": pricing,
    "tightening": tightening,
    "flexibility": flexibility,
    "admm": admm,
}
