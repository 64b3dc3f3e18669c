"""Voltages as people type them."""

import math
import re

from wbsn.errors import InputError

_VOLTS = re.compile(
    r"(\+?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(?:([nuµμm]?)v(?:\s*p-?p)?)?", re.IGNORECASE
)
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
_THOUSANDS = re.compile(r"\+?[1-9]\d{0,2},\d{3}")


def parse_volts(text: str) -> float:
    """Return the volts in "2mV", "2 mVpp", "2000 µV" or "0.002"."""
    found = _VOLTS.fullmatch(text.strip())
    if found and _THOUSANDS.fullmatch(found[1]):
        raise InputError(f"the comma in {text!r} could mean thousands or decimals; use a point")
    volts = float(found[1].replace(",", ".")) * _PREFIXES[(found[2] or "").lower()] if found else 0
    if not 0 < volts < math.inf:
        raise InputError(f"{text!r} is not a peak-to-peak voltage above zero; write it as in 2mV")
    return volts
