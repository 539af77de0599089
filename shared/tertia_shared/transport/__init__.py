"""Reaching the broker, and staying connected to it."""
