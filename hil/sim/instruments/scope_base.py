"""The commands that the simulated scopes share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.sim.instruments.scpi import Boolean, Choice, Number, ScpiError, ScpiParser, numbered
from wbsn.hil.sim.signals import LogicTrace, Terminals

PROBE_RATIO = 10.0
RISE_S = 20e-9  # of the logic edge, the probe and the scope together
NOISE_CODES = 0.7
TRIGGER_TIMEOUT_S = 30.0  # a trigger further off than this is taken never to come


@dataclass
class InputSettings:
    shown: bool = False
    probe: float = PROBE_RATIO
    scale_v: float = 5.0
    offset_v: float = 0.0
    coupling: str = "DC"
    inverted: bool = False
    limited: bool = False

    @property
    def range_v(self) -> float:
        return 8 * self.scale_v

    @range_v.setter
    def range_v(self, value: float) -> None:
        self.scale_v = value / 8

    @property
    def gain(self) -> float:
        """Volts shown for a volt at the probe's tip."""
        return self.probe / PROBE_RATIO * (-1 if self.inverted else 1)


@dataclass
class TriggerSettings:
    mode: str = "EDGE"
    source: str = "CHAN1"
    slope: str = "POS"
    level_v: float = 0.0
    sweep: str = "AUTO"
    holdoff_s: float = 40e-9


@dataclass(frozen=True)
class RecordTiming:
    """The sampling of one record, by the scope's own clock."""

    start_s: float
    interval_s: float
    points: int

    @property
    def stop_s(self) -> float:
        return self.start_s + self.points * self.interval_s


@dataclass(frozen=True)
class ArmedAcquisition:
    """An acquisition as it was set up when armed."""

    armed_s: float
    frame: RecordTiming
    count: int
    trigger: TriggerSettings
    inputs: list[InputSettings]


@dataclass(frozen=True, eq=False)
class AcquisitionMemory:
    shot: ArmedAcquisition
    triggers_s: NDArray[np.float64]
    starts_s: NDArray[np.float64]  # of each record's first point, on the true clock
    lines: dict[int, LogicTrace]
    noise_at: int


class Digitiser:
    def __init__(self, terminals: Terminals, rng: np.random.Generator, timebase_ppm: float) -> None:
        self._terminals = terminals
        self._rng = rng
        self.clock = 1 + rng.uniform(-0.8, 0.8) * timebase_ppm * 1e-6
        self._skews_s = rng.uniform(-0.5e-9, 0.5e-9, 4)
        self._gains = 1 + rng.uniform(-0.015, 0.015, 4)
        # Drawing noise for every point would be most of the simulator's work.
        self._noise = np.round(rng.normal(0, NOISE_CODES, 32749)).astype(np.int16)

    def complete(self, shot: ArmedAcquisition) -> AcquisitionMemory | None:
        """Let time pass to the end of the acquisition, unless its triggers will never come."""
        triggers_s = self._triggers(shot)
        if len(triggers_s) < shot.count:
            return None
        self._terminals.advance_to(triggers_s[-1] + max(shot.frame.stop_s, 0))
        return self._store(shot, triggers_s)

    def abort(self, shot: ArmedAcquisition) -> AcquisitionMemory | None:
        """The records finished by now."""
        now_s = self._terminals.now_s
        triggers_s = self._triggers(shot, now_s) if now_s > shot.armed_s else np.zeros(0)
        triggers_s = triggers_s[triggers_s + shot.frame.stop_s <= now_s]
        return self._store(shot, triggers_s) if len(triggers_s) else None

    def _triggers(self, shot: ArmedAcquisition, until_s: float = np.inf) -> NDArray[np.float64]:
        before_s = max(-shot.frame.start_s, 0)
        dead_s = max(max(shot.frame.stop_s, 0) + before_s + 1e-6, shot.trigger.holdoff_s)
        ready_s = start_s = shot.armed_s + before_s
        found: list[float] = []
        step_s, free_running = 0.01, shot.trigger.sweep == "AUTO"
        patience_s = 0.04 if free_running else TRIGGER_TIMEOUT_S
        while len(found) < shot.count and start_s < until_s:
            for edge_s in self._edges(shot, start_s, start_s + step_s).tolist():
                if edge_s >= ready_s and len(found) < shot.count:
                    found.append(edge_s)
                    ready_s = edge_s + dead_s
            start_s, step_s = start_s + step_s, min(2 * step_s, patience_s)
            if free_running and start_s > ready_s + patience_s:
                found.append(start_s)
                ready_s = start_s + dead_s
            elif start_s > max(ready_s, self._terminals.now_s) + patience_s:
                break
        return np.array(found[: shot.count])

    def _edges(self, shot: ArmedAcquisition, start_s: float, stop_s: float) -> NDArray[np.float64]:
        channel = int(shot.trigger.source[-1])
        line = self._terminals.probe(channel, start_s, stop_s)
        high_v = line.high_v * shot.inputs[channel - 1].gain
        if not min(0, high_v) < shot.trigger.level_v < max(0, high_v):
            return np.zeros(0)
        rising = (shot.trigger.slope == "POS") == (high_v > 0)
        return line.toggles_s[int(line.starts_high == rising) :: 2]

    def _store(self, shot: ArmedAcquisition, triggers_s: NDArray[np.float64]) -> AcquisitionMemory:
        frame = shot.frame
        # The sample clock runs free, so the trigger falls anywhere between two points.
        slips_s = self._rng.uniform(-0.5, 0.5, len(triggers_s)) * frame.interval_s
        starts_s = triggers_s + (frame.start_s + slips_s) / self.clock
        span_s = starts_s[0] - 1e-6, triggers_s[-1] + frame.stop_s / self.clock + frame.interval_s
        lines = {
            channel: self._terminals.probe(channel, *span_s)
            for channel, settings in enumerate(shot.inputs, 1)
            if settings.shown
        }
        return AcquisitionMemory(
            shot, triggers_s, starts_s, lines, int(self._rng.integers(len(self._noise)))
        )

    def codes(
        self,
        memory: AcquisitionMemory,
        channel: int,
        records: range,
        points: range,
        zero_code: float,
        code_v: float,
    ) -> NDArray[np.int16]:
        """The chosen points of the chosen records, end to end, before clipping."""
        line, settings = memory.lines[channel], memory.shot.inputs[channel - 1]
        swing = line.high_v * settings.gain * self._gains[channel - 1] / code_v
        swing *= settings.coupling != "GND"
        interval_s = memory.shot.frame.interval_s / self.clock
        first_s = points.start * interval_s + self._skews_s[channel - 1]
        starts_s = memory.starts_s[records.start : records.stop] + first_s
        levels = round(zero_code), round(zero_code + swing)
        codes = _sample_trace(line, starts_s, interval_s * points.step, len(points), levels)
        at = memory.noise_at + 7919 * channel + 4001 * records.start + points.start
        codes += np.resize(np.roll(self._noise, -at), len(codes))
        return codes


def _sample_trace(
    line: LogicTrace,
    starts_s: NDArray[np.float64],
    interval_s: float,
    points: int,
    levels: tuple[int, int],
) -> NDArray[np.int16]:
    """Sample a line: flat runs first, then the few points that land on an edge."""
    codes = np.empty((len(starts_s), points), np.int16)
    firsts = np.searchsorted(line.toggles_s, starts_s - RISE_S).tolist()
    lasts = np.searchsorted(line.toggles_s, starts_s + points * interval_s).tolist()
    half = RISE_S / interval_s / 2
    for row, start_s, first, last in zip(codes, starts_s, firsts, lasts, strict=True):
        high, done = bool(line.starts_high ^ (first % 2)), 0
        for place in ((line.toggles_s[first:last] - start_s) / interval_s).tolist():
            old, new = levels[high], levels[not high]
            begin, end = (
                min(max(int(at // 1) + 1, done), points) for at in (place - half, place + half)
            )
            row[done:begin] = old
            for index in range(begin, end):
                row[index] = round(old + (new - old) * (index - place + half) / (2 * half))
            high, done = not high, end
        row[done:] = levels[high]
    return codes.ravel()


CHANNELS = Choice("CHANnel1|CHANnel2|CHANnel3|CHANnel4")


class SimulatedScope(ABC):
    def __init__(
        self, scpi: ScpiParser, terminals: Terminals, rng: np.random.Generator, form: str
    ) -> None:
        self.scpi = scpi
        self.terminals = terminals
        self.digitiser = Digitiser(terminals, rng, timebase_ppm=25)
        self.reset()
        scpi.resets.append(self.reset)
        scpi.on(":STOP", lambda _: self.stop())
        scpi.on(":RUN", lambda _: self.run())
        scpi.on(":SINGle", lambda _: self.single())
        scpi.on(":ACQuire:SRATe?", lambda _: format(1 / self.frame().interval_s, form))
        scpi.setting(":WAVeform:SOURce", CHANNELS, self.itself, "source")
        for pattern, kind, name in (
            ("DISPlay", Boolean(), "shown"),
            ("PROBe", Number(0.01, 1000, form), "probe"),
            ("SCALe", Number(0.01, 100, form), "scale_v"),
            ("RANGe", Number(0.08, 800, form), "range_v"),
            ("OFFSet", Number(-200, 200, form), "offset_v"),
            ("COUPling", Choice("DC|AC|GND"), "coupling"),
            ("INVert", Boolean(), "inverted"),
        ):
            scpi.setting(f":CHANnel#:{pattern}", kind, self.input, name)
        for pattern, kind, name in (
            (":MODE", Choice("EDGE"), "mode"),
            (":SWEep", Choice("AUTO|NORMal"), "sweep"),
            (":HOLDoff", Number(16e-9, 10, form), "holdoff_s"),
            ("[:EDGE]:SOURce", CHANNELS, "source"),
            ("[:EDGE]:SLOPe", Choice("POSitive|NEGative"), "slope"),
            ("[:EDGE]:LEVel", Number(-200, 200, form), "level_v"),
        ):
            scpi.setting(f":TRIGger{pattern}", kind, lambda _: self.trigger, name)

    def itself(self, _: int) -> "SimulatedScope":
        return self

    def input(self, suffix: int) -> InputSettings:
        settings: InputSettings = numbered(self.inputs, suffix)
        return settings

    def reset(self) -> None:
        self.inputs = [InputSettings(shown=True), InputSettings(), InputSettings(), InputSettings()]
        self.trigger = TriggerSettings()
        self.source = "CHAN1"
        self.running = True
        self.shot: ArmedAcquisition | None = None
        self.memory: AcquisitionMemory | None = None

    @abstractmethod
    def frame(self) -> RecordTiming:
        """How the present settings would sample."""

    def records(self) -> int:
        return 1

    def run(self) -> None:
        self.running, self.shot, self.memory = True, None, None

    def single(self) -> None:
        self.run()
        inputs = [replace(settings) for settings in self.inputs]
        now_s = self.terminals.now_s
        self.shot = ArmedAcquisition(
            now_s, self.frame(), self.records(), replace(self.trigger), inputs
        )

    def stop(self) -> None:
        if self.shot:
            self.memory = self.digitiser.abort(self.shot)
        self.running, self.shot = False, None

    def poll(self) -> None:
        """The client asks whether the acquisition is over."""
        if self.shot and (memory := self.digitiser.complete(self.shot)):
            self.running, self.shot, self.memory = False, None, memory

    def stored(self) -> tuple[AcquisitionMemory, int]:
        """The last acquisition, and the channel of it that the client has chosen."""
        channel = int(self.source[-1])
        if self.memory is None or channel not in self.memory.lines:
            raise ScpiError(-230)
        return self.memory, channel
