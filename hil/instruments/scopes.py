"""Scope drivers: Keysight InfiniiVision X-Series and Rigol DS1000Z."""

import re

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.instruments.interfaces import SweepRequest
from wbsn.hil.instruments.scope_base import (
    ROUNDING_MARGIN,
    AcquisitionLayout,
    Preamble,
    ScopeRecord,
    ScpiScope,
    round_up_125,
    span_s,
    used_channels,
)

_RUNNING = 8  # in the operation condition register
_SEGMENT_LIMITS = (1000, 500, 250, 50, 25)
_MAX_POINTS = 8_000_000
_MAX_TRAIN_S = 400.0  # the time base ends at 500 s
_PEAK_DETECT = 1


class InfiniiVision(ScpiScope):
    """A Keysight InfiniiVision X-Series scope. Segmented memory is used if it is licensed."""

    models = r"(Agilent|Keysight).*,(DSO|MSO|EDU)-?X ?[1-4]\d\d[24][AGT]"
    _bulk = False  # whether all segments come in one block
    _transfer: tuple[str, ...] = ()  # settings to send once there is a record to apply them to

    @property
    def _inputs(self) -> int:
        return int(self.session.model[-2])

    def _prepare(self, request: SweepRequest) -> AcquisitionLayout:
        self.session.command(":STOP", ":TIM:MODE MAIN", ":TIM:REF CENT", ":ACQ:TYPE NORM")
        self._set_inputs(request, offset_v=request.high_v / 2)
        self._set_trigger(request)
        layout = self._segments(request) or self._long_record(request)
        length_s = span_s(request, 1 if layout.segmented else layout.pulses)[1]
        # The scope decimates by a whole factor, so it may send only half of the requested points.
        wanted = round_up_125(max(2 * length_s / request.interval_s, 100))
        points = f":WAV:POIN {min(round(wanted), _MAX_POINTS)}"
        self._transfer = (":WAV:FORM BYTE", ":WAV:UNS 1", ":WAV:POIN:MODE RAW", points)
        return layout

    def _segments(self, request: SweepRequest) -> AcquisitionLayout | None:
        session, self._bulk = self.session, False
        if request.count < 2 or not session.attempt(":ACQ:MODE SEGM"):
            return None
        self._set_time_base(request, 1)
        limits = (min(request.count, limit) for limit in _SEGMENT_LIMITS)
        most = next((n for n in limits if session.attempt(f":ACQ:SEGM:COUN {n}")), 0)
        pulses = self._most_pulses(
            request, most, lambda n: session.command(f":ACQ:SEGM:COUN {max(n, 2)}")
        )
        if pulses < 2:
            return None
        session.confirm("segment count", pulses, session.number(":ACQ:SEGM:COUN?"))
        self._bulk = session.attempt(":WAV:SEGM:ALL ON")
        return AcquisitionLayout(pulses, segmented=True)

    def _long_record(self, request: SweepRequest) -> AcquisitionLayout:
        self.session.command(":ACQ:MODE RTIM")
        self.session.attempt(":WAV:SEGM:ALL OFF")
        pulses = self._most_pulses(
            request, request.count, lambda n: self._set_time_base(request, n)
        )
        if not pulses:
            raise self._too_coarse(request)
        return AcquisitionLayout(pulses, segmented=False)

    def _set_time_base(self, request: SweepRequest, pulses: int) -> None:
        pulses = min(pulses, int(_MAX_TRAIN_S / request.period_s) + 1)
        start_s, length_s = span_s(request, pulses)
        self.session.command(f":TIM:RANG {length_s:.6g}", f":TIM:POS {start_s + length_s / 2:.9g}")

    def _single(self) -> bool:
        self.session.command(":STOP")
        for query in ("*OPC?", ":AER?", ":TER?"):  # both registers latch until they are read
            self.session.count(query)
        self.session.command(":SING")
        return self.session.wait(lambda: self.session.count(":AER?") == 1)

    def _stopped(self) -> bool:
        return not self.session.count(":OPER:COND?") & _RUNNING

    def _triggers_seen(self, layout: AcquisitionLayout, stopped: bool) -> int:
        if layout.segmented:
            return self.session.count(":WAV:SEGM:COUN?")
        return layout.pulses * (stopped and self.session.count(":TER?") == 1)

    def _read(self, channel: int, layout: AcquisitionLayout) -> ScopeRecord:
        session, rows = self.session, layout.pulses if layout.segmented else 1
        session.command(f":WAV:SOUR CHAN{channel}", *self._transfer)
        self._transfer = ()
        preamble = Preamble.read(session)
        data = self._segment_data(rows) if layout.segmented else session.block(":WAV:DATA?")
        if preamble.type == _PEAK_DETECT or not data or len(data) != rows * preamble.points:
            raise session.bad_reply(
                ":WAV:DATA?", f"{len(data)} of {rows * preamble.points:g} points"
            )
        volts = (np.arange(256) - preamble.y_reference) * preamble.code_v + preamble.y_origin
        volts[0] = np.nan  # a hole: no sample was taken there
        codes = np.frombuffer(data, np.uint8).reshape(rows, -1)
        return ScopeRecord(codes, volts.astype(np.float32), preamble.start_s, preamble.interval_s)

    def _segment_data(self, rows: int) -> bytes:
        if self._bulk:
            data = self.session.block(":WAV:DATA?")
            # Some firmware sends one segment over and over, which would look like zero jitter.
            if data != data[: len(data) // rows] * rows:
                return data
            self.session.command(":WAV:SEGM:ALL OFF")
            self._bulk = False
        return b"".join(self.session.block(self._for_segment(n, ":WAV:DATA?")) for n in range(rows))

    def _segment_times_s(self, layout: AcquisitionLayout) -> NDArray[np.float64]:
        session, query = self.session, ":WAV:SEGM:XLIS? TTAG" if self._bulk else ":WAV:SEGM:TTAG?"
        if self._bulk:
            reply = session.query(query)
            header = re.match(r"#(\d)", reply)
            tags = reply[2 + int(header[1]) if header else 0 :].split(",")
        else:
            tags = [session.query(self._for_segment(n, query)) for n in range(layout.pulses)]
        times_s = np.array([session.parse(tag, query) for tag in tags])
        in_order = np.isfinite(times_s).all() and (np.diff(times_s) > 0).all()
        if len(tags) != layout.pulses or not in_order:
            raise session.bad_reply(query, ",".join(tags))
        return np.asarray(times_s - times_s[0])

    @staticmethod
    def _for_segment(segment: int, query: str) -> str:
        return f":ACQ:SEGM:IND {segment + 1};{query}"


_DIVISIONS = 12
_DEPTHS = (12_000, 120_000, 1_200_000, 12_000_000)  # shared by the channels that are on
_MAX_RATE_HZ = 1e9  # also shared by the channels that are on
_MAX_SCALE_S = 50.0
_CHUNK_POINTS = 250_000


class Ds1000z(ScpiScope):
    """A four-channel Rigol DS1000Z. It has no segments, so its deep memory is read in chunks."""

    models = r"Rigol.*,(DS|MSO)1\d\d4Z(-S)?( Plus)?"
    _stored = 0  # points in memory, which the preamble does not report

    @property
    def _inputs(self) -> int:
        return 4

    def _prepare(self, request: SweepRequest) -> AcquisitionLayout:
        # A stopped scope silently ignores a new memory depth.
        self.session.command(":RUN", ":TIM:MODE MAIN", ":ACQ:TYPE NORM")
        self._set_inputs(request, offset_v=-request.high_v / 2)
        self._set_trigger(request)
        pulses = self._most_pulses(request, request.count, lambda n: self._set_record(request, n))
        if not pulses:
            raise self._too_coarse(request)
        return AcquisitionLayout(pulses, segmented=False)

    def _set_record(self, request: SweepRequest, pulses: int) -> None:
        """Choose the smallest memory depth that suffices, because reading it is slow."""
        session, (start_s, length_s) = self.session, span_s(request, pulses)
        scale_s = min(round_up_125(length_s / _DIVISIONS), _MAX_SCALE_S)
        length_s, sharing = _DIVISIONS * scale_s, {1: 1, 2: 2}.get(len(used_channels(request)), 4)
        session.command(f":TIM:SCAL {scale_s:g}", f":TIM:OFFS {start_s + length_s / 2:.9g}")
        for depth in (depth // sharing for depth in _DEPTHS):
            session.command(f":ACQ:MDEP {depth}")
            if session.number(":ACQ:SRAT?") * request.interval_s * ROUNDING_MARGIN >= 1:
                break
        session.confirm("memory depth", str(depth), session.query(":ACQ:MDEP?"))
        self._stored = min(depth, round(length_s * _MAX_RATE_HZ / sharing))

    def _single(self) -> bool:
        """Leave the STOP state first, or it would be mistaken for the end of this acquisition."""
        self.session.command(":RUN")
        if not self.session.wait(lambda: not self._stopped()):
            return False
        self.session.command(":SING")
        # With pulses already coming, WAIT may be too brief to see.
        return self.session.wait(lambda: self._status() in ("WAIT", "TD", "STOP"))

    def _status(self) -> str:
        status = self.session.query(":TRIG:STAT?").upper()
        if status not in ("TD", "WAIT", "RUN", "AUTO", "STOP"):
            raise self.session.bad_reply(":TRIG:STAT?", status)
        return status

    def _stopped(self) -> bool:
        return self._status() == "STOP"

    def _read(self, channel: int, layout: AcquisitionLayout) -> ScopeRecord:
        self.session.command(f":WAV:SOUR CHAN{channel}", ":WAV:MODE RAW", ":WAV:FORM BYTE")
        preamble = Preamble.read(self.session)
        data = b"".join(map(self._chunk, range(0, self._stored, _CHUNK_POINTS)))
        volts = (np.arange(256) - preamble.y_origin - preamble.y_reference) * preamble.code_v
        codes = np.frombuffer(data, np.uint8)[None]
        return ScopeRecord(codes, volts.astype(np.float32), preamble.start_s, preamble.interval_s)

    def _chunk(self, first: int) -> bytes:
        stop = min(first + _CHUNK_POINTS, self._stored)
        self.session.command(f":WAV:STAR {first + 1}", f":WAV:STOP {stop}")
        if len(data := self.session.block(":WAV:DATA?")) != stop - first:
            raise self.session.bad_reply(":WAV:DATA?", f"{len(data)} points of {stop - first}")
        return data
