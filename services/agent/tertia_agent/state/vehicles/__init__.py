"""Vehicles that come and go."""
