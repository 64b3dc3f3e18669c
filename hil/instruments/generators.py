"""The generators that speak SCPI: Keysight 33500B and 33600A, Rigol DG1000Z, WaveGen."""

import math
import re
from typing import ClassVar

import numpy as np

from wbsn.errors import RigError
from wbsn.hil.instruments.infiniivision import InfiniiVision
from wbsn.hil.instruments.interfaces import GeneratorSpec
from wbsn.hil.instruments.playing import ScpiGenerator, Setup
from wbsn.hil.instruments.session import Session


class _Tree(ScpiGenerator):
    """The three keep the same settings under different roots."""

    _root = ":SOUR1"
    _output = ":OUTP1"
    _width = "FUNC:PULS:WIDT"
    _shapes: ClassVar[dict[str, str]] = {"sine": "SIN", "pulse": "PULS", "arb": "ARB"}
    _modes: tuple[str, ...] = ()  # commands that undo what the last user may have left on

    def _switch(self, on: bool) -> bool:
        self.session.command(f"{self._output} {'ON' if on else 'OFF'}")
        reply = self.session.query(f"{self._output}?")
        if (state := reply.upper().lstrip("+")) not in ("0", "1", "OFF", "ON"):
            raise self.session.nonsense(f"{self._output}?", reply)
        return state in ("1", "ON")

    def _set(self, *settings: str) -> None:
        self.session.command(*(f"{self._root}:{setting}" for setting in settings))

    def _get(self, setting: str) -> float:
        return self.session.number(f"{self._root}:{setting}?")

    def _leave_modes(self) -> None:
        for command in self._modes:
            self.session.attempt(command)  # a model that lacks the mode is not in it
        self._modes = ()

    def _set_timing(self, setup: Setup) -> None:
        """As a sine, so that the old width cannot conflict with the new period."""
        self._set("FUNC SIN", f"FREQ {setup.frequency_hz:.12g}")
        if setup.shape == "pulse":
            self._set(f"{self._width} {setup.width_s:.12g}", "FUNC PULS")

    def _set_levels(self, setup: Setup) -> None:
        """The old offset could leave no room for the new amplitude."""
        self._set("VOLT:OFFS 0", f"VOLT {setup.vpp:.9g}")
        if setup.offset_v:
            self._set(f"VOLT:OFFS {setup.offset_v:.9g}")

    def _read_back(self, setup: Setup) -> None:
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
        """Left at 50 Ω, the real voltage is twice the one shown."""
        reply = self.session.query(query := f"{self._output}:LOAD?")
        if not reply.upper().startswith("INF"):  # sources differ: a word, or 9.9E37
            self.session.confirm("load in Ω", math.inf, self.session.parse(reply, query))

    def _confirm_arb(self, setup: Setup) -> None:
        self._confirm_timing("sample rate in Hz", setup.rate_hz, self._get("FUNC:ARB:SRAT"))


class Trueform(_Tree):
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

    def _program(self, setup: Setup) -> None:
        self._leave_modes()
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

    def _load_arb(self, setup: Setup) -> None:
        self._set("FUNC SIN", "DATA:VOL:CLE")
        self.session.command(":FORM:BORD NORM")
        codes = np.round(setup.codes(32767)).astype(">i2")
        self.session.upload(":SOUR1:DATA:ARB:DAC WBSN,", codes.tobytes())
        self._set("FUNC:ARB WBSN", f"FUNC:ARB:SRAT {setup.rate_hz:.12g}", "FUNC:ARB:FILT OFF")
        self._set("FUNC ARB")

    def _read_back(self, setup: Setup) -> None:
        super()._read_back(setup)
        self.session.confirm("sum state", int(bool(setup.second_hz)), self._get("SUM:STAT"))
        if setup.second_hz:
            self._confirm_timing("second tone in Hz", setup.second_hz, self._get("SUM:INT:FREQ"))


class Dg1000z(_Tree):
    models = r"Rigol.*,DG10\d\dZ"
    spec = GeneratorSpec(0.002, 20, 1, 0.002, thd_percent=0.075, timebase_ppm=1)
    arb_points = (8, 2_000_000)
    _width = "PULS:WIDT"
    _shapes: ClassVar[dict[str, str]] = {"sine": "SIN", "pulse": "PULS", "arb": "USER"}
    _modes = (":SOUR1:MOD OFF", ":SOUR1:SWE:STAT OFF", ":SOUR1:HARM OFF", ":OUTP1:POL NORM")
    _PACKET_POINTS = 16384

    def _program(self, setup: Setup) -> None:
        self._leave_modes()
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

    def _load_arb(self, setup: Setup) -> None:
        codes = np.round(setup.codes(8191.5) + 8191.5).astype("<u2")
        # Even packets, since a short last one would be refused.
        packets = np.array_split(codes, math.ceil(len(codes) / self._PACKET_POINTS))
        for packet in packets:
            flag = "END" if packet is packets[-1] else "CON"
            self.session.upload(f":SOUR1:TRAC:DATA:DAC16 VOLATILE,{flag},", packet.tobytes())


class WaveGen(_Tree):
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

    def _program(self, setup: Setup) -> None:
        self.session.command(":WGEN:RST")  # ends any modulation, and leaves the scope alone
        self._set("OUTP:LOAD ONEM")
        self._set_timing(setup)
        if setup.shape == "arb":
            values = ",".join(f"{value:.4f}" for value in setup.codes(1))
            self._set(f"ARB:DATA {values}", "ARB:INT OFF", "FUNC ARB")
        self._set_levels(setup)

    def _confirm_load(self) -> None:
        self.session.confirm("load", "ONEM", self.session.query(":WGEN:OUTP:LOAD?").upper())

    def _confirm_arb(self, setup: Setup) -> None:
        self._confirm_timing("frequency in Hz", setup.frequency_hz, self._get("FREQ"))
        self.session.confirm("points", len(setup.codes(1)), self._get("ARB:DATA:ATTR:POIN"))
