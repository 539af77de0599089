"""Devices that only consume."""
