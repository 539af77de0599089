"""Delivery at the meter: the sites' readings, the pool's loop, and what each request really got.

Times here are minutes since 1970.
"""
