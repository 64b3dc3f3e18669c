"""The steps of a self-test, which use only what a device can do without instruments."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel
from scipy import special

from wbsn._util.clock import monotonic
from wbsn.errors import RigError
from wbsn.hil.config.bench import ModeName
from wbsn.hil.dut import DeviceCapability, Mode
from wbsn.hil.dut.profile import InternalSignal
from wbsn.hil.instruments import Routing, Unsupported
from wbsn.hil.metrology import Estimate
from wbsn.hil.results.record import Measurement
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.impedance_test import OPEN_OHMS, drive_input, impedance_of, is_open
from wbsn.hil.steps.base import Earlier, ModeStep, Results, Seconds, Step
from wbsn.hil.steps.noise import NoiseStep
from wbsn.hil.steps.uncertainty import bench_term, conditions_of

Floats = NDArray[np.float64]

_FLAT_SHARE = 1 / 2  # of each level of the square wave, which leaves out its edges
_SILENT_OHMS = 100.0  # an input that shows less than this is dead or shorted
_VISIBLE = 5  # times that, which most inputs must show for a silent one to stand out
HOST_CLOCK_PERCENT = 0.05  # the most that NTP slews a clock, and far more than a crystal's error
_RATE_SEGMENTS = 8
_COARSEST_PERCENT = 0.4  # a rate that is less certain than this is not judged
REAL_TIME_PERCENT = 11.0  # beyond any clock error that a simulator can be given


def _inputs_are_shorted(rig: Rig, stated: bool) -> bool:
    return stated or rig.resources.fixture is not None or rig.user_confirms_short()


class _ShortNotes(BaseModel):
    internal_short: bool


class ShortedNoiseStep(NoiseStep):
    """Measures noise and offset, with the inputs shorted inside the chip or else by the user."""

    seconds: Seconds = 4.0
    spectra: bool = False
    internal_short: bool | None = None  # type: ignore[assignment]  # None: if the chip has one
    inputs_shorted: bool = False  # true: do not ask

    def begin(self, rig: Rig) -> None:
        """Ask the user now, so that the rest of the run can be unattended."""
        self._shorts_itself(rig)

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        notes = _ShortNotes(internal_short=self._shorts_itself(rig))
        step = self.model_copy(update=notes.model_dump())
        return (capture.noted(notes) for capture in NoiseStep.acquire(step, rig))

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        step = self.model_copy(update=captures[0].read_notes(_ShortNotes).model_dump())
        return NoiseStep.analyse(step, captures, earlier)

    def _shorts_itself(self, rig: Rig) -> bool:
        automatic = self.internal_short is None
        if self.internal_short or (automatic and rig.dut.has(DeviceCapability.INTERNAL_INPUTS)):
            return True
        if not _inputs_are_shorted(rig, self.inputs_shorted):
            why = "the device cannot" if automatic else "the plan does not let the device"
            raise Unsupported(
                f"{why} short its own inputs. Connect them all to the reference and ground, and "
                "give --inputs-shorted"
            )
        return False


class InternalSignalStep(ModeStep):
    """Measures each channel's gain, and its match to the others, on the chip's square wave."""

    measures = ("test_signal_error", "test_signal_match")
    monitored = False

    seconds: Seconds = 3.1

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        driver = rig.dut.require(DeviceCapability.INTERNAL_INPUTS)
        if (signal := rig.dut.profile.test_signal) is None:
            raise Unsupported("the profile has no [test_signal]")
        mode, edge_s = rig.configure(self.band), (1 - _FLAT_SHARE) / 4 / signal.frequency_hz
        if mode.ringing_s > edge_s or mode.low_hz > signal.frequency_hz / 1000:
            raise Unsupported("this mode's filters leave no flat part in the test signal")
        driver.select_input("test")
        try:
            periods = max(round(self.seconds * signal.frequency_hz), 2)
            capture = rig.capture(periods / signal.frequency_hz)
        finally:
            driver.select_input("normal")
        yield capture.noted(signal)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        (capture,) = captures
        signal = InternalSignal.model_validate(capture.notes)
        labels, microvolts = capture.labels, capture.microvolts
        conditions = conditions_of(capture)
        tolerance = [bench_term("level of the test signal", signal.tolerance_percent)]
        size = signal.channels_per_source or len(labels)
        for first in range(0, len(labels), size):
            group = slice(first, first + size)
            levels_uv = _square_wave_pp(microvolts[:, group], capture.setup, signal.frequency_hz)
            typical_uv = float(np.median([each.value for each in levels_uv]))
            for label, level_uv in zip(labels[group], levels_uv, strict=True):
                error = _percent_from(level_uv, signal.vpp * 1e6)
                yield Measurement.from_estimate(
                    "test_signal_error", label, error, "%", conditions, tolerance
                )
                if typical_uv > signal.vpp * 1e6 / 10:  # or most are dead, and nothing can match
                    match = _percent_from(level_uv, typical_uv)
                    yield Measurement.from_estimate(
                        "test_signal_match", label, match, "%", conditions
                    )


def _square_wave_pp(microvolts: Floats, mode: Mode, frequency_hz: float) -> list[Estimate]:
    """Return the height of a square wave that the columns share. An inverted one is negative."""
    received = np.flatnonzero(np.isfinite(microvolts).all(axis=1))
    values, turns = microvolts[received], received * frequency_hz / mode.rate_hz
    carrier = np.exp(2j * np.pi * turns)
    phasors = carrier.conj() @ (values - values.mean(axis=0))
    # Each channel has one vote on the phase, so that a faulty one cannot set it.
    phase = np.angle(np.exp(1j * np.angle(phasors)).sum())
    wave = (carrier * np.exp(1j * phase)).real
    flat = np.abs(wave) > math.cos(math.pi / 2 * _FLAT_SHARE)
    basis = np.column_stack([np.sign(wave) / 2, np.ones_like(turns), turns])[flat]
    fitted = np.linalg.lstsq(basis, values[flat])[0]
    # The filters correlate neighbouring samples, so fewer of them count.
    independent = len(basis) * min(2 * mode.high_hz / mode.rate_hz, 1)
    errors = 2 * (values[flat] - basis @ fitted).std(axis=0) / math.sqrt(independent)
    return [Estimate(float(pp), 2 * float(e)) for pp, e in zip(fitted[0], errors, strict=True)]


def _percent_from(estimate: Estimate, due: float) -> Estimate:
    return Estimate(100 * (estimate.value / due - 1), 100 * estimate.uncertainty / due)


class _LoadNotes(BaseModel):
    equal_loads: bool
    floor_ohms: float = _SILENT_OHMS
    metered_ohms: list[float | None] = []  # if the device measured them itself


class ImpedanceCurrentStep(ModeStep):
    """Drives the chip's impedance test current into each input in turn.

    The voltage depends on what the input is connected to. It shows a dead channel unless the
    inputs are shorted with bare wire, and a wrong gain if they all have the same resistor.
    """

    measures = ("electrode_impedance", "test_current_missing", "test_current_match")
    monitored = False

    band: ModeName = "emg"
    seconds: Seconds = 0.25  # for each input
    inputs_shorted: bool = False  # true: do not ask

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        if rig.dut.has(DeviceCapability.IMPEDANCE_METER):
            yield self._metered(rig)
            return
        rig.dut.require(DeviceCapability.IMPEDANCE_SOURCE)
        notes = _LoadNotes(equal_loads=_inputs_are_shorted(rig, self.inputs_shorted))
        for number in range(1, rig.configure(self.band).channels + 1):
            yield drive_input(rig, number, self.seconds).noted(notes)

    def _metered(self, rig: Rig) -> Capture:
        """Use the device's own test. It cannot resolve a fixture's lines, but can its 10 MΩ."""
        mode, fixture = rig.configure(self.band), rig.bench.fixture
        rig.quiet()
        if fixture and fixture.series_ohms and fixture.kind != "manual":
            rig.rest_on(Routing(series=True))
        labelled = rig.capture(1 / mode.high_hz)  # it also waits for the relays
        found = rig.dut.require(DeviceCapability.IMPEDANCE_METER).measure_impedances()
        rig.quiet()
        notes = _LoadNotes(
            equal_loads=_inputs_are_shorted(rig, self.inputs_shorted),
            floor_ohms=found.floor_ohms,
            metered_ohms=[ohms if math.isfinite(ohms) else None for ohms in found.ohms],
        )
        return labelled.noted(notes)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        labels, conditions = captures[0].labels, conditions_of(captures[0])
        notes = captures[0].read_notes(_LoadNotes)
        loads = [_metered_ohms(ohms, notes.floor_ohms) for ohms in notes.metered_ohms]
        loads = loads or [_load_ohms(capture, column) for column, capture in enumerate(captures)]
        shown = [0.0 if each.bound == "upper" else each.value for each in loads]
        typical = float(np.median(shown))
        equal = notes.equal_loads and sum(each.is_value for each in loads) > len(loads) / 2
        for label, load, ohms in zip(labels, loads, shown, strict=True):
            kilohms = load.scaled(1e-3)
            yield Measurement.from_estimate(
                "electrode_impedance", label, kilohms, "kohm", conditions
            )
            missing = Estimate(float(ohms < notes.floor_ohms), 0.0)
            row = Measurement.from_estimate(
                "test_current_missing", label, missing, "count", conditions, own=None
            )
            if typical < _VISIBLE * notes.floor_ohms:
                yield row.skipped(
                    "most inputs show no voltage, so they are shorted, or their amplifiers are dead"
                )
                continue
            yield row
            if equal and not missing.value:
                match = _percent_from(load if load.is_value else Estimate(ohms, 0.0), typical)
                yield Measurement.from_estimate("test_current_match", label, match, "%", conditions)


def _metered_ohms(ohms: float | None, floor_ohms: float) -> Estimate:
    """Return a reading of the device's own, whose noise is a small part of its floor."""
    if ohms is None or ohms < floor_ohms:
        return Estimate(floor_ohms, bound="upper")
    return Estimate(ohms, math.hypot(floor_ohms / 10, ohms / 100))


def _load_ohms(capture: Capture, column: int) -> Estimate:
    """Return the impedance that the driven channel shows. An open input clips."""
    microvolts = capture.microvolts[:, column]
    if not np.nanmax(microvolts) > np.nanmin(microvolts):  # stuck, perhaps on a rail
        return Estimate(0.0, bound="upper")
    if is_open(impedance := impedance_of(capture)):
        return Estimate(OPEN_OHMS, bound="lower")
    return impedance.ohms if math.isfinite(impedance.ohms.value) else Estimate(0.0, bound="upper")


class _PatternNotes(BaseModel):
    wrong: int
    compared: int


class PatternStep(Step):
    """Compares the device's digital test pattern with what arrives, bit for bit."""

    measures = ("pattern_errors",)

    seconds: Seconds = 0.5

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        driver = rig.dut.require(DeviceCapability.TEST_PATTERN)
        mode = rig.mode
        try:
            received, due = driver.capture_pattern(math.ceil(self.seconds * mode.rate_hz))
        finally:
            rig.configure(mode.name)
        yield Capture().noted(_PatternNotes(wrong=int(np.sum(received != due)), compared=due.size))

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        notes = captures[0].read_notes(_PatternNotes)
        row = Measurement(name="pattern_errors", value=notes.wrong, unit="count", uncertainty=0)
        yield row if notes.compared else row.skipped("no sample of the pattern arrived")


class _RateNotes(BaseModel):
    samples: list[int]
    seconds: list[float]  # when that many samples had arrived, or how long their capture took
    one_stream: bool
    simulated: bool


class SampleRateStep(Step):
    """Measures the sample rate against the host's clock."""

    measures = ("rate_error",)

    seconds: Seconds = 5.0

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        dut, mode = rig.dut, rig.configure(rig.mode.name)
        if one_stream := dut.has(DeviceCapability.ARRIVAL_TIMES):
            blocks = dut.require(DeviceCapability.ARRIVAL_TIMES).time_stream(self.seconds).blocks
            points = [(first + count, arrival_s) for first, count, arrival_s in blocks]
        else:
            # The difference between a long capture and short ones is free of their overhead.
            short = [math.ceil(0.02 * self.seconds * n * mode.rate_hz) for n in range(1, 4)]
            points = []
            for samples in [*short, math.ceil(self.seconds * mode.rate_hz), *short]:
                began_s = monotonic()
                dut.capture(samples)
                points.append((samples, monotonic() - began_s))
        notes = _RateNotes(
            samples=[samples for samples, _ in points],
            seconds=[seconds for _, seconds in points],
            one_stream=one_stream,
            simulated=rig.resources.simulated,
        )
        yield Capture(front_end=mode).noted(notes)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        notes = captures[0].read_notes(_RateNotes)
        nominal_s = np.array(notes.samples) / captures[0].setup.rate_hz
        host_s = np.array(notes.seconds)
        if notes.one_stream:
            nominal_s, host_s = _least_delayed_arrivals(nominal_s, host_s)
        error = _rate_error_percent(nominal_s, host_s)
        host = [bench_term("host's clock", HOST_CLOCK_PERCENT)]
        row = Measurement.from_estimate(
            "rate_error", None, error, "%", {"real_time": True}, host, own="jitter of the arrivals"
        )
        # A simulator's delays are those of the host, so they are no fault of the device.
        gross = abs(error.value) > REAL_TIME_PERCENT
        if notes.simulated and gross:
            row = Measurement(name=row.name, value=None, unit="%", conditions=row.conditions)
            yield row.skipped("the simulator does not run in real time; `wbsn sim --speed 1` does")
        elif error.uncertainty < _COARSEST_PERCENT or (
            abs(error.value) > 5 * error.uncertainty and not notes.simulated
        ):
            yield row
        else:
            yield row.skipped("the samples arrive too unevenly; increase seconds for this step")


def _least_delayed_arrivals(nominal_s: Floats, host_s: Floats) -> tuple[Floats, Floats]:
    """Return the least delayed arrival in each segment, since a delay can only add time."""
    if len(host_s) <= _RATE_SEGMENTS:
        return nominal_s, host_s
    segments, slope = np.array_split(np.arange(len(host_s)), _RATE_SEGMENTS), 1.0
    for _ in range(3):
        late_s = host_s - slope * nominal_s
        best = [rows[np.argmin(late_s[rows])] for rows in segments]
        slope = np.polyfit(nominal_s[best], host_s[best], 1)[0]
    return nominal_s[best], host_s[best]


def _rate_error_percent(nominal_s: Floats, host_s: Floats) -> Estimate:
    """Return the rate's error from a straight line, with Student's factor for its few points."""
    if len(host_s) < 4:
        return Estimate.missing("too_few")
    (slope, _), covariance = np.polyfit(nominal_s, host_s - host_s[0], 1, cov=True)
    if not slope > 0:
        return Estimate(math.inf, math.inf)
    error = special.stdtrit(len(host_s) - 2, 0.977) * math.sqrt(covariance[0, 0])
    return Estimate(float(100 * (1 / slope - 1)), float(100 * error / slope**2))


class CoverageStep(Step):
    """Says what the self-test could not see, and withholds a pass if no amplifier was tested."""

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        yield Capture()

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        if not _judged(earlier) & {"noise_rms", "test_signal_error", "test_current_missing"}:
            raise RigError(
                "nothing in the analog path was judged. Short the inputs and give "
                "--inputs-shorted, with a profile that has a limit on noise_rms"
            )
        return iter(())

    def not_tested(self, earlier: Earlier) -> Iterator[str]:
        judged = _judged(earlier)
        if "test_signal_error" in judged:
            yield (
                "The connector and the board's input parts, which the chip's own short and test "
                "signal bypass. An open or shorted input passes."
            )
            yield "The voltage reference, from which the test signal is made, and so the true gain."
        elif "test_current_match" in judged:
            yield "The true gain. The channels were only compared with each other, and coarsely."
        elif "test_current_missing" in judged:
            yield "Gain, and whether an input is open. Each channel was only seen to respond."
        else:
            yield "Gain, and whether a channel responds to a signal at all."
        if "noise_rms" not in judged:
            yield "Noise and offset."
        yield (
            "Bandwidth, distortion, common-mode rejection, crosstalk and input impedance, which "
            "need a generator."
        )
        if "rate_error" not in judged:
            yield "The sample rate."
        if "data_loss_proven" not in judged:
            yield "The rate at which the link loses data."


def _judged(earlier: Earlier) -> set[str]:
    return {row.name for row in earlier.measurements if row.verdict not in (None, "skipped")}
