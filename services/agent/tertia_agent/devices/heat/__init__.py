"""Stores of heat and cold. Each type joins a `ThermalStore` with the machine that feeds it."""
