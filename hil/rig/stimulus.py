"""The stimulus path: generator, attenuator, fixture and meter. It enforces the voltage limit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeVar

import numpy as np

from wbsn.hil.config.bench import RELAY_SETTLING_S, AttenuatorEntry, Bench, GeneratorEntry
from wbsn.hil.instruments.interfaces import (
    ALL_INPUTS,
    Arbitrary,
    Fixture,
    Generator,
    GeneratorSpec,
    Meter,
    Pulses,
    Reading,
    Routing,
    Sine,
    TwoTone,
    Unsupported,
    Waveform,
)
from wbsn.hil.rig.captures import Stimulus
from wbsn.hil.rig.level import COUPLING, LIMIT_TO_EXPANDED, GeneratorLevel, Point

ALL_DRIVEN = Routing(driven=ALL_INPUTS)
ON_REFERENCE = Routing()
METER_LOWEST_HZ = 10.0  # below this its filter takes over

T = TypeVar("T")
_KINDS: dict[type, Literal["sine", "two_tone", "arbitrary", "pulses"]] = {
    Sine: "sine",
    TwoTone: "two_tone",
    Arbitrary: "arbitrary",
    Pulses: "pulses",
}
_MOST_LINES = 32


class StimulusPath:
    """Plays waveforms on the inputs.

    A level is the voltage at the inputs. Only `set_vpp` is the generator's setting.
    """

    def __init__(
        self,
        bench: Bench,
        generator: Generator | None,
        fixture: Fixture | None,
        meter: Meter | None,
        calibrated: Sequence[Point] = (),
    ) -> None:
        self._bench, self._generator, self._fixture, self._meter = bench, generator, fixture, meter
        self._settling_s = 0.0
        self._playing: Waveform | None = None  # as set
        self._prepared: tuple[Waveform, Routing, Waveform] | None = None  # the last is as set
        self._known_off = False
        self._routing: Routing | None = None
        self.sound_card = bool(generator and generator.spec.has_volume_control)
        self._generator_level = None
        if generator and bench.generator:
            self._generator_level = GeneratorLevel(
                generator.spec, bench.generator, calibrated, has_meter=bool(meter)
            )

    @property
    def level(self) -> GeneratorLevel:
        return _present(self._generator_level)

    @property
    def needs_level(self) -> bool:
        """Whether the generator is a sound card whose volume is still unknown."""
        return self.sound_card and self.level.needs_scale

    @property
    def level_known(self) -> bool:
        """Whether the level is known independently of the gain of the device under test."""
        return not self.sound_card or self.level.is_known

    def adopt_level(self, share: float, observer: str) -> None:
        """Turn a sound card off, and scale it, given that its sine had `share` of its level."""
        assert isinstance(self._playing, Sine)
        frequency_hz = self._playing.frequency_hz
        self.off()
        self.level.set_scale(share, frequency_hz, observer)

    def require_unbroken(self) -> None:
        if self._playing:
            self._device.require_unbroken()

    @property
    def playing(self) -> bool:
        return self._playing is not None

    @property
    def spec(self) -> GeneratorSpec:
        return self.level.spec

    def set_vpp(self, input_vpp: float, routing: Routing) -> float:
        """Return the generator's setting that puts this on the inputs."""
        return input_vpp * self._ratio(routing) / (self._loading * self.level.scale)

    def input_vpp(self, set_vpp: float, routing: Routing) -> float:
        return set_vpp * self._loading * self.level.scale / self._ratio(routing)

    def nearest_vpp(self, input_vpp: float) -> float:
        """Return the nearest level that the generator reaches and the bench's limit allows."""
        lowest_vpp = self.input_vpp(self.spec.min_vpp, ALL_DRIVEN) * 1.001  # clear of rounding
        return min(max(input_vpp, lowest_vpp), self._bench.max_input_vpp)

    def check(self, waveform: Waveform, routing: Routing) -> None:
        """Raise Unsupported unless this can be played. Sends nothing."""
        limit_vpp = self._bench.max_input_vpp
        if not waveform.vpp <= limit_vpp:
            raise Unsupported(
                f"{waveform.vpp * 1e3:g} mVpp at the inputs is over the bench's limit "
                f"of {limit_vpp * 1e3:g} mVpp (max_input_vpp)"
            )
        if self.sound_card and self._entry.full_scale_vpp / self._ratio(routing) > limit_vpp:
            raise Unsupported(
                "through this tap, a sound card at full volume could exceed the bench's limit "
                f"of {limit_vpp * 1e3:g} mVpp (max_input_vpp)"
            )
        self._device.check(replace(waveform, vpp=self.set_vpp(waveform.vpp, routing)))
        self.check_routing(routing)

    def check_routing(self, routing: Routing) -> None:
        if self._fixture:
            self._fixture.check(routing)
        elif routing != ALL_DRIVEN:
            raise Unsupported("the bench has no [fixture] to switch the inputs with")

    def prepare(self, waveform: Waveform, routing: Routing) -> None:
        """Turn the generator off, and load the waveform that `play` is about to be given."""
        self.check(waveform, routing)
        wanted = replace(waveform, vpp=self.set_vpp(waveform.vpp, routing))
        self._note_stopped()
        self._known_off = False
        self._device.prepare(wanted)
        self._known_off, self._prepared = True, (waveform, routing, wanted)

    def play(self, waveform: Waveform, routing: Routing) -> None:
        if self._prepared and self._prepared[:2] == (waveform, routing):
            wanted = self._prepared[2]
        else:
            self.check(waveform, routing)
            wanted = replace(waveform, vpp=self.set_vpp(waveform.vpp, routing))
        self.route(routing)
        if wanted != self._playing:
            self._playing, self._prepared, self._known_off = None, None, False
            self._device.play(wanted)
            self._playing = wanted
            self._unsettle(self._entry.settling_s)

    def route(self, routing: Routing) -> None:
        if self._routing is None or routing.common != self._routing.common:
            self.off()  # a level meant for one tap must never reach the inputs through the other
        if self._fixture and routing != self._routing:
            self._routing = None
            self._fixture.route(routing)
            if self._bench.fixture:
                self._unsettle(self._bench.fixture.settling_s - RELAY_SETTLING_S)
        self._routing = routing

    def off(self) -> None:
        """Return once the generator's output is known to be off."""
        if self._generator and not self._known_off:
            self._generator.off()
            self._known_off = True
        if self._playing:
            self._note_stopped()

    def begin_off(self) -> None:
        """Tell the generator to stop without waiting. `off` or `prepare` confirms it."""
        if self._playing:
            self._device.begin_off()
            self._note_stopped()

    def _note_stopped(self) -> None:
        if self._playing:
            self._unsettle(self._entry.settling_s)
        self._playing = self._prepared = None

    def take_settling_s(self) -> float:
        """Return how long the commands since the last call still need to take effect."""
        settling_s, self._settling_s = self._settling_s, 0.0
        return settling_s

    def forget_state(self) -> None:
        """Turn the generator off, and command every relay again at the next routing."""
        self._known_off, self._prepared = False, None
        self.off()
        if self._fixture and not self._fixture.by_hand:
            self._fixture.forget_state()
            routing, self._routing = self._routing, None
            self.route(routing or ON_REFERENCE)

    def _unsettle(self, seconds: float) -> None:
        self._settling_s = max(self._settling_s, seconds)

    def can_measure(self) -> bool:
        sine = self._playing
        return bool(self._meter) and isinstance(sine, Sine) and sine.frequency_hz >= METER_LOWEST_HZ

    def start_measuring(self) -> None:
        assert self._meter and isinstance(self._playing, Sine)
        self._meter.start_ac_volts(self._expected_vrms, self._playing.frequency_hz)

    def finish_measuring(self) -> Point:
        """Return the meter's reading, and keep it for later estimates of this level."""
        assert self._meter
        return self.keep_reading(self._meter.fetch_ac_volts())

    def keep_reading(self, reading: Reading) -> Point:
        """Keep a reading of the sine at the attenuator's input. It can set a sound card's level."""
        sine = self._playing
        assert isinstance(sine, Sine)
        self.require_unbroken()
        share = reading.value / self._expected_vrms
        factor = share * self.level.scale
        if self.needs_level:
            self.adopt_level(share, "the meter reads")
        else:
            self.level.require_plausible(sine, share)
        return self.level.add_reading(sine, factor, reading)

    def describe(self, may_clip: bool = False) -> Stimulus | None:
        """Return the best estimate of the signal at the inputs, or None if nothing plays."""
        if self._playing is None or self._routing is None:
            return None
        lowest_hz, is_sine = min(frequencies_hz(self._playing)), isinstance(self._playing, Sine)
        factor, budget = self.level.estimate(self._playing.vpp, lowest_hz, is_sine=is_sine)
        # AC coupling weakens a tone against higher ones, such as its own harmonics.
        droop = self.level.coupling_error(lowest_hz, math.inf)
        read_here = "meter" in budget and COUPLING not in budget
        flatness = math.hypot(self._entry.flatness_percent, 0 if read_here else 100 * droop)
        attenuator, routing = self._attenuator, self._routing
        budget["attenuator"] = (
            attenuator.common_ratio_uncertainty_percent
            if self._routing.common
            else attenuator.ratio_uncertainty_percent
        )
        if attenuator.return_ohms and not routing.common:
            budget["shared return"] = attenuator.return_percent
        asked_vpp = float(f"{self.input_vpp(self._playing.vpp, self._routing):.12g}")
        return Stimulus(
            frequencies_hz=frequencies_hz(self._playing),
            asked_vpp=asked_vpp,
            vpp=asked_vpp * factor,
            level_percent=budget,
            flatness_percent=flatness * LIMIT_TO_EXPANDED,
            thd_percent=self.spec.thd_percent * (1 + droop),
            timebase_ppm=self.spec.timebase_ppm * LIMIT_TO_EXPANDED,
            kind=_KINDS[type(self._playing)],
            lines_hz=_lines_hz(self._playing),
            driven=None if routing.driven == ALL_INPUTS else tuple(sorted(routing.driven)),
            common=routing.common,
            series=routing.series,
            may_clip=may_clip,
            sound_card=self.sound_card,
        )

    def _ratio(self, routing: Routing) -> float:
        ratio = self._attenuator.common_ratio if routing.common else self._attenuator.ratio
        if ratio is None:
            raise Unsupported("the attenuator has no tap for common mode (common_ratio)")
        return ratio

    @property
    def _expected_vrms(self) -> float:
        assert self._playing
        return self._playing.vpp * self._loading * self.level.scale / math.sqrt(8)

    @property
    def _loading(self) -> float:
        if self.sound_card:
            return 1.0  # its level is measured under load
        ohms = self._attenuator.input_ohms
        return ohms / (ohms + self.spec.output_ohms)

    @property
    def _device(self) -> Generator:
        return _present(self._generator)

    @property
    def _entry(self) -> GeneratorEntry:
        return _present(self._bench.generator)

    @property
    def _attenuator(self) -> AttenuatorEntry:
        return _present(self._bench.attenuator)


def _present(part: T | None) -> T:
    if part is None:
        raise Unsupported("the bench has no [generator]")
    return part


def frequencies_hz(waveform: Waveform) -> tuple[float, ...]:
    """Return a waveform's tones, or the rate at which it repeats."""
    if isinstance(waveform, Sine):
        return (waveform.frequency_hz,)
    return waveform.frequencies_hz if isinstance(waveform, TwoTone) else (1 / waveform.period_s,)


def _lines_hz(waveform: Waveform) -> tuple[float, ...]:
    if not isinstance(waveform, Arbitrary):
        return ()
    sizes = np.abs(np.fft.rfft(waveform.shape))[1:]
    cycles = 1 + np.flatnonzero(sizes > 1e-5 * sizes.max())
    return tuple((cycles / waveform.period_s).tolist()) if len(cycles) <= _MOST_LINES else ()
