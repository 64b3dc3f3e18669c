"""Motion artifacts: their size in a recording, and circuit models of their three causes.

The models' arguments broadcast, so an array of input impedances gives a curve.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from wbsn.errors import InputError
from wbsn.hil.validation import movement
from wbsn.hil.validation.coherence import coherence
from wbsn.hil.validation.epochs import cut_epochs, sliding_windows
from wbsn.hil.validation.output import Result, line_figure, measurement, scalp_map
from wbsn.hil.validation.signals import Floats, Signals, Span, within
from wbsn.hil.validation.significance import SurrogateTest, sign_flip_test

_GAIT_HZ = (0.5, 10.0)
_STEP_BLOCKS = 16  # the stretches of a walk whose signs the surrogate test flips


def motion_artifacts(
    eeg: Signals,
    acceleration: Signals | None = None,
    heel_strikes_s: ArrayLike | None = None,
    *,
    band_hz: Span = (0.1, 100.0),
    epoch_s: float = 1.0,
    share: float = 0.2,
) -> Iterator[Result]:
    """Yield the RMS and kurtosis and, given acceleration and heel strikes, the step artifact.

    Pass the channels as recorded: this function filters them and takes the average reference. No
    epoch is rejected for its amplitude, because the artifacts are what is being measured.
    """
    if len(eeg.labels) < 2:
        raise InputError("measuring motion artifacts needs at least two EEG channels")
    if (acceleration is None) != (heel_strikes_s is None):
        raise InputError("give both the acceleration and the heel strikes, or neither")
    eeg = eeg.filtered(*band_hz)
    eeg = replace(eeg, values=eeg.values - eeg.values.mean(axis=0))
    windows = sliding_windows(eeg, epoch_s, epoch_s / 2)
    windows.counts.require()
    each = np.concatenate([*map(_rms_and_kurtosis, windows.batches(eeg.values))], axis=2)
    rms, kurtosis = np.median(each, axis=2)
    flags = windows.counts.flags
    yield measurement("motion_rms", np.median(rms), "uV", flags=flags)
    yield measurement("kurtosis", np.median(kurtosis), "", flags=flags)
    yield measurement(
        "kurtosis_variation", 100 * kurtosis.std(ddof=1) / kurtosis.mean(), "%", flags=flags
    )
    yield from scalp_map("Median RMS", "uV", eeg, rms)
    yield from windows.counts.rows("motion")
    if acceleration is not None and heel_strikes_s is not None:
        yield from _heel_strike_artifact(
            eeg, acceleration, np.asarray(heel_strikes_s, float), share
        )


def _rms_and_kurtosis(epochs: Floats) -> Floats:
    """Return the RMS and kurtosis along the last axis. Gaussian noise has a kurtosis of 3."""
    squares = (epochs - epochs.mean(axis=-1, keepdims=True)) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        kurtosis = (squares**2).mean(axis=-1) / squares.mean(axis=-1) ** 2
    return np.array([np.sqrt((epochs**2).mean(axis=-1)), kurtosis])


def _heel_strike_artifact(
    eeg: Signals, acceleration: Signals, strikes_s: Floats, share: float
) -> Iterator[Result]:
    if len(strikes_s) < 3:
        raise InputError(f"there are {len(strikes_s)} heel strikes, and at least three are needed")
    found = coherence(eeg, movement.norm(acceleration), epoch_s=2.0, overlap_s=1.0)
    strength = found.squared[:, within(found.frequencies_hz, _GAIT_HZ)].max(axis=1)
    worst = np.argsort(-strength)[: math.ceil(share * len(eeg.labels))]
    step_s = float(np.median(np.diff(strikes_s)))
    epochs = cut_epochs(eeg, strikes_s, (-0.2 * step_s, 0.8 * step_s), reject_uv=None)
    averages = epochs.values[:, worst].mean(axis=0)
    test, floors_uv = _step_test(epochs.values, len(worst))
    flags = epochs.counts.flags + test.flags
    # Measure each channel separately. Under an average reference they would partly cancel.
    yield measurement("heel_strike_pp", np.ptp(averages, axis=1).mean(), "uV", flags=flags)
    yield measurement("heel_strike_floor", floors_uv[worst].mean(), "uV")
    yield test.row("heel_strike_pp")
    named = {eeg.labels[row]: average for row, average in zip(worst, averages, strict=True)}
    title = "Heel-strike average of the channels most coherent with the acceleration"
    yield line_figure(title, ("time (ms)", "µV"), epochs.times_s * 1e3, named)
    yield from epochs.counts.rows("heel_strikes")


def _step_test(steps: Floats, channels: int) -> tuple[SurrogateTest, Floats]:
    """Test the channels whose average stands out most, and return each channel's floor.

    The floor is the peak-to-peak value that the EEG alone leaves in an average of this many steps.
    Neighbouring steps share slow drift, so they are flipped together.
    """
    blocks = np.array_split(steps / len(steps), min(_STEP_BLOCKS, len(steps)))
    parts = np.array([block.sum(axis=0) for block in blocks])
    parts -= parts.mean(axis=2, keepdims=True)
    spreads = np.maximum(np.sqrt(np.mean(parts**2, axis=(0, 2))), 1e-300)

    def largest(averages: Floats) -> Floats:
        return np.asarray(np.sort(np.ptp(averages, axis=1) / spreads)[:, -channels:].mean(axis=1))

    # Taking the average out of each block leaves only what is not locked to the steps.
    shares = np.array([len(block) / len(steps) for block in blocks])
    residuals = parts - np.multiply.outer(shares, parts.sum(axis=0))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_STEP_BLOCKS, len(parts)))
    floors = np.ptp(np.tensordot(signs, residuals, 1), axis=2).mean(axis=0)
    test = sign_flip_test(np.ascontiguousarray(parts.swapaxes(1, 2)), largest)
    return test, floors * math.sqrt(len(parts) / (len(parts) - 1))


def electrode_ohms(frequency_hz: ArrayLike, ohms: ArrayLike = 40e3, nf: ArrayLike = 40.0) -> Floats:
    """Return an electrode's impedance magnitude, for a resistor in parallel with a capacitor."""
    hz, resistance, capacitance = _non_negative(frequency_hz=frequency_hz, ohms=ohms, nf=nf)
    return _scalar_or_array(resistance / np.hypot(1, 2e-9 * np.pi * hz * resistance * capacitance))


def electrode_artifact_uv(
    shared_mv: ArrayLike = 100.0,
    mismatch_ohms: ArrayLike = 8e3,
    input_ohms: ArrayLike = 80e6,
    *,
    own_uv: ArrayLike = 0.0,
) -> Floats:
    """Return the artifact from electrodes that move on the skin: V × ΔZ / Ri for a shared voltage.

    `own_uv` is a voltage at one electrode, which passes unattenuated. At the reference electrode,
    it appears in every channel.
    """
    shared, mismatch, own = _non_negative(
        shared_mv=shared_mv, mismatch_ohms=mismatch_ohms, own_uv=own_uv
    )
    return _scalar_or_array(own + 1e3 * shared * mismatch / _positive("input_ohms", input_ohms))


def cable_artifact_uv(
    charge_pc: ArrayLike,
    capacitance_pf: ArrayLike,
    change_pf: ArrayLike,
    *,
    frequency_hz: ArrayLike = 10.0,
    load_ohms: ArrayLike | None = None,
) -> Floats:
    """Return the artifact when the capacitance between two charged wires falls by `change_pf`.

    The voltage rises from Q / C to Q / (C − ΔC). A load across the wires, such as the two
    electrodes in series, lets the charge leak away, so only the faster movements get through.
    """
    charge, change, hz = _non_negative(
        charge_pc=charge_pc, change_pf=change_pf, frequency_hz=frequency_hz
    )
    before = _positive("capacitance_pf", capacitance_pf)
    after = _positive("capacitance_pf minus change_pf", before - change)
    open_uv = 1e6 * charge * (1 / after - 1 / before)
    if load_ohms is None:
        return _scalar_or_array(open_uv)
    return open_uv * _high_pass_gain(hz, _positive("load_ohms", load_ohms), before)


def common_mode_v(
    *,
    mains_v: ArrayLike = 110.0,
    coupling_pf: ArrayLike = 10.0,
    input_ohms: ArrayLike = 80e6,
    channels: ArrayLike = 32,
    mains_hz: ArrayLike = 50.0,
) -> Floats:
    """Return the common-mode voltage that the mains couple onto the body.

    The load is the amplifier's inputs in parallel.
    """
    volts, coupling, hz = _non_negative(mains_v=mains_v, coupling_pf=coupling_pf, mains_hz=mains_hz)
    parallel_ohms = _positive("input_ohms", input_ohms) / _positive("channels", channels)
    return volts * _high_pass_gain(hz, parallel_ohms, coupling)


def mains_artifact_uv(
    mismatch_ohms: ArrayLike = 3e3,
    input_ohms: ArrayLike = 80e6,
    cmrr_db: ArrayLike = 100.0,
    *,
    mains_v: ArrayLike = 110.0,
    coupling_pf: ArrayLike = 10.0,
    channels: ArrayLike = 32,
    mains_hz: ArrayLike = 50.0,
) -> Floats:
    """Return the mains common mode that is converted to a differential voltage.

    This is Vc (ΔR / Ri + 1 / CMRR), where movement changes ΔR.
    """
    common = common_mode_v(
        mains_v=mains_v,
        coupling_pf=coupling_pf,
        input_ohms=input_ohms,
        channels=channels,
        mains_hz=mains_hz,
    )
    mismatch, rejection, ohms = _non_negative(
        mismatch_ohms=mismatch_ohms, cmrr_db=cmrr_db, input_ohms=input_ohms
    )
    return _scalar_or_array(1e6 * common * (mismatch / ohms + 10 ** (-rejection / 20)))


def _high_pass_gain(hz: Floats, ohms: Floats, pf: Floats) -> Floats:
    x = 2e-12 * np.pi * hz * ohms * pf
    return _scalar_or_array(x / np.hypot(1, x))


def _scalar_or_array(values: Floats) -> Floats:
    """Return a scalar unless one of the model's arguments was an array."""
    return np.asarray(values)[()]


def _non_negative(**named: ArrayLike) -> list[Floats]:
    arrays = {name: np.asarray(value, float) for name, value in named.items()}
    for name, array in arrays.items():
        if not (array >= 0).all():
            raise InputError(f"{name} must be zero or more, not {named[name]!r}")
    return list(arrays.values())


def _positive(name: str, value: ArrayLike) -> Floats:
    array = np.asarray(value, float)
    if not (np.isfinite(array) & (array > 0)).all():
        raise InputError(f"{name} must be above zero, not {array}")
    return array
