"""Generator drivers: Keysight 33500B and 33600A, Rigol DG1000Z, WaveGen and Siglent SDG."""

import math
import re
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import RigError
from wbsn.hil.instruments.generator_base import TIMING_TOLERANCE, GeneratorSetup, ScpiGenerator
from wbsn.hil.instruments.interfaces import GeneratorSpec
from wbsn.hil.instruments.scopes import InfiniiVision
from wbsn.hil.instruments.session import Session, with_block


class _CommonScpiGenerator(ScpiGenerator):
    """The base of the generators that have the same commands under different SCPI roots."""

    _root = ":SOUR1"
    _output = ":OUTP1"
    _width = "FUNC:PULS:WIDT"
    _shapes: ClassVar[dict[str, str]] = {"sine": "SIN", "pulse": "PULS", "arb": "ARB"}

    def _expect_output(self, state: str) -> None:
        query = f"{self._output}?"

        def verify(reply: str) -> None:
            if (word := reply.upper().lstrip("+")) not in ("0", "1", "OFF", "ON"):
                raise self.session.bad_reply(query, reply)
            self.session.confirm("output", state, "on" if word in ("1", "ON") else "off")

        self._batch.expect(query, verify)

    def _rooted(self, *settings: str) -> list[str]:
        return [f"{self._root}:{setting}" for setting in settings]

    def _set(self, key: str, *settings: str) -> None:
        self._batch.set(key, *self._rooted(*settings))

    def _expect_timing(self, setting: str, what: str, wanted: float) -> None:
        self._expect(f"{self._root}:{setting}?", what, wanted, TIMING_TOLERANCE * wanted)

    def _timing(self, setup: GeneratorSetup) -> list[str]:
        """Return the timing, set in sine mode so that the old width cannot conflict with it."""
        pulse = [f"{self._width} {setup.width_s:.12g}", "FUNC PULS"] * (setup.shape == "pulse")
        return ["FUNC SIN", f"FREQ {setup.frequency_hz:.12g}", *pulse]

    def _set_levels(self, setup: GeneratorSetup) -> None:
        """Clear the offset first, because the old one could leave no room for the amplitude."""
        offset = [f"VOLT:OFFS {setup.offset_v:.9g}"] * bool(setup.offset_v)
        self._set("levels", "VOLT:OFFS 0", f"VOLT {setup.vpp:.9g}", *offset)

    def _read_back(self, setup: GeneratorSetup) -> None:
        self._batch.expect(
            f"{self._root}:FUNC?",
            lambda reply: self.session.confirm(
                "shape", self._shapes[setup.shape], reply.upper()[:4]
            ),
        )
        self._batch.expect(f"{self._output}:LOAD?", self._confirm_load)
        for setting, level in zip(("VOLT", "VOLT:OFFS"), setup.levels, strict=True):
            self._expect(f"{self._root}:{setting}?", *level)
        if setup.shape == "arb":
            self._expect_arb(setup)
        else:
            self._expect_timing("FREQ", "frequency in Hz", setup.frequency_hz)
        if setup.shape == "pulse":
            self._expect_timing(self._width, "pulse width in s", setup.width_s)

    def _confirm_load(self, reply: str) -> None:
        """Verify the high-Z load setting. At 50 Ω, the real voltage is twice the displayed one."""
        if not reply.upper().startswith("INF"):  # sources differ: a word, or 9.9E37
            ohms = self.session.parse(reply, f"{self._output}:LOAD?")
            self.session.confirm("load in Ω", math.inf, ohms)

    def _expect_arb(self, setup: GeneratorSetup) -> None:
        self._expect_timing("FUNC:ARB:SRAT", "sample rate in Hz", setup.rate_hz)


class Trueform(_CommonScpiGenerator):
    """The Keysight 33500B and 33600A series."""

    models = r"(Agilent|Keysight).*,33(5\d\dB|6\d\dA)"
    spec = GeneratorSpec(0.002, 20, 1, 0.002, thd_percent=0.04, timebase_ppm=2)
    adds_tones = True
    _chains = True

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        if not re.fullmatch(r"335(09|10|19|20)B", session.model, re.IGNORECASE):
            self.arb_points = (32 if session.model.startswith("336") else 8, 1_000_000)

    def _program(self, setup: GeneratorSetup) -> None:
        modes = (f"{mode}:STAT OFF" for mode in ("AM", "FM", "PM", "PWM", "FSK", "BPSK", "SWE"))
        self._batch.try_set("modes", *self._rooted(*modes, "COMB:FEED NONE"), ":OUTP1:POL NORM")
        self._batch.set(
            "basics", ":OUTP1:LOAD INF", *self._rooted("VOLT:UNIT VPP", "BURS:STAT OFF")
        )
        self._set("sum", "SUM:STAT OFF")
        if setup.shape == "arb":
            self._load_arb(setup)
        else:
            self._set("shape", *self._timing(setup))
        self._set_levels(setup)
        if setup.second_hz:
            second = ("SUM:SOUR INT", "SUM:INT:FUNC SIN", f"SUM:INT:FREQ {setup.second_hz:.12g}")
            self._set("sum", *second, "SUM:AMPL 100", "SUM:STAT ON")

    def _load_arb(self, setup: GeneratorSetup) -> None:
        codes = np.round(setup.codes(32767)).astype(">i2")
        self._batch.set(
            "shape",
            *self._rooted("FUNC SIN", "DATA:VOL:CLE"),
            ":FORM:BORD NORM",
            with_block(":SOUR1:DATA:ARB:DAC WBSN,", codes.tobytes()),
            *self._rooted("FUNC:ARB WBSN", f"FUNC:ARB:SRAT {setup.rate_hz:.12g}"),
            *self._rooted("FUNC:ARB:FILT OFF", "FUNC ARB"),
        )

    def _read_back(self, setup: GeneratorSetup) -> None:
        super()._read_back(setup)
        self._expect(":SOUR1:BURS:STAT?", "burst state", 0)
        self._expect(":SOUR1:SUM:STAT?", "sum state", int(bool(setup.second_hz)))
        if setup.second_hz:
            self._expect_timing("SUM:INT:FREQ", "second tone in Hz", setup.second_hz)


class Dg1000z(_CommonScpiGenerator):
    """The Rigol DG1000Z series."""

    models = r"Rigol.*,DG10\d\dZ"
    spec = GeneratorSpec(0.002, 20, 1, 0.002, thd_percent=0.075, timebase_ppm=1)
    arb_points = (8, 2_000_000)
    _width = "PULS:WIDT"
    _shapes: ClassVar[dict[str, str]] = {"sine": "SIN", "pulse": "PULS", "arb": "USER"}
    _PACKET_POINTS = 8192  # the guide allows twice that, on which real units fail

    def _program(self, setup: GeneratorSetup) -> None:
        modes = self._rooted("MOD OFF", "SWE:STAT OFF", "HARM OFF")
        self._batch.try_set("modes", *modes, ":OUTP1:POL NORM")
        basics = self._rooted("VOLT:UNIT VPP", "SUM OFF", "BURS OFF")
        self._batch.set("basics", ":OUTP1:IMP INF", *basics)
        levels = f"{setup.vpp:.9g},{setup.offset_v:.9g}"
        if setup.shape == "arb":
            self._batch.forget("shape")
            self._batch.send(f":SOUR1:APPL:ARB {setup.rate_hz:.12g},{levels}")
            self._load_arb(setup)
        else:
            wave = f"APPL:{self._shapes[setup.shape]} {setup.frequency_hz:.12g},{levels},0"
            width = [f"{self._width} {setup.width_s:.12g}"] * (setup.shape == "pulse")
            self._set("shape", wave, *width)

    def _load_arb(self, setup: GeneratorSetup) -> None:
        codes = np.round(setup.codes(8191.5) + 8191.5).astype("<u2")
        # The packets are of equal size, because a short last one would be refused.
        packets = np.array_split(codes, math.ceil(len(codes) / self._PACKET_POINTS))
        for packet in packets:
            flag = "END" if packet is packets[-1] else "CON"
            self._batch.ask()  # each packet waits until the one before has been taken
            command = f":SOUR1:TRAC:DATA:DAC16 VOLATILE,{flag},"
            self._batch.send(with_block(command, packet.tobytes()))
        self._batch.ask()


class WaveGen(_CommonScpiGenerator):
    """The generator that is built into a Keysight InfiniiVision scope."""

    models = InfiniiVision.models
    spec = GeneratorSpec(0.02, 5, 2, 0.002, thd_percent=1, timebase_ppm=130)
    frequencies_hz = (0.1, 10e6)
    _root = ":WGEN"
    _output = ":WGEN:OUTP"
    _chains = True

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
        self._set(
            "basics", "RST", "OUTP:LOAD ONEM"
        )  # ends any modulation, but does not reset the scope
        shape = self._timing(setup)
        if setup.shape == "arb":
            values = ",".join(f"{value:.4f}" for value in setup.codes(1))
            shape += [f"ARB:DATA {values}", "ARB:INT OFF", "FUNC ARB"]
        self._set("shape", *shape)
        self._set_levels(setup)

    def _confirm_load(self, reply: str) -> None:
        self.session.confirm("load", "ONEM", reply.upper())

    def _expect_arb(self, setup: GeneratorSetup) -> None:
        self._expect_timing("FREQ", "frequency in Hz", setup.frequency_hz)
        self._expect(":WGEN:ARB:DATA:ATTR:POIN?", "points", len(setup.codes(1)))


_SHAPES = {"sine": "SINE", "pulse": "PULSE", "arb": "ARB"}
_MODES = {"BTWV": "burst", "MDWV": "modulation", "SWWV": "sweep"}
_LINE_FEED = 0x0A


class Sdg(ScpiGenerator):
    """The Siglent SDG1000X and SDG2000X. They have no error queue, so settings are read back."""

    models = r"Siglent.*,SDG[12]\d\d\dX( Plus)?"
    spec = GeneratorSpec(0.002, 20, 1, 0.002, thd_percent=0.075, timebase_ppm=25)
    arb_points = (2, 16384)
    adds_tones = True
    _output = "C1:OUTP"

    def start(self) -> None:
        self._batch.has_error_queue = False

    def _expect_output(self, state: str) -> None:
        def verify(reply: str) -> None:
            if (word := _words(reply)[0]) not in ("ON", "OFF"):
                raise self.session.bad_reply("C1:OUTP?", word)
            self.session.confirm("output", state, word.lower())

        self._batch.expect("C1:OUTP?", verify)

    def _program(self, setup: GeneratorSetup) -> None:
        modes = [f"{mode} STATE,OFF" for mode in _MODES]
        if self._set("C1", "basics", "OUTP LOAD,HZ", "OUTP PLRT,NOR", *modes):
            for mode, name in _MODES.items():
                self._expect_field(f"C1:{mode}?", "STATE", f"{name} state", "OFF")
        # Channel 2 is added even while its own output is off.
        changed = self._set("C1", "combine", "CMBN OFF")
        if setup.shape == "arb":
            data = self._arb_codes(setup).tobytes()
            upload = f"C1:WVDT WVNM,wbsn,LENGTH,{len(data)}B,WAVEDATA,", data  # no block header
            self._batch.send(upload, "C1:ARWV NAME,wbsn")
            self._batch.forget("C1 wave")
        self._set_wave("C1", setup, setup.frequency_hz)
        if setup.second_hz:
            self._set("C2", "basics", "OUTP OFF", "OUTP LOAD,HZ", *modes)
            self._set_wave("C2", setup, setup.second_hz)
            changed |= self._set("C1", "combine", "CMBN ON")
        if changed:
            state = "ON" if setup.second_hz else "OFF"
            self._batch.expect(
                "C1:CMBN?",
                lambda reply: self.session.confirm("combine state", state, _words(reply)[0]),
            )

    def _arb_codes(self, setup: GeneratorSetup) -> NDArray[np.int16]:
        if self.session.address.endswith("SOCKET"):
            return codes_without_line_feed(setup.codes(32767))
        return np.round(setup.codes(32767)).astype("<i2")

    def _set(self, channel: str, key: str, *settings: str) -> bool:
        return self._batch.set(f"{channel} {key}", *(f"{channel}:{each}" for each in settings))

    def _set_wave(self, channel: str, setup: GeneratorSetup, frequency_hz: float) -> None:
        fields = [f"WVTP,{_SHAPES[setup.shape]}", f"FRQ,{frequency_hz:.12g}", "OFST,0"]
        fields += [f"AMP,{setup.vpp:.9g}", f"OFST,{setup.offset_v:.9g}"]
        fields += [f"WIDTH,{setup.width_s:.12g}"] * (setup.shape == "pulse")
        self._set(channel, "wave", *(f"BSWV {field}" for field in fields))

    def _read_back(self, setup: GeneratorSetup) -> None:
        def confirm_arb(reply: str) -> None:
            name = re.sub(r".*[/\\]|\.BIN|\"", "", self._field(reply, "NAME"))
            self.session.confirm("arbitrary waveform", "WBSN", name)

        self._expect_wave("C1", setup, setup.frequency_hz)
        if setup.second_hz:
            self._expect_wave("C2", setup, setup.second_hz)
        if setup.shape == "arb":
            self._batch.expect("C1:ARWV?", confirm_arb)

    def _expect_wave(self, channel: str, setup: GeneratorSetup, frequency_hz: float) -> None:
        session, query = self.session, f"{channel}:BSWV?"
        numbers = dict(zip(("AMP", "OFST"), setup.levels, strict=True))
        numbers["FRQ"] = "frequency in Hz", frequency_hz, TIMING_TOLERANCE * frequency_hz
        if setup.shape == "pulse":
            numbers["WIDTH"] = "pulse width in s", setup.width_s, TIMING_TOLERANCE * setup.width_s

        def verify(reply: str) -> None:
            session.confirm("shape", _SHAPES[setup.shape], self._field(reply, "WVTP"))
            for key, (what, wanted, within) in numbers.items():
                found = session.parse(self._field(reply, key).rstrip("HZVS"), query)
                session.confirm(what, wanted, found, within)

        self._expect_field(f"{channel}:OUTP?", "LOAD", "load", "HZ")
        self._batch.expect(query, verify)

    def _expect_field(self, query: str, key: str, what: str, wanted: str) -> None:
        self._batch.expect(
            query, lambda reply: self.session.confirm(what, wanted, self._field(reply, key))
        )

    def _field(self, reply: str, key: str) -> str:
        if key not in (words := _words(reply))[:-1]:
            raise self.session.bad_reply(f"a query for {key}", ",".join(words))
        return words[words.index(key) + 1]


def _words(reply: str) -> list[str]:
    """Return the fields of a Siglent's reply, without the header that it may echo."""
    return [word.strip() for word in re.sub(r"^C\d:\w+\s+", "", reply.upper()).split(",")]


def codes_without_line_feed(levels: NDArray[np.float64]) -> NDArray[np.int16]:
    """Round to 16-bit codes that hold no byte 0x0A, at which an SDG ends a socket's message.

    That rules out 256 neighbouring codes. Each point's error is carried into the next, which moves
    it to high frequencies, where the amplifier under test removes it.
    """
    codes, carried, barred = [], 0.0, _LINE_FEED << 8
    for level in levels.tolist():
        wanted = level + carried
        code = min(max(round(wanted), -32767), 32767)
        if code >> 8 == _LINE_FEED:
            code = barred - 1 if code < barred + 128 else barred + 256
        elif code & 0xFF == _LINE_FEED:
            code += 1 if wanted > code else -1
        codes.append(code)
        carried = wanted - code
    return np.array(codes, "<i2")
