"""Pieces of devices: optional parts, and what several devices have in common."""
