"""Measurements of speed and quality. None of this is part of the installed product."""
