"""Validation of numeric arguments, done before any I/O."""

import math

import numpy as np

from wbsn.errors import InputError


def require_seconds(name: str, seconds: float) -> None:
    if not (math.isfinite(seconds) and seconds > 0):
        raise InputError(f"{name} must be a positive number of seconds, not {seconds}")


def require_whole(name: str, value: int, low: int, high: int) -> None:
    if not (isinstance(value, int | np.integer) and low <= value <= high):
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
