"""Keysight InfiniiVision X-Series scopes, with segmented memory where it is licensed."""

import re

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.instruments.interfaces import SweepRequest
from wbsn.hil.instruments.records import Preamble, Record
from wbsn.hil.instruments.sweeping import Layout, ScpiScope, span_s, step_up

_RUNNING = 8  # in the operation condition register
_SEGMENT_LIMITS = (1000, 500, 250, 50, 25)
_MAX_POINTS = 8_000_000
_MAX_TRAIN_S = 400.0  # the time base ends at 500 s
_PEAK_DETECT = 1


class InfiniiVision(ScpiScope):
    models = r"(Agilent|Keysight).*,(DSO|MSO|EDU)-?X ?[1-4]\d\d[24][AGT]"
    _bulk = False  # whether all segments come in one block
    _transfer: tuple[str, ...] = ()  # settings to send once there is a record to apply them to

    @property
    def _inputs(self) -> int:
        return int(self.session.model[-2])

    def _prepare(self, request: SweepRequest) -> Layout:
        self.session.command(":STOP", ":TIM:MODE MAIN", ":TIM:REF CENT", ":ACQ:TYPE NORM")
        self._set_inputs(request, offset_v=request.high_v / 2)
        self._set_trigger(request)
        layout = self._segments(request) or self._long_record(request)
        length_s = span_s(request, 1 if layout.segmented else layout.pulses)[1]
        # The scope thins a record by a whole factor, so up to half of what is asked may not come.
        wanted = step_up(max(2 * length_s / request.interval_s, 100))
        points = f":WAV:POIN {min(round(wanted), _MAX_POINTS)}"
        self._transfer = (":WAV:FORM BYTE", ":WAV:UNS 1", ":WAV:POIN:MODE RAW", points)
        return layout

    def _segments(self, request: SweepRequest) -> Layout | None:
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
        return Layout(pulses, segmented=True)

    def _long_record(self, request: SweepRequest) -> Layout:
        self.session.command(":ACQ:MODE RTIM")
        self.session.attempt(":WAV:SEGM:ALL OFF")
        pulses = self._most_pulses(
            request, request.count, lambda n: self._set_time_base(request, n)
        )
        if not pulses:
            raise self._too_coarse(request)
        return Layout(pulses, segmented=False)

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

    def _triggers_seen(self, layout: Layout, stopped: bool) -> int:
        if layout.segmented:
            return self.session.count(":WAV:SEGM:COUN?")
        return layout.pulses * (stopped and self.session.count(":TER?") == 1)

    def _read(self, channel: int, layout: Layout) -> Record:
        session, rows = self.session, layout.pulses if layout.segmented else 1
        session.command(f":WAV:SOUR CHAN{channel}", *self._transfer)
        self._transfer = ()
        preamble = Preamble.read(session)
        data = self._segment_data(rows) if layout.segmented else session.block(":WAV:DATA?")
        if preamble.type == _PEAK_DETECT or not data or len(data) != rows * preamble.points:
            raise session.nonsense(
                ":WAV:DATA?", f"{len(data)} of {rows * preamble.points:g} points"
            )
        volts = (np.arange(256) - preamble.y_reference) * preamble.code_v + preamble.y_origin
        volts[0] = np.nan  # a hole: no sample was taken there
        codes = np.frombuffer(data, np.uint8).reshape(rows, -1)
        return Record(codes, volts.astype(np.float32), preamble.start_s, preamble.interval_s)

    def _segment_data(self, rows: int) -> bytes:
        if self._bulk:
            data = self.session.block(":WAV:DATA?")
            # Some firmware sends one segment over and over, which would pass for no jitter.
            if data != data[: len(data) // rows] * rows:
                return data
            self.session.command(":WAV:SEGM:ALL OFF")
            self._bulk = False
        return b"".join(self.session.block(self._of(n, ":WAV:DATA?")) for n in range(rows))

    def _segment_times_s(self, layout: Layout) -> NDArray[np.float64]:
        session, query = self.session, ":WAV:SEGM:XLIS? TTAG" if self._bulk else ":WAV:SEGM:TTAG?"
        if self._bulk:
            reply = session.query(query)
            header = re.match(r"#(\d)", reply)
            tags = reply[2 + int(header[1]) if header else 0 :].split(",")
        else:
            tags = [session.query(self._of(n, query)) for n in range(layout.pulses)]
        times_s = np.array([session.parse(tag, query) for tag in tags])
        in_order = np.isfinite(times_s).all() and (np.diff(times_s) > 0).all()
        if len(tags) != layout.pulses or not in_order:
            raise session.nonsense(query, ",".join(tags))
        return np.asarray(times_s - times_s[0])

    @staticmethod
    def _of(segment: int, query: str) -> str:
        return f":ACQ:SEGM:IND {segment + 1};{query}"
