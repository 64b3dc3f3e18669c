"""The four-channel Rigol DS1000Z scopes: no segments, but a deep memory that is read in chunks."""

import numpy as np

from wbsn.hil.instruments.interfaces import SweepRequest
from wbsn.hil.instruments.records import Preamble, Record
from wbsn.hil.instruments.sweeping import SLACK, Layout, ScpiScope, span_s, step_up, used

_DIVISIONS = 12
_DEPTHS = (12_000, 120_000, 1_200_000, 12_000_000)  # shared by the channels that are on
_MAX_RATE_HZ = 1e9  # and so is this
_MAX_SCALE_S = 50.0
_CHUNK_POINTS = 250_000


class Ds1000z(ScpiScope):
    models = r"Rigol.*,(DS|MSO)1\d\d4Z(-S)?( Plus)?"
    _stored = 0  # points in memory, which the preamble does not tell

    @property
    def _inputs(self) -> int:
        return 4

    def _prepare(self, request: SweepRequest) -> Layout:
        # A stopped scope ignores a new memory depth without a word.
        self.session.command(":RUN", ":TIM:MODE MAIN", ":ACQ:TYPE NORM")
        self._set_inputs(request, offset_v=-request.high_v / 2)
        self._set_trigger(request)
        pulses = self._most_pulses(request, request.count, lambda n: self._set_record(request, n))
        if not pulses:
            raise self._too_coarse(request)
        return Layout(pulses, segmented=False)

    def _set_record(self, request: SweepRequest, pulses: int) -> None:
        """With the least memory that will do, since reading it is slow."""
        session, (start_s, length_s) = self.session, span_s(request, pulses)
        scale_s = min(step_up(length_s / _DIVISIONS), _MAX_SCALE_S)
        length_s, sharing = _DIVISIONS * scale_s, {1: 1, 2: 2}.get(len(used(request)), 4)
        session.command(f":TIM:SCAL {scale_s:g}", f":TIM:OFFS {start_s + length_s / 2:.9g}")
        for depth in (depth // sharing for depth in _DEPTHS):
            session.command(f":ACQ:MDEP {depth}")
            if session.number(":ACQ:SRAT?") * request.interval_s * SLACK >= 1:
                break
        session.confirm("memory depth", str(depth), session.query(":ACQ:MDEP?"))
        self._stored = min(depth, round(length_s * _MAX_RATE_HZ / sharing))

    def _single(self) -> bool:
        """Leave the last STOP behind first, or it would pass for this acquisition's."""
        self.session.command(":RUN")
        if not self.session.wait(lambda: not self._stopped()):
            return False
        self.session.command(":SING")
        # With pulses already coming, WAIT may be too brief to see.
        return self.session.wait(lambda: self._status() in ("WAIT", "TD", "STOP"))

    def _status(self) -> str:
        status = self.session.query(":TRIG:STAT?").upper()
        if status not in ("TD", "WAIT", "RUN", "AUTO", "STOP"):
            raise self.session.nonsense(":TRIG:STAT?", status)
        return status

    def _stopped(self) -> bool:
        return self._status() == "STOP"

    def _read(self, channel: int, layout: Layout) -> Record:
        self.session.command(f":WAV:SOUR CHAN{channel}", ":WAV:MODE RAW", ":WAV:FORM BYTE")
        preamble = Preamble.read(self.session)
        data = b"".join(map(self._chunk, range(0, self._stored, _CHUNK_POINTS)))
        volts = (np.arange(256) - preamble.y_origin - preamble.y_reference) * preamble.code_v
        codes = np.frombuffer(data, np.uint8)[None]
        return Record(codes, volts.astype(np.float32), preamble.start_s, preamble.interval_s)

    def _chunk(self, first: int) -> bytes:
        stop = min(first + _CHUNK_POINTS, self._stored)
        self.session.command(f":WAV:STAR {first + 1}", f":WAV:STOP {stop}")
        if len(data := self.session.block(":WAV:DATA?")) != stop - first:
            raise self.session.nonsense(":WAV:DATA?", f"{len(data)} points of {stop - first}")
        return data
