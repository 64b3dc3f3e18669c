"""The reader for arrays in MATLAB files. It uses scipy, and each array is a stream."""

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat, whosmat

from wbsn.host.formats import mne_files
from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.samples import drop_empty_rows, infer_kind
from wbsn.host.formats.timing import Timing, separate_axes, with_time_axis
from wbsn.host.formats.units import SECONDS_PER_UNIT, is_time_label, split_unit
from wbsn.host.recording import Channel, Recording

_RATE = re.compile(r"fs|sr|srate|sfreq|fsample|rate|sampl(e|ing)_?(rate|freq(uency)?)", re.I)
_INTERVAL = re.compile(r"dt|tinterval|sampl(e|ing)_?(interval|period)", re.I)
_FEWEST_SAMPLES = 16  # Beside a longer array, a shorter one holds settings.


def read(source: InputFile) -> list[Recording]:
    source.check_bytes()
    try:
        with warnings.catch_warnings(action="ignore"):
            names = {name for name, _, _ in whosmat(source.path)}
            is_eeglab = "EEG" in names or {"nbchan", "pnts", "srate", "data"} <= names
            eeglab = is_eeglab and source.path.suffix.casefold() == ".set"
            variables = {} if eeglab else loadmat(source.path, simplify_cells=True)
    except MemoryError:
        raise
    except Exception as error:  # scipy raises whatever its parsing runs into
        raise source.unreadable("a MATLAB", "scipy", error) from error
    if eeglab:
        return mne_files.read(source, "EEGLAB")
    arrays = dict(_arrays(variables))
    longest = max(map(len, arrays.values()), default=0)
    series = {n: a for n, a in arrays.items() if len(a) >= max(min(longest, _FEWEST_SAMPLES), 2)}
    times = {n: a for n, a in series.items() if a.shape[1] == 1 and is_time_label(_label(n)[0])}
    if not series.keys() - times.keys():
        raise source.error("is a MATLAB file with no array of real samples by channels")
    rate_hz = _stated_rate_hz(source, arrays)
    signals = {name: array for name, array in series.items() if name not in times}
    lengths = {len(vector) for vector in times.values()}
    timed = {name: array for name, array in signals.items() if len(array) in lengths}
    if timed and len(timed) < len(signals):
        others = ", ".join(name for name in signals if name not in timed)
        source.notes.append(
            f"arrays whose length differs from the time vector were left out: {others}"
        )
    chosen = (timed or signals).items()
    return [_stream(source, name, array, times, rate_hz) for name, array in chosen]


def _arrays(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the real arrays, also those in structures, with their longer dimension first."""
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _arrays(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | int | float) and not name.startswith("__"):
            array = np.atleast_2d(value)
            if array.dtype.kind in "biuf" and array.ndim == 2 and array.size:
                yield prefix + name, array.T if array.shape[0] < array.shape[1] else array


def _label(name: str) -> tuple[str, str]:
    return split_unit(name.rpartition(".")[2])


def _stated_rate_hz(source: InputFile, arrays: Mapping[str, NDArray[Any]]) -> float | None:
    """Return the rate that the file's scalars give, if they agree."""
    rates_hz = set()
    for name, array in arrays.items():
        word = name.rpartition(".")[2].casefold().removesuffix("_hz")
        if array.size == 1 and (value := float(array.item())) > 0:
            rates_hz |= {value} if _RATE.fullmatch(word) else set()
            rates_hz |= {float(f"{1 / value:.7g}")} if _INTERVAL.fullmatch(word) else set()
    return source.stated_rate_hz(rates_hz.pop()) if len(rates_hz) == 1 else None


def _stream(
    source: InputFile,
    name: str,
    array: NDArray[Any],
    times: Mapping[str, NDArray[Any]],
    rate_hz: float | None,
) -> Recording:
    source.check_size(*array.shape)
    label, unit = _label(name)
    channels = (Channel(label if array.shape[1] == 1 else "", unit),) * array.shape[1]
    timing = Timing(rate_hz=rate_hz)
    own = (n for n, vector in times.items() if len(vector) == len(array))
    if vector := max(
        own, key=lambda n: n.rpartition(".")[0] == name.rpartition(".")[0], default=""
    ):
        timing.times = times[vector][:, 0].astype(np.float64)
        timing.seconds_per_unit = SECONDS_PER_UNIT.get(_label(vector)[1])
    channels, array = separate_axes(source, channels, array, timing)
    channels = tuple(map(infer_kind, channels, array.T))
    recording = Recording(name, channels, array, None, details={"format": "MATLAB"})
    return drop_empty_rows(with_time_axis(source, recording, timing))
