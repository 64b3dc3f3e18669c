"""Generator drivers: Keysight 33500B and 33600A, Rigol DG1000Z, WaveGen and Siglent SDG.

`ScpiGenerator` checks which waveforms a model can play, and applies the settings in a safe order.
"""

import math
import re
from abc import abstractmethod
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import InputError, RigError
from wbsn.hil.instruments.interfaces import (
    Arbitrary,
    Generator,
    GeneratorSpec,
    Pulses,
    Sine,
    TwoTone,
    Unsupported,
    Waveform,
)
from wbsn.hil.instruments.scopes import InfiniiVision
from wbsn.hil.instruments.session import ScpiDriver, Session

_TWO_TONE_POINTS = 16384
_MIN_POINTS_A_CYCLE = 32
_MIN_WIDTH_S = 2e-8


@dataclass(frozen=True, eq=False)
class GeneratorSetup:
    """A waveform as the generator's own settings. Voltages are into a high impedance."""

    shape: Literal["sine", "pulse", "arb"]
    frequency_hz: float
    vpp: float
    offset_v: float = 0.0
    width_s: float = 0.0
    second_hz: float | None = None  # of a sine of the same size, added to the first
    points: NDArray[np.float64] | None = None  # reaching both -1 and 1

    @property
    def rate_hz(self) -> float:
        return self.frequency_hz * len(self.codes(1))

    def codes(self, full_scale: float) -> NDArray[np.float64]:
        return np.zeros(0) if self.points is None else self.points * full_scale


class ScpiGenerator(ScpiDriver, Generator):
    """The base of generator drivers. It enables the first output only after verifying settings."""

    frequencies_hz = (1e-6, 20e6)
    arb_points: tuple[int, int] | None = None  # the minimum and maximum length
    adds_tones = False

    def check(self, waveform: Waveform) -> None:
        self._setup(waveform)

    def play(self, waveform: Waveform) -> None:
        setup = self._setup(waveform)
        self.off()
        self._program(setup)
        self._read_back(setup)
        self.session.confirm("output", "on", "on" if self._switch(True) else "off")

    def off(self) -> None:
        self.session.confirm("output", "off", "on" if self._switch(False) else "off")

    def make_safe(self) -> None:
        self.off()

    @abstractmethod
    def _switch(self, on: bool) -> bool:
        """Switch the output, and read back whether it is on."""

    @abstractmethod
    def _program(self, setup: GeneratorSetup) -> None: ...

    @abstractmethod
    def _read_back(self, setup: GeneratorSetup) -> None: ...

    def _confirm_levels(self, setup: GeneratorSetup, vpp: float, offset_v: float) -> None:
        """Verify the levels, allowing for the four digits that generators keep of a voltage."""
        self.session.confirm("amplitude in Vpp", setup.vpp, vpp, 6e-4 * setup.vpp)
        self.session.confirm("offset in V", setup.offset_v, offset_v, 1e-3 * max(setup.vpp, 1))

    def _confirm_timing(self, what: str, wanted: float, found: float) -> None:
        self.session.confirm(what, wanted, found, 1e-5 * wanted)

    def _setup(self, waveform: Waveform) -> GeneratorSetup:
        validate_waveform(waveform)
        setup = self._to_setup(waveform)
        self._require_in_range("level", "Vpp", waveform.vpp, self.spec.min_vpp, self.spec.max_vpp)
        self._require_in_range("level", "Vpp", setup.vpp, self.spec.min_vpp, self.spec.max_vpp)
        for frequency_hz in filter(None, (setup.frequency_hz, setup.second_hz)):
            self._require_in_range("frequency", "Hz", frequency_hz, *self.frequencies_hz)
        if setup.shape == "pulse":
            self._require_in_range("top of a pulse", "V", setup.vpp, 0, self._peak_v)
            self._require_in_range(
                "width", "s", setup.width_s, _MIN_WIDTH_S, 0.999 / setup.frequency_hz
            )
        return setup

    @property
    def _peak_v(self) -> float:
        return self.spec.max_vpp / 2

    def _to_setup(self, waveform: Waveform) -> GeneratorSetup:
        vpp = waveform.vpp
        if isinstance(waveform, Sine):
            return GeneratorSetup("sine", waveform.frequency_hz, vpp)
        if isinstance(waveform, Pulses):
            return GeneratorSetup("pulse", 1 / waveform.period_s, vpp, vpp / 2, waveform.width_s)
        if isinstance(waveform, Arbitrary):
            return self._arb(waveform)
        first_hz, second_hz = waveform.frequencies_hz
        if self.adds_tones:
            return replace(self._to_setup(Sine(first_hz, vpp / 2)), second_hz=second_hz)
        return self._arb(self._as_arb(waveform))

    def _arb(self, waveform: Arbitrary) -> GeneratorSetup:
        """Scale the shape to full scale, so that Vpp is the same for the data and for the DAC."""
        shape = np.asarray(waveform.shape, np.float64)
        self._require_in_range(
            "length", "points", len(shape), *self._arb_limits("an arbitrary waveform")
        )
        middle, half = float(shape.max() + shape.min()) / 2, float(np.ptp(shape)) / 2
        points = np.clip((shape - middle) / half, -1, 1)
        vpp, offset_v = waveform.vpp * half, round(waveform.vpp * middle / 2, 6)
        return GeneratorSetup("arb", 1 / waveform.period_s, vpp, offset_v, points=points)

    def _as_arb(self, tones: TwoTone) -> Arbitrary:
        count = min(self._arb_limits("two tones at once")[1], _TWO_TONE_POINTS)
        low_hz, high_hz = sorted(tones.frequencies_hz)
        ratio = Fraction(low_hz / high_hz).limit_denominator(count // _MIN_POINTS_A_CYCLE)
        if not math.isclose(ratio, low_hz / high_hz):
            raise Unsupported(
                f"the {self.session.model} plays two tones as one arbitrary waveform, and "
                f"{low_hz:g} and {high_hz:g} Hz share no period short enough. Use rounder ones."
            )
        phases = 2 * np.pi * np.arange(count) / count
        shape = (np.sin(ratio.numerator * phases) + np.sin(ratio.denominator * phases)) / 2
        return Arbitrary(shape, ratio.denominator / high_hz, tones.vpp)

    def _arb_limits(self, purpose: str) -> tuple[int, int]:
        if self.arb_points is None:
            raise Unsupported(
                f"the {self.session.model} has no arbitrary waveform memory, so it cannot play "
                f"{purpose}. Use a generator that has one."
            )
        return self.arb_points

    def _require_in_range(
        self, what: str, unit: str, value: float, low: float, high: float
    ) -> None:
        if not low * (1 - 1e-9) <= value <= high * (1 + 1e-9):
            remedy = "another attenuator or generator" if unit == "Vpp" else "another generator"
            raise Unsupported(
                f"the {self.session.model} cannot play a {what} of {value:g} {unit}: "
                f"its range is {low:g} to {high:g} {unit}. This needs {remedy}."
            )


def validate_waveform(waveform: Waveform) -> None:
    for name, value in vars(waveform).items():
        values = np.asarray(value, np.float64)
        if name != "shape" and not np.all(np.isfinite(values) & (values > 0)):
            raise InputError(f"a waveform's {name} must be above zero, not {value}")
        if name == "shape" and not (
            values.ndim == 1 and values.size and np.all(np.abs(values) <= 1 + 1e-9)
        ):
            raise InputError("a waveform's shape must be one row of numbers from -1 to 1")
        if name == "shape" and not np.ptp(values):
            raise InputError("a waveform's shape must not be flat")


class _CommonScpiGenerator(ScpiGenerator):
    """The base of the generators that have the same commands under different SCPI roots."""

    _root = ":SOUR1"
    _output = ":OUTP1"
    _width = "FUNC:PULS:WIDT"
    _shapes: ClassVar[dict[str, str]] = {"sine": "SIN", "pulse": "PULS", "arb": "ARB"}
    _modes: tuple[str, ...] = ()  # commands that turn off modes left on from earlier use

    def _switch(self, on: bool) -> bool:
        self.session.command(f"{self._output} {'ON' if on else 'OFF'}")
        reply = self.session.query(f"{self._output}?")
        if (state := reply.upper().lstrip("+")) not in ("0", "1", "OFF", "ON"):
            raise self.session.bad_reply(f"{self._output}?", reply)
        return state in ("1", "ON")

    def _set(self, *settings: str) -> None:
        self.session.command(*(f"{self._root}:{setting}" for setting in settings))

    def _get(self, setting: str) -> float:
        return self.session.number(f"{self._root}:{setting}?")

    def _disable_modes(self) -> None:
        for command in self._modes:
            self.session.attempt(command)  # a model that lacks the mode may refuse the command
        self._modes = ()

    def _set_timing(self, setup: GeneratorSetup) -> None:
        """Set the timing in sine mode, so that the old width cannot conflict with the period."""
        self._set("FUNC SIN", f"FREQ {setup.frequency_hz:.12g}")
        if setup.shape == "pulse":
            self._set(f"{self._width} {setup.width_s:.12g}", "FUNC PULS")

    def _set_levels(self, setup: GeneratorSetup) -> None:
        """Clear the offset first, because the old one could leave no room for the amplitude."""
        self._set("VOLT:OFFS 0", f"VOLT {setup.vpp:.9g}")
        if setup.offset_v:
            self._set(f"VOLT:OFFS {setup.offset_v:.9g}")

    def _read_back(self, setup: GeneratorSetup) -> None:
        shape = self.session.query(f"{self._root}:FUNC?").upper()[:4]
        self.session.confirm("shape", self._shapes[setup.shape], shape)
        self._confirm_load()
        self._confirm_levels(setup, self._get("VOLT"), self._get("VOLT:OFFS"))
        if setup.shape == "arb":
            self._confirm_arb(setup)
        else:
            self._confirm_timing("frequency in Hz", setup.frequency_hz, self._get("FREQ"))
        if setup.shape == "pulse":
            self._confirm_timing("pulse width in s", setup.width_s, self._get(self._width))

    def _confirm_load(self) -> None:
        """Verify the high-Z load setting. At 50 Ω, the real voltage is twice the displayed one."""
        reply = self.session.query(query := f"{self._output}:LOAD?")
        if not reply.upper().startswith("INF"):  # sources differ: a word, or 9.9E37
            self.session.confirm("load in Ω", math.inf, self.session.parse(reply, query))

    def _confirm_arb(self, setup: GeneratorSetup) -> None:
        self._confirm_timing("sample rate in Hz", setup.rate_hz, self._get("FUNC:ARB:SRAT"))


class Trueform(_CommonScpiGenerator):
    """The Keysight 33500B and 33600A series."""

    models = r"(Agilent|Keysight).*,33(5\d\dB|6\d\dA)"
    spec = GeneratorSpec(0.002, 20, 1, 0.002, thd_percent=0.04, timebase_ppm=2)
    adds_tones = True
    _modes = (
        *(f":SOUR1:{mode}:STAT OFF" for mode in ("AM", "FM", "PM", "PWM", "FSK", "BPSK", "SWE")),
        ":OUTP1:POL NORM",
    )

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        if not re.fullmatch(r"335(09|10|19|20)B", session.model, re.IGNORECASE):
            self.arb_points = (32 if session.model.startswith("336") else 8, 1_000_000)

    def _program(self, setup: GeneratorSetup) -> None:
        self._disable_modes()
        self.session.command(":OUTP1:LOAD INF")
        self._set("VOLT:UNIT VPP", "SUM:STAT OFF", "BURS:STAT OFF")
        self.session.attempt(":SOUR1:COMB:FEED NONE")  # only with two channels
        if setup.shape == "arb":
            self._load_arb(setup)
        else:
            self._set_timing(setup)
        self._set_levels(setup)
        if setup.second_hz:
            self._set("SUM:SOUR INT", "SUM:INT:FUNC SIN", f"SUM:INT:FREQ {setup.second_hz:.12g}")
            self._set("SUM:AMPL 100", "SUM:STAT ON")

    def _load_arb(self, setup: GeneratorSetup) -> None:
        self._set("FUNC SIN", "DATA:VOL:CLE")
        self.session.command(":FORM:BORD NORM")
        codes = np.round(setup.codes(32767)).astype(">i2")
        self.session.upload(":SOUR1:DATA:ARB:DAC WBSN,", codes.tobytes())
        self._set("FUNC:ARB WBSN", f"FUNC:ARB:SRAT {setup.rate_hz:.12g}", "FUNC:ARB:FILT OFF")
        self._set("FUNC ARB")

    def _read_back(self, setup: GeneratorSetup) -> None:
        super()._read_back(setup)
        self.session.confirm("sum state", int(bool(setup.second_hz)), self._get("SUM:STAT"))
        if setup.second_hz:
            self._confirm_timing("second tone in Hz", setup.second_hz, self._get("SUM:INT:FREQ"))


class Dg1000z(_CommonScpiGenerator):
    """The Rigol DG1000Z series."""

    models = r"Rigol.*,DG10\d\dZ"
    spec = GeneratorSpec(0.002, 20, 1, 0.002, thd_percent=0.075, timebase_ppm=1)
    arb_points = (8, 2_000_000)
    _width = "PULS:WIDT"
    _shapes: ClassVar[dict[str, str]] = {"sine": "SIN", "pulse": "PULS", "arb": "USER"}
    _modes = (":SOUR1:MOD OFF", ":SOUR1:SWE:STAT OFF", ":SOUR1:HARM OFF", ":OUTP1:POL NORM")
    _PACKET_POINTS = 16384

    def _program(self, setup: GeneratorSetup) -> None:
        self._disable_modes()
        self.session.command(":OUTP1:IMP INF")
        self._set("VOLT:UNIT VPP", "SUM OFF", "BURS OFF")
        levels = f"{setup.vpp:.9g},{setup.offset_v:.9g}"
        if setup.shape == "arb":
            self._set(f"APPL:ARB {setup.rate_hz:.12g},{levels}")
            self._load_arb(setup)
        else:
            self._set(f"APPL:{self._shapes[setup.shape]} {setup.frequency_hz:.12g},{levels},0")
        if setup.shape == "pulse":
            self._set(f"{self._width} {setup.width_s:.12g}")

    def _load_arb(self, setup: GeneratorSetup) -> None:
        codes = np.round(setup.codes(8191.5) + 8191.5).astype("<u2")
        # The packets are of equal size, because a short last one would be refused.
        packets = np.array_split(codes, math.ceil(len(codes) / self._PACKET_POINTS))
        for packet in packets:
            flag = "END" if packet is packets[-1] else "CON"
            self.session.upload(f":SOUR1:TRAC:DATA:DAC16 VOLATILE,{flag},", packet.tobytes())


class WaveGen(_CommonScpiGenerator):
    """The generator that is built into a Keysight InfiniiVision scope."""

    models = InfiniiVision.models
    spec = GeneratorSpec(0.02, 5, 2, 0.002, thd_percent=1, timebase_ppm=130)
    frequencies_hz = (0.1, 10e6)
    _root = ":WGEN"
    _output = ":WGEN:OUTP"

    def start(self) -> None:
        super().start()
        if not self.session.attempt(":WGEN:OUTP 0"):
            raise RigError(
                f"{self.session.name} has no WaveGen. License it, or use another generator."
            )
        if self.session.attempt(":WGEN:ARB:INT OFF"):
            self.arb_points = (2, 8192)

    @property
    def _peak_v(self) -> float:
        return self.spec.max_vpp

    def _program(self, setup: GeneratorSetup) -> None:
        self.session.command(":WGEN:RST")  # ends any modulation, and leaves the scope alone
        self._set("OUTP:LOAD ONEM")
        self._set_timing(setup)
        if setup.shape == "arb":
            values = ",".join(f"{value:.4f}" for value in setup.codes(1))
            self._set(f"ARB:DATA {values}", "ARB:INT OFF", "FUNC ARB")
        self._set_levels(setup)

    def _confirm_load(self) -> None:
        self.session.confirm("load", "ONEM", self.session.query(":WGEN:OUTP:LOAD?").upper())

    def _confirm_arb(self, setup: GeneratorSetup) -> None:
        self._confirm_timing("frequency in Hz", setup.frequency_hz, self._get("FREQ"))
        self.session.confirm("points", len(setup.codes(1)), self._get("ARB:DATA:ATTR:POIN"))


_SHAPES = {"sine": "SINE", "pulse": "PULSE", "arb": "ARB"}
_MODES = {"BTWV": "burst", "MDWV": "modulation", "SWWV": "sweep"}


class Sdg(ScpiGenerator):
    """The Siglent SDG1000X and SDG2000X. They have no error queue, so settings are read back."""

    models = r"Siglent.*,SDG[12]\d\d\dX( Plus)?"
    spec = GeneratorSpec(0.002, 20, 1, 0.002, thd_percent=0.075, timebase_ppm=25)
    arb_points = (2, 16384)
    adds_tones = True

    def start(self) -> None:
        pass

    def _switch(self, on: bool) -> bool:
        self.session.write(f"C1:OUTP {'ON' if on else 'OFF'}")
        if (state := self._words("C1:OUTP?")[0]) not in ("ON", "OFF"):
            raise self.session.bad_reply("C1:OUTP?", state)
        return state == "ON"

    def _program(self, setup: GeneratorSetup) -> None:
        write = self.session.write
        write("C1:OUTP LOAD,HZ")
        write("C1:OUTP PLRT,NOR")
        write("C1:CMBN OFF")  # channel 2 is added even while its own output is off
        for mode in _MODES:
            write(f"C1:{mode} STATE,OFF")
        if setup.shape == "arb":
            data = np.round(setup.codes(32767)).astype("<i2").tobytes()
            write(f"C1:WVDT WVNM,wbsn,LENGTH,{len(data)}B,WAVEDATA,", data)  # no block header
            write("C1:ARWV NAME,wbsn")
        self._set_wave("C1", setup, setup.frequency_hz)
        if setup.second_hz:
            write("C2:OUTP OFF")
            write("C2:OUTP LOAD,HZ")
            for mode in _MODES:
                write(f"C2:{mode} STATE,OFF")
            self._set_wave("C2", setup, setup.second_hz)
            write("C1:CMBN ON")

    def _set_wave(self, channel: str, setup: GeneratorSetup, frequency_hz: float) -> None:
        fields = [f"WVTP,{_SHAPES[setup.shape]}", f"FRQ,{frequency_hz:.12g}", "OFST,0"]
        fields += [f"AMP,{setup.vpp:.9g}", f"OFST,{setup.offset_v:.9g}"]
        fields += [f"WIDTH,{setup.width_s:.12g}"] * (setup.shape == "pulse")
        for field in fields:
            self.session.write(f"{channel}:BSWV {field}")

    def _read_back(self, setup: GeneratorSetup) -> None:
        confirm = self.session.confirm
        self._confirm_wave("C1", setup, setup.frequency_hz)
        confirm("combine state", "ON" if setup.second_hz else "OFF", self._words("C1:CMBN?")[0])
        for mode, name in _MODES.items():
            confirm(f"{name} state", "OFF", self._field(self._words(f"C1:{mode}?"), "STATE"))
        if setup.second_hz:
            self._confirm_wave("C2", setup, setup.second_hz)
        if setup.shape == "arb":
            stored = self._field(self._words("C1:ARWV?"), "NAME")
            confirm("arbitrary waveform", "WBSN", re.sub(r".*[/\\]|\.BIN|\"", "", stored))

    def _confirm_wave(self, channel: str, setup: GeneratorSetup, frequency_hz: float) -> None:
        self.session.confirm("load", "HZ", self._field(self._words(f"{channel}:OUTP?"), "LOAD"))
        words = self._words(query := f"{channel}:BSWV?")

        def number(key: str) -> float:
            return self.session.parse(self._field(words, key).rstrip("HZVS"), query)

        self.session.confirm("shape", _SHAPES[setup.shape], self._field(words, "WVTP"))
        self._confirm_timing("frequency in Hz", frequency_hz, number("FRQ"))
        self._confirm_levels(setup, number("AMP"), number("OFST"))
        if setup.shape == "pulse":
            self._confirm_timing("pulse width in s", setup.width_s, number("WIDTH"))

    def _words(self, query: str) -> list[str]:
        """Return the fields of a reply, without the header that it may echo."""
        reply = re.sub(r"^C\d:\w+\s+", "", self.session.query(query).upper())
        return [word.strip() for word in reply.split(",")]

    def _field(self, words: list[str], key: str) -> str:
        if key not in words[:-1]:
            raise self.session.bad_reply(f"a query for {key}", ",".join(words))
        return words[words.index(key) + 1]
