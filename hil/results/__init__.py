"""Measurements, limits, the record of a run, its verdict and its diagnosis."""
