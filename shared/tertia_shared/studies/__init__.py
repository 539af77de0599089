"""Arithmetic that both sides of the microgrid and of the tube need."""
