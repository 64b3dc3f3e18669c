"""Scope drivers: Keysight InfiniiVision X-Series and Rigol DS1000Z."""

import re

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.instruments.interfaces import SweepRequest
from wbsn.hil.instruments.scope_base import (
    PREAMBLE_QUERY,
    ROUNDING_MARGIN,
    Acquisition,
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
_TAG_LIST = ":WAV:SEGM:XLIS? TTAG"
_QUERIES_A_MESSAGE = 25  # of single segments, which keeps a message under 1 kB


class InfiniiVision(ScpiScope):
    """A Keysight InfiniiVision X-Series scope. Segmented memory is used if it is licensed."""

    models = r"(Agilent|Keysight).*,(DSO|MSO|EDU)-?X ?[1-4]\d\d[24][AGT]"
    _chains = True
    _bulk = False  # whether all segments come in one block
    _points = ""  # a setting to send once there is a record to apply it to
    _segments_accepted = 0  # the largest count so far
    _triggered = False

    @property
    def _inputs(self) -> int:
        return int(self.session.model[-2])

    def _prepare(self, request: SweepRequest) -> AcquisitionLayout:
        self._batch.send(":RUN")
        self._batch.set("scope", ":TIM:MODE MAIN", ":TIM:REF CENT", ":ACQ:TYPE NORM")
        self._set_inputs(request, offset_v=request.high_v / 2)
        self._set_trigger(request)
        layout = self._segments(request) or self._long_record(request)
        length_s = span_s(request, 1 if layout.segmented else layout.pulses)[1]
        # The scope decimates by a whole factor, so it may send only half of the requested points.
        wanted = round_up_125(max(2 * length_s / request.interval_s, 100))
        self._points = f":WAV:POIN {min(round(wanted), _MAX_POINTS)}"
        return layout

    def _segments(self, request: SweepRequest) -> AcquisitionLayout | None:
        batch, self._bulk = self._batch, False
        if request.count < 2 or not batch.try_set("mode", ":ACQ:MODE SEGM"):
            return None
        self._set_time_base(request, 1)
        limits = (min(request.count, limit) for limit in _SEGMENT_LIMITS)
        most = next(filter(self._holds_segments, limits), 0)
        if (pulses := self._most_pulses(request, most, self._set_segments, segmented=True)) < 2:
            return None
        self._bulk = batch.try_set("bulk", ":WAV:SEGM:ALL ON")
        return AcquisitionLayout(pulses, segmented=True)

    def _holds_segments(self, count: int) -> bool:
        if count > self._segments_accepted:
            if not self._batch.try_set("segments", f":ACQ:SEGM:COUN {count}"):
                self._batch.forget("segments")  # it may have taken its largest count instead
                return False
            self._segments_accepted = count
        return True

    def _set_segments(self, count: int) -> None:
        self._batch.set("segments", f":ACQ:SEGM:COUN {max(count, 2)}")
        self._expect(":ACQ:SEGM:COUN?", "segment count", max(count, 2))

    def _long_record(self, request: SweepRequest) -> AcquisitionLayout:
        self._batch.set("mode", ":ACQ:MODE RTIM")
        self._batch.try_set("bulk", ":WAV:SEGM:ALL OFF")
        pulses = self._most_pulses(
            request, request.count, lambda n: self._set_time_base(request, n)
        )
        if not pulses:
            raise self._too_coarse(request)
        return AcquisitionLayout(pulses, segmented=False)

    def _set_time_base(self, request: SweepRequest, pulses: int) -> None:
        pulses = min(pulses, int(_MAX_TRAIN_S / request.period_s) + 1)
        start_s, length_s = span_s(request, pulses)
        self._batch.set(
            "time", f":TIM:RANG {length_s:.6g}", f":TIM:POS {start_s + length_s / 2:.9g}"
        )

    def _single(self) -> bool:
        self._batch.send(":STOP")
        self._batch.ask("*OPC?", ":AER?", ":TER?")  # both registers latch until they are read
        self._again()
        return self.session.wait(lambda: self._registers(":AER?") == [1])

    def _again(self) -> bool:
        """Arm without waiting. The trigger register tells this acquisition from the last one."""
        self._triggered = False
        self._batch.send(":SING")
        return True

    def _stopped(self) -> bool:
        triggered, condition = self._registers(":TER?", ":OPER:COND?")
        self._triggered |= bool(triggered)
        return self._triggered and not condition & _RUNNING

    def _registers(self, *queries: str) -> list[int]:
        replies = zip(self._batch.ask(*queries), queries, strict=True)
        return [self.session.whole(reply, query) for reply, query in replies]

    def _triggers_seen(self, layout: AcquisitionLayout) -> int:
        return self.session.count(":WAV:SEGM:COUN?") if layout.segmented else 0

    def _read(self, request: SweepRequest, layout: AcquisitionLayout) -> Acquisition:
        session, rows = self.session, layout.pulses if layout.segmented else 1
        sources = {n: f":WAV:SOUR CHAN{n}" for n in used_channels(request)}
        if self._points:
            self._batch.set("transfer", ":WAV:FORM BYTE", ":WAV:UNS 1", ":WAV:POIN:MODE RAW")
            self._batch.send(sources[request.trigger_channel], self._points)
            self._points = ""
            self._expect(":WAV:FORM?", "data format", "BYTE")
        if layout.segmented:
            self._expect(":WAV:SEGM:COUN?", "number of segments taken", rows)
        queries = [f"{source};{PREAMBLE_QUERY}" for source in sources.values()]
        replies = self._batch.ask(*queries, *[_TAG_LIST] * self._bulk)
        preambles = [Preamble.parse(session, *each) for each in zip(replies, queries, strict=False)]
        blocks = self._data(list(sources.values()), rows)
        channels = {
            n: self._record(preamble, data, rows)
            for n, preamble, data in zip(sources, preambles, blocks, strict=True)
        }
        if not layout.segmented:
            return Acquisition(channels)
        return Acquisition(channels, self._segment_times_s(rows, replies[-1]))

    def _record(self, preamble: Preamble, data: bytes, rows: int) -> ScopeRecord:
        if preamble.type == _PEAK_DETECT or not data or len(data) != rows * preamble.points:
            raise self.session.bad_reply(
                ":WAV:DATA?", f"{len(data)} of {rows * preamble.points:g} points"
            )
        volts = (np.arange(256) - preamble.y_reference) * preamble.code_v + preamble.y_origin
        volts[0] = np.nan  # the code for a missing sample
        codes = np.frombuffer(data, np.uint8).reshape(rows, -1)
        return ScopeRecord(codes, volts.astype(np.float32), preamble.start_s, preamble.interval_s)

    def _data(self, sources: list[str], rows: int) -> list[bytes]:
        if self._bulk or rows == 1:
            blocks = self.session.blocks([f"{source};:WAV:DATA?" for source in sources])
            # Some firmware sends one segment over and over, which would look like zero jitter.
            if rows == 1 or all(data != data[: len(data) // rows] * rows for data in blocks):
                return blocks
            self._batch.set("bulk", ":WAV:SEGM:ALL OFF")
            self._batch.ask()
            self._bulk = False
        read = []
        for source in sources:
            self.session.write(source)
            messages = map(self.session.blocks, _for_segments(rows, ":WAV:DATA?"))
            read.append(b"".join(data for blocks in messages for data in blocks))
        return read

    def _segment_times_s(self, rows: int, tag_list: str) -> NDArray[np.float64]:
        session, query = self.session, _TAG_LIST if self._bulk else ":WAV:SEGM:TTAG?"
        if self._bulk:
            header = re.match(r"#(\d)", tag_list)
            tags = tag_list[2 + int(header[1]) if header else 0 :].split(",")
        else:
            tags = [tag for each in _for_segments(rows, query) for tag in session.queries(each)]
        times_s = np.array([session.parse(tag, query) for tag in tags])
        in_order = np.isfinite(times_s).all() and (np.diff(times_s) > 0).all()
        if len(tags) != rows or not in_order:
            raise session.bad_reply(query, ",".join(tags))
        return np.asarray(times_s - times_s[0])


def _for_segments(rows: int, query: str) -> list[list[str]]:
    """Return the query for each segment, in groups that fit one message."""
    queries = [f":ACQ:SEGM:IND {row + 1};{query}" for row in range(rows)]
    return [queries[at : at + _QUERIES_A_MESSAGE] for at in range(0, rows, _QUERIES_A_MESSAGE)]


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
        self._batch.send(":RUN")
        self._batch.set("scope", ":TIM:MODE MAIN", ":ACQ:TYPE NORM")
        self._set_inputs(request, offset_v=-request.high_v / 2)
        self._set_trigger(request)
        pulses = self._most_pulses(request, request.count, lambda n: self._set_record(request, n))
        if not pulses:
            raise self._too_coarse(request)
        return AcquisitionLayout(pulses, segmented=False)

    def _set_record(self, request: SweepRequest, pulses: int) -> None:
        """Choose the smallest memory depth that suffices, because reading it is slow."""
        start_s, length_s = span_s(request, pulses)
        scale_s = min(round_up_125(length_s / _DIVISIONS), _MAX_SCALE_S)
        length_s, sharing = _DIVISIONS * scale_s, {1: 1, 2: 2}.get(len(used_channels(request)), 4)
        self._batch.set("time", f":TIM:SCAL {scale_s:g}", f":TIM:OFFS {start_s + length_s / 2:.9g}")
        needed = length_s / request.interval_s / ROUNDING_MARGIN
        depths = [each // sharing for each in _DEPTHS]
        for depth in [each for each in depths if each >= needed] or depths[-1:]:
            self._batch.set("depth", f":ACQ:MDEP {depth}")
            self._expect(":ACQ:MDEP?", "memory depth", str(depth))
            if depth == depths[-1] or self._rate_ratio(request) >= 1:
                break
        self._stored = min(depth, round(length_s * _MAX_RATE_HZ / sharing))

    def _single(self) -> bool:
        """Leave the STOP state first, or it would be mistaken for the end of this acquisition."""
        self._batch.send(":RUN")
        if not self.session.wait(lambda: not self._stopped()):
            return False
        self._batch.send(":SING")
        # With pulses already coming, WAIT may be too brief to see.
        return self.session.wait(lambda: self._status() in ("WAIT", "TD", "STOP"))

    def _status(self) -> str:
        status = self.session.query(":TRIG:STAT?").upper()
        if status not in ("TD", "WAIT", "RUN", "AUTO", "STOP"):
            raise self.session.bad_reply(":TRIG:STAT?", status)
        return status

    def _stopped(self) -> bool:
        return self._status() == "STOP"

    def _read(self, request: SweepRequest, layout: AcquisitionLayout) -> Acquisition:
        channels = {n: self._channel(n) for n in used_channels(request)}
        self._batch.ask()
        return Acquisition(channels)

    def _channel(self, channel: int) -> ScopeRecord:
        self._batch.send(f":WAV:SOUR CHAN{channel}", ":WAV:MODE RAW", ":WAV:FORM BYTE")
        preamble = Preamble.parse(self.session, self.session.query(PREAMBLE_QUERY))
        data = b"".join(map(self._chunk, range(0, self._stored, _CHUNK_POINTS)))
        volts = (np.arange(256) - preamble.y_origin - preamble.y_reference) * preamble.code_v
        codes = np.frombuffer(data, np.uint8)[None]
        return ScopeRecord(codes, volts.astype(np.float32), preamble.start_s, preamble.interval_s)

    def _chunk(self, first: int) -> bytes:
        stop = min(first + _CHUNK_POINTS, self._stored)
        self._batch.send(f":WAV:STAR {first + 1}", f":WAV:STOP {stop}")
        if len(data := self.session.block(":WAV:DATA?")) != stop - first:
            raise self.session.bad_reply(":WAV:DATA?", f"{len(data)} points of {stop - first}")
        return data
