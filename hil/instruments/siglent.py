"""Siglent SDG1000X and SDG2000X. They have no error queue, so all is checked by read-back."""

import re

import numpy as np

from wbsn.hil.instruments.interfaces import GeneratorSpec
from wbsn.hil.instruments.playing import ScpiGenerator, Setup

_SHAPES = {"sine": "SINE", "pulse": "PULSE", "arb": "ARB"}
_MODES = {"BTWV": "burst", "MDWV": "modulation", "SWWV": "sweep"}


class Sdg(ScpiGenerator):
    models = r"Siglent.*,SDG[12]\d\d\dX( Plus)?"
    spec = GeneratorSpec(0.002, 20, 1, 0.002, thd_percent=0.075, timebase_ppm=25)
    arb_points = (2, 16384)
    adds_tones = True

    def start(self) -> None:
        pass

    def _switch(self, on: bool) -> bool:
        self.session.write(f"C1:OUTP {'ON' if on else 'OFF'}")
        if (state := self._words("C1:OUTP?")[0]) not in ("ON", "OFF"):
            raise self.session.nonsense("C1:OUTP?", state)
        return state == "ON"

    def _program(self, setup: Setup) -> None:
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

    def _set_wave(self, channel: str, setup: Setup, frequency_hz: float) -> None:
        fields = [f"WVTP,{_SHAPES[setup.shape]}", f"FRQ,{frequency_hz:.12g}", "OFST,0"]
        fields += [f"AMP,{setup.vpp:.9g}", f"OFST,{setup.offset_v:.9g}"]
        fields += [f"WIDTH,{setup.width_s:.12g}"] * (setup.shape == "pulse")
        for field in fields:
            self.session.write(f"{channel}:BSWV {field}")

    def _read_back(self, setup: Setup) -> None:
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

    def _confirm_wave(self, channel: str, setup: Setup, frequency_hz: float) -> None:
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
        """The fields of a reply, without the header that it may echo."""
        reply = re.sub(r"^C\d:\w+\s+", "", self.session.query(query).upper())
        return [word.strip() for word in reply.split(",")]

    def _field(self, words: list[str], key: str) -> str:
        if key not in words[:-1]:
            raise self.session.nonsense(f"a query for {key}", ",".join(words))
        return words[words.index(key) + 1]
