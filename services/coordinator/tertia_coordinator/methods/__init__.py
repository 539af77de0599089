"""The dispatch methods. A new method is one module on the `Pool` protocol, and one line here."""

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
