"""Writes the bytecode of Tertia and of what it imports, by importing it.

Processes that start together would each compile the same modules. Compiling every installed file
instead takes several times as long, and most are never imported.
"""

import importlib
import pkgutil
import sys

PACKAGES = ("tertia", "tertia_agent", "tertia_coordinator", "tertia_lab", "tertia_shared", "tertia_tso")
SKIPPED = ("tertia.__main__", "tertia_lab.studies.microgrid.gan")
"""The first runs the command, and the second needs JAX."""


def main() -> None:
    sys.dont_write_bytecode = False
    for package in map(importlib.import_module, PACKAGES):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if module.name not in SKIPPED:
                importlib.import_module(module.name)


if __name__ == "__main__":
    main()
