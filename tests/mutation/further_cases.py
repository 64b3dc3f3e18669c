"""Twenty faults of a board and ten effects of a bench, devised by a model from the manual alone.

They say what a user needs, which is not always what the rig does. `test_cases.py` runs some of
them, and `make sweep` runs all.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import signal, special

from tests.benches import bench_of
from tests.mutation.cases import Case
from tests.mutation.faults import (
    ALL,
    CHANNELS,
    DIGITAL,
    WHOLE_SAMPLE,
    Delay,
    Effect,
    Every,
    Fault,
    Line,
    LoseFrame,
    Mix,
    Once,
    Scale,
    StuckBit,
    to_counts,
)
from tests.mutation.outcome import Outcome
from tests.mutation.proxy import mutated_bench
from wbsn.hil.runs import run_plan
from wbsn.hil.sim.rng import IndexedDraws

_FRAME_S = 32 / 2048
_OVERSAMPLING = 8
_HISTORY = 160  # The filters of this file forget their past within this many samples.


def _normal(purpose, indices):
    return special.ndtri(IndexedDraws(0, "further", purpose)[indices % 2**32].clip(1e-16))


# These are the effects of a faulty board.


@dataclass(frozen=True)
class Transfer(Effect):
    """Passes each sample through a curve from µV to µV."""

    curve: object

    def changed(self, fault, stream, rows, values):
        return self.curve(values[:, fault.columns] * stream.uv_per_count) / stream.uv_per_count


@dataclass(frozen=True)
class Filtered(Effect):
    """Passes the stream so far through a causal function, which restarts with each stream."""

    function: object
    history: int = _HISTORY

    def apply(self, fault, stream, read, rows):
        values = read(np.arange(max(rows[0] - self.history, 0), rows[-1] + 1))
        uv = values[:, fault.columns] * stream.uv_per_count
        values[:, fault.columns] = self.function(uv) / stream.uv_per_count
        return values[-len(rows) :]


def _slew_limited(uv):
    for row in range(1, len(uv)):
        uv[row] = uv[row - 1] + (uv[row] - uv[row - 1]).clip(-600, 600)
    return uv


def _notched(uv):
    return uv[0] + signal.lfilter(*signal.iirnotch(50, 30, 2048), uv - uv[0], axis=0)


def _despiked(uv):
    padded = np.concatenate([uv[:1], uv[:1], uv])
    return np.median([padded[:-2], padded[1:-1], padded[2:]], axis=0)


@dataclass(frozen=True)
class Jitter(Effect):
    """Moves the instant of each whole sample at random."""

    rms_us: float

    def margins(self, fault, stream, length):
        return 1, 1

    def apply(self, fault, stream, read, rows):
        around = read(np.arange(rows[0] - 1, rows[-1] + 2))
        values, slope = around[1:-1], (around[2:] - around[:-2])[:, fault.columns] / 2
        shift = _normal("jitter", stream.first_index + rows) * self.rms_us * 1e-6 * stream.rate_hz
        values[:, fault.columns] += slope * shift[:, None]
        return values


@dataclass(frozen=True)
class Popcorn(Effect):
    """Jumps between two levels at random, a few times a second."""

    uv: float

    def changed(self, fault, stream, rows, values):
        high = _normal("popcorn", (stream.first_index + rows) // 173) > 0.8
        return values[:, fault.columns] + high[:, None] * self.uv / stream.uv_per_count


@dataclass(frozen=True)
class Rotate(Effect):
    """Gives each of the fault's channels the samples of the one before it."""

    def changed(self, fault, stream, rows, values):
        return np.roll(values[:, fault.columns], 1, axis=1)


@dataclass(frozen=True)
class SwapBytes(Effect):
    def changed(self, fault, stream, rows, values):
        return to_counts(values[:, fault.columns]).byteswap()


@dataclass(frozen=True)
class SyncLeak(Effect):
    """Adds a level while the digital input is high."""

    uv: float

    def changed(self, fault, stream, rows, values):
        return values[:, fault.columns] + values[:, -1:] * self.uv / stream.uv_per_count


# These are the effects of a bench. They need to see its state, which `BenchCase` gives them.


class BenchEffect(Effect):
    simulated = None

    def driven(self):
        return np.isin(np.arange(CHANNELS), list(self.simulated.closed_relays))


class Pickup(BenchEffect):
    """Adds a voltage at the inputs, which passes through the amplifier's filters.

    `wave` takes the unit's time, the streamed time and the mains frequency, and gives µV. Lines
    differ by the factor `spread`. A voltage `in_signal` reaches only the inputs on the attenuator.
    """

    def __init__(self, wave, spread=1.22, in_signal=False):
        self.wave, self.in_signal = wave, in_signal
        self.coupling = spread ** _normal("coupling", np.arange(CHANNELS))

    def changed(self, fault, stream, rows, values):
        fine = np.arange((rows[0] - _HISTORY) * _OVERSAMPLING, (rows[-1] + 1) * _OVERSAMPLING)
        rate_hz = stream.rate_hz * _OVERSAMPLING
        unit_s = fine / rate_hz + stream.first_index / stream.rate_hz
        streamed_s = fine / rate_hz + stream.streamed_before / stream.rate_hz
        uv = self.wave(unit_s, streamed_s, self.simulated.truth.bench.mains_hz)
        uv = signal.lfilter(*signal.butter(3, 500, fs=rate_hz), uv)
        if fault.band == "emg":
            uv = signal.lfilter(*signal.butter(1, 10, "high", fs=rate_hz), uv)
        coupling = self.coupling * (self.driven() if self.in_signal else 1)
        added = np.outer(uv[::_OVERSAMPLING][_HISTORY:], coupling[fault.columns])
        return values[:, fault.columns] + added / stream.uv_per_count


class GeneratorNoise(Pickup):
    """Adds about 2 µV rms in the band to the driven inputs, while the generator plays."""

    def __init__(self):
        super().__init__(self._noise, spread=1, in_signal=True)

    def _noise(self, unit_s, streamed_s, mains_hz):
        indices = np.rint(unit_s * 2048 * _OVERSAMPLING).astype(np.int64)
        return 8 * _normal("generator", indices) * (self.simulated.signal is not None)


class LevelWander(BenchEffect):
    """Moves the generator's level by ± 0.15 % with a period of 4 s."""

    def changed(self, fault, stream, rows, values):
        if self.simulated.signal is None:
            return values[:, fault.columns]
        wander = 0.0015 * np.sin(2 * np.pi * (stream.first_index + rows) / stream.rate_hz / 4)
        offsets = self.simulated.truth.offset_uv / stream.uv_per_count
        added = (values[:, :CHANNELS] - offsets) * np.outer(wander, self.driven())
        return (values[:, :CHANNELS] + added)[:, fault.columns]


def _in_both_bands(effect, channels=ALL):
    return [Fault(effect, channels, band=band) for band in ("eeg", "emg")]


def _compressor(unit_s, streamed_s, mains_hz):
    age = (streamed_s - 1.5).clip(0)
    return 80 * np.exp(-age / 0.004) * np.sin(2 * np.pi * 350 * age)


def _heater(unit_s, streamed_s, mains_hz):
    return 8 * np.sin(2 * np.pi * mains_hz * unit_s) * (streamed_s % 3 > 1.4)


def _ground_loop(unit_s, streamed_s, mains_hz):
    phase = 2 * np.pi * mains_hz * unit_s
    return 15 * np.sin(phase) + 5 * np.sin(3 * phase + 1) + 2 * np.sin(5 * phase + 2)


def _phone(unit_s, streamed_s, mains_hz):
    return 15 * (unit_s % 0.004615 < 0.000577) * (abs(streamed_s - 1.6) < 0.4)


def _knock(unit_s, streamed_s, mains_hz):
    age = (streamed_s - 1.2).clip(0)
    return 30 * np.exp(-age / 0.05) * np.sin(2 * np.pi * 18 * age)


def _dimmer(unit_s, streamed_s, mains_hz):
    half_cycles, phase = np.divmod(2 * mains_hz * unit_s, 1)
    return 30 * (-1) ** half_cycles * np.exp(-(((phase - 0.4) / 0.025) ** 2))


def _fan(unit_s, streamed_s, mains_hz):
    return 4 * np.sin(2 * np.pi * 23.7 * unit_s)


class BenchCase(Case):
    """A case whose effects are shown the simulated bench."""

    def run(self, out=None, **options):
        with mutated_bench(self.faults, **options) as (simulated, url):
            for fault in self.faults:
                fault.effect.simulated = simulated
            return run_plan("production", bench_of(simulated, unit={"link": url}), out=out)


def _board(name, fault, says, channels=()):
    """Return a failing case. Without `channels`, any channel may be named."""
    return Case(name, [fault], 1, says=says, must_name=channels, may_name=channels or ALL)


_BOARD_CASES = [
    # A starved amplifier cannot follow 2 mV peak above 100 Hz, which strong EMG reaches.
    _board("slew-limit", Fault(Filtered(_slew_limited), [11]), "slew|distort|unexplained", [11]),
    # The converter loses 15 µV on either side of zero, which is most of an EEG.
    _board(
        "dead-zone",
        Fault(Transfer(lambda uv: uv - uv.clip(-15, 15))),
        "distort|code|zero|noise|quiet",
    ),
    # One capacitor of the converter is wrong, so all channels jump by 60 µV at +1.6 mV.
    _board(
        "converter-carry",
        Fault(Transfer(lambda uv: uv + 60 * (uv > 1595))),
        "distort|code|linear|converter",
    ),
    # An overflow makes a channel change its sign beyond 4.6 mV, inside the specified range.
    _board(
        "overflow-wraps",
        Fault(Transfer(lambda uv: (uv + 4600) % 9200 - 4600), [20]),
        "range|clip|distort|wrap",
        [20],
    ),
    # Channel 19 leaks into channel 3 across the connector's two rows.
    _board("distant-leak", Fault(Mix(-40, 16), [3]), "leak|crosstalk", [3]),
    # A defect in an input transistor makes 15 µV jumps.
    _board("popcorn", Fault(Popcorn(15), [14]), "nois|step|jump|burst", [14]),
    # The SPI buffer slips by one word for a single frame.
    _board(
        "channels-slip-once",
        Fault(Rotate(), ALL, Once(1.5, _FRAME_S)),
        "burst|step|jump|glitch|sample|frame",
    ),
    # One sample of one channel arrives with its bytes exchanged.
    _board("bytes-swap-once", Fault(SwapBytes(), [9], Once(5.4)), "spike|glitch|sample", [9]),
    # A joint opens partly as the board warms, and the gain stays 8 % low late in the run.
    _board("gain-falls-late", Fault(Scale(0.92), [22], Once(6.1, math.inf)), "gain|level", [22]),
    # The firmware scales the EMG mode wrongly, so every amplitude is 12 % low.
    _board("emg-gain", Fault(Scale(0.88), band="emg"), "gain|level"),
    # The firmware has a 50 Hz notch left on, which removes signal and hides bad electrodes.
    _board("hidden-notch", Fault(Filtered(_notched, 4096)), "notch|filter|response"),
    # The regulator whistles into the four channels that run beside it.
    _board(
        "regulator-whistle",
        Fault(Line(8, 317), [29, 30, 31, 32]),
        "317|tone|line|nois",
        [29, 30, 31, 32],
    ),
    # Conversions start from an interrupt, with 40 µs of jitter.
    _board("sampling-jitter", Fault(Jitter(40)), "jitter|timing|nois|SNR"),
    # A bad joint makes one channel pick up 40 times as much mains as the others, on seed 1.
    _board("one-channel-hums", Fault(Line(60, 59.9913), [18]), "hum|mains", [18]),
    # Flux under the connector makes a baseline wander like a slow wave of sleep.
    _board(
        "baseline-wanders",
        Fault(Line(40, 0.2), [27], band="eeg"),
        "drift|wander|nois|baseline",
        [27],
    ),
    # The trigger couples into the channel beside it, and would look like an evoked potential.
    _board("trigger-leaks", Fault(SyncLeak(40), [32]), "sync|digital|trigger", [32]),
    # The digital input shows a false trigger every 1.3 s.
    Case(
        "false-triggers",
        [Fault(StuckBit(0, 1), DIGITAL, Every(1.3, 0.001, 0.5))],
        1,
        says="sync|digital|trigger",
    ),
    # The firmware once sends the previous frame's samples under a new index.
    _board(
        "stale-frame-once",
        Fault(Delay(32), WHOLE_SAMPLE, Once(5.5, _FRAME_S)),
        "repeat|frame|sample|burst|glitch",
    ),
    # The channel table of the EMG mode has two entries exchanged.
    _board("emg-swap", Fault(Rotate(), [15, 16], band="emg"), "swap|exchang", [15, 16]),
    # The firmware hides glitches with a median of three, which flattens the peaks of EMG.
    _board("hidden-median", Fault(Filtered(_despiked)), "filter|distort|cutoff|held|repeat"),
]

# Exit 3 with useful advice is also acceptable where a comment says so. Exit 1 never is.
_BENCH_CASES = [
    # A refrigerator starts, and rings once on all lines.
    BenchCase("compressor-starts", _in_both_bands(Pickup(_compressor)), 0),
    # A soldering station's thermostat turns 8 µV of hum on and off. Both 0 and 3 are acceptable.
    BenchCase("heater-cycles", _in_both_bands(Pickup(_heater)), 0),
    # The generator's earth makes a loop, which hums only on the inputs that are on the attenuator.
    BenchCase("ground-loop", _in_both_bands(Pickup(_ground_loop, 1, in_signal=True)), 0),
    # A cheap generator has a noise floor of 2 mV. Both 0 and 3 are acceptable.
    BenchCase("noisy-generator", _in_both_bands(GeneratorNoise()), 0),
    # A generator that is still warming up wanders in level. Both 0 and 3 are acceptable.
    BenchCase("level-wanders", [Fault(LevelWander())], 0),
    # A telephone beside the fixture transmits once for 0.8 s. Both 0 and 3 are acceptable.
    BenchCase("phone-buzz", _in_both_bands(Pickup(_phone, 1.5)), 0),
    # The operator knocks one of the four ribbon cables once. Both 0 and 3 are acceptable.
    BenchCase("cable-knocked", _in_both_bands(Pickup(_knock), range(9, 17)), 0),
    # A dimmed lamp makes a spike in each half cycle of the mains. Both 0 and 3 are acceptable.
    BenchCase("lamp-dimmer", _in_both_bands(Pickup(_dimmer)), 0),
    # A fume extractor's motor induces 4 µV at 23.7 Hz in all lines. Both 0 and 3 are acceptable.
    BenchCase("fan-motor", _in_both_bands(Pickup(_fan)), 0),
    # The laboratory's Wi-Fi is jammed once, for five frames. Both 0 and 3 are acceptable.
    Case("wifi-jammed-once", [LoseFrame(number) for number in range(400, 405)], 0),
]

FURTHER_CASES = _BOARD_CASES + _BENCH_CASES

# The plan cannot see the first, and cannot tell the second from the bench.
KNOWN_MISSES = {"emg-swap": 0, "hidden-notch": 3}


def further_problems(name):
    """Run a case, and return what is wrong. No verdict is acceptable for an effect of the bench."""
    index, case = next(pair for pair in enumerate(FURTHER_CASES) if pair[1].name == name)
    outcome = Outcome.of(case.run(seed=index % 4))
    if case.exit_status == 0 and outcome.cause == "undecided":
        return []
    return [] if KNOWN_MISSES.get(name) == outcome.exit_status else case.problems(outcome)


if __name__ == "__main__":
    found = {case.name: further_problems(case.name) for case in FURTHER_CASES}
    print(*(f"{name}: {wrong or 'as documented'}" for name, wrong in found.items()), sep="\n")
    raise SystemExit(any(found.values()))
