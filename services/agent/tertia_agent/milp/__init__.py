"""Stating a mixed-integer program in PuLP, and solving it again and again in HiGHS."""
