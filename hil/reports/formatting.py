"""Formatting of numbers, limits, conditions and channels, shared by all reports."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from wbsn.hil.results.record import LIMITS_ONLY, Condition, Measurement, Record

# Control characters, direction overrides, lone surrogates and other characters that XML forbids.
_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_SYMBOLS = {"uV": "µV", "us": "µs", "uA": "µA", "count": ""}
_SYMBOLS |= {f"{prefix}{ohm}": f"{prefix}Ω" for prefix in ("", *"kMG") for ohm in ("ohm", "Ohm")}
_KEY_UNITS = {"hz": "Hz", "vpp": "Vpp", "s": "s", "ms": "ms", "us": "µs", "v": "V", "ohms": "Ω"}
_KEY_UNITS |= {"mah": "mAh"}
_UNLABELLED_KEYS = {"band", "statistic", "frequency", "input"}  # their values need no label
_COUNTED = {"seconds": "s", "pulses": "pulses"}
_ROUNDING_BY_BOUND = {"upper": ROUND_CEILING, "lower": ROUND_FLOOR, None: ROUND_HALF_EVEN}
_MAX_DIGITS = 12
_TIME_UNITS = ((0, "s"), (3, "ms"), (6, "µs"), (9, "ns"))
_FLAGS = {
    "gaps": "samples were lost",
    "held": "zero-filled or held samples were left out",
    "impulsive": "the noise has spikes or jumps, so a longer record may give more",
    "band_edge": "a line lies on the edge of the band",
    "square": "a square wave",
    "not_sine": "not a sine",
    "mains": "mains hum",
    "on_mains": "a harmonic lies on the mains",
    "on_nyquist": "a harmonic lies on Nyquist",
    "too_few": "too little data",
    "pulse_times": "based on the transmitter's pulse times",
}


def printable(text: str) -> str:
    """Return the text as one line, escaping whatever could control a terminal or break XML."""
    spaced = re.sub(r"\s*[\t\n]\s*", " ", text)
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], spaced)


def symbol(unit: str) -> str:
    if unit in _SYMBOLS:
        return _SYMBOLS[unit]
    return re.sub(r"^uV(?=/|pp|$)", "µV", unit).replace("sqrt(Hz)", "√Hz").replace("rtHz", "√Hz")


def with_unit(text: str, unit: str) -> str:
    return f"{text} {symbol(unit)}".rstrip()


def rounded(number: float, uncertainty: float | None = None) -> str:
    """Round to the second significant digit of the uncertainty, or to four digits without one."""
    if not math.isfinite(number):
        return "no value"
    return _decimal_text(_quantized(number, _last_place(number, uncertainty)))


def value_text(row: Measurement, uncertainty: float | None = None) -> str:
    """Format a value. Rounding never tightens a bound or moves a value across its limit."""
    if row.value is None:
        return "no value"
    place = _last_place(row.value, uncertainty or row.uncertainty)
    if row.bound is not None:
        place = max(place, _exponent(row.value) - 2)
    for extra in range(_MAX_DIGITS):
        shown = _quantized(row.value, place - extra, _ROUNDING_BY_BOUND[row.bound])
        if _inside(float(shown), row) == _inside(row.value, row):
            break
    return {"upper": "< ", "lower": "> ", None: ""}[row.bound] + _decimal_text(shown)


def result_text(rows: Sequence[Measurement], *, unit: bool = True) -> str:
    """Format one value, or the range of several, with the largest of their uncertainties."""
    valued = sorted((row for row in rows if row.value is not None), key=lambda row: row.value or 0)
    if not valued:
        return "no value"
    widest = max((row.uncertainty or 0.0 for row in valued if row.bound is None), default=0.0)
    ends = [valued[0], valued[-1]]
    bounds = {row.bound for row in valued}
    if len(bounds - {None}) == 1:  # the range is open on the side of its bounds
        ends = [valued[-1] if "upper" in bounds else valued[0]]
    text = " to ".join(dict.fromkeys(value_text(row, widest) for row in ends))
    if len(bounds) == 2 and None in bounds:
        text = ("up to " if "upper" in bounds else "from ") + text.lstrip("<> ")
    if widest:
        text += f" ± {rounded(widest, widest)}"
    return with_unit(text, rows[0].unit) if unit else text


def signal_time_text(seconds: float) -> str:
    """Format a length of signal to a tenth of a second, or to two digits if it is shorter."""
    return f"{seconds:.1f} s" if seconds >= 1 or not seconds else f"{Decimal(f'{seconds:.2g}'):f} s"


def time_text(row: Measurement) -> str:
    """Format a time in seconds in the unit that suits it. An exact one keeps its nanoseconds."""
    if row.value is None:
        return "no value"
    size = max(abs(row.value), row.uncertainty or 0) or 1
    power, unit = next((each for each in _TIME_UNITS if size * 10 ** each[0] >= 1), _TIME_UNITS[-1])
    if not row.uncertainty:
        return f"{Decimal(f'{row.value * 10**power:.{12 - power}f}').normalize():f} {unit}"
    value, uncertainty = row.value * 10**power, row.uncertainty * 10**power
    return f"{rounded(value, uncertainty)} ± {rounded(uncertainty, uncertainty)} {unit}"


def limit_text(rows: Sequence[Measurement], *, unit: bool = True) -> str:
    limits = {(row.low, row.high) for row in rows} - {(None, None)}
    if len(limits) != 1:
        return "varies" if limits else ""
    low, high = limits.pop()
    if low is None or high is None:
        text = f"≤ {high:g}" if low is None else f"≥ {low:g}"
    else:
        text = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    return with_unit(text, rows[0].unit) if unit else text


def plan_name(record: Record) -> str | None:
    """Return the name of the plan, and say so if only its limits were applied."""
    if record.plan is None:
        return None
    return (
        f"limits of {record.plan.name}" if record.plan.version == LIMITS_ONLY else record.plan.name
    )


def published_text(rows: Sequence[Measurement]) -> str:
    return "; ".join(dict.fromkeys(row.published for row in rows if row.published))


def conditions_text(rows: Sequence[Measurement], keys: Iterable[str] | None = None) -> str:
    """Format the rows' conditions, as in "EEG, 20–80 Hz, 8 mVpp"."""
    if keys is None:
        keys = dict.fromkeys(key for row in rows for key in row.conditions)
    found = {key: [row.conditions[key] for row in rows if key in row.conditions] for key in keys}
    text = ", ".join(_condition(key, values) for key, values in found.items() if values)
    return re.sub(r"\bfrom (\S+) Hz, to (\S+) Hz", r"\1–\2 Hz", text)


def flag_text(flag: str) -> str:
    return _FLAGS.get(flag, flag.replace("_", " "))


def remarks(row: Measurement) -> list[str]:
    """Return a row's flags in words, followed by its reason."""
    return [*map(flag_text, row.flags), *filter(None, [row.reason])]


def axis_label(key: str) -> str:
    stem, unit = _split_key(key)
    return f"{stem} ({unit})" if unit else stem


def channels_text(channels: Iterable[str | None]) -> str:
    """Format channels, as in "channels 1–6, 9" or "rx2". The whole device gives an empty string."""
    labels = [label for label in dict.fromkeys(channels) if label is not None]
    if not labels or not all(re.fullmatch("[1-9][0-9]{0,5}", label) for label in labels):
        return ", ".join(labels) if len(labels) <= 8 else f"{len(labels)} channels"
    runs = []
    for _, pairs in itertools.groupby(enumerate(sorted(map(int, labels))), lambda p: p[1] - p[0]):
        run = [str(number) for _, number in pairs]
        runs += run if len(run) < 3 else [f"{run[0]}–{run[-1]}"]
    return f"channel{'s' * (len(labels) > 1)} {', '.join(runs)}"


def channel_order(label: str) -> tuple[bool, str]:
    """Return a sort key that puts numbered channels first, in numerical order."""
    return not label.isdecimal(), label.zfill(9)


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _condition(key: str, values: Sequence[Condition]) -> str:
    stem, unit = _split_key(key)
    if all(map(is_number, values)):
        ends = [float(min(values)), float(max(values))]
        if unit == "Vpp" and ends[1] < 1:
            ends, unit = [end * 1e3 for end in ends], "mVpp"
        span = "–".join(dict.fromkeys(f"{end:.{4 if abs(end) < 1e4 else 9}g}" for end in ends))
        text = f"{span} {unit}".rstrip()
        if key in _COUNTED:
            return f"{span} {_COUNTED[key]}"
    elif all(value is True for value in values):
        return stem
    else:
        text = "/".join(dict.fromkeys(map(str, values)))
        text = text.upper() if key == "band" and text in ("eeg", "emg", "eeg/emg") else text
    return text if stem in _UNLABELLED_KEYS else f"{stem} {text}"


def _split_key(key: str) -> tuple[str, str]:
    stem, _, suffix = key.rpartition("_")
    if stem and suffix in _KEY_UNITS:
        return stem.replace("_", " "), _KEY_UNITS[suffix]
    return key.replace("_", " "), ""


def _inside(number: float, row: Measurement) -> bool:
    return (row.low is None or number >= row.low) and (row.high is None or number <= row.high)


def _exponent(number: float) -> int:
    return Decimal(repr(float(number))).adjusted()


def _last_place(number: float, uncertainty: float | None) -> int:
    """Return the power of ten of the last digit to show."""
    if uncertainty and math.isfinite(uncertainty):
        place = _exponent(float(f"{uncertainty:.1e}")) - 1
    else:
        place = 0 if float(number).is_integer() else min(_exponent(number) - 3, 0)
    return max(place, _exponent(number) - _MAX_DIGITS)


def _quantized(number: float, place: int, rounding: str = ROUND_HALF_EVEN) -> Decimal:
    exact = Decimal(repr(float(number)))
    return exact.quantize(Decimal(1).scaleb(place), rounding, Context(prec=2 * _MAX_DIGITS + 2))


def _decimal_text(number: Decimal) -> str:
    if not number:
        return f"{abs(number):f}" if number.adjusted() >= -9 else "0"
    return f"{number:f}" if -7 <= number.adjusted() < 10 else f"{number:e}"
