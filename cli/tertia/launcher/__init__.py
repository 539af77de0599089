"""The whole system on one machine: a real broker, and each service a process of its own."""

from tertia.launcher.child import Child
from tertia.launcher.system import System, deadline_variables

__all__ = ["Child", "System", "deadline_variables"]
