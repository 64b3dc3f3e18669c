"""Intan's RHX program, with an RHD2132 headstage on port A. See docs/simulator.md."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from wbsn._util.clock import monotonic
from wbsn.errors import InputError
from wbsn.hil.sim.bench.sensor_units import SyncUnitBench, sync_input_levels
from wbsn.hil.sim.clock import Crystal
from wbsn.hil.sim.frontend.noise_and_distortion import SosFilter
from wbsn.hil.sim.frontend.registers import CHANNELS, RegisterSettings
from wbsn.hil.sim.frontend.rhd2132 import OperatingConditions, Rhd2132, staircase_slope
from wbsn.hil.sim.frontend.truth import Truth
from wbsn.hil.sim.rng import random_stream
from wbsn.hil.sim.transport.ports import Port, SingleClientServer
from wbsn.protocol import impedance_dac_codes, rhd2132

# These are faults of the sensor unit's own firmware, radio or supply.
_OTHER_FAULTS = (
    "battery",
    "chip-id",
    "corruption",
    "current",
    "firmware",
    "reset",
    "rssi",
    "silent",
)
_MAGIC = (0x2EF07A08).to_bytes(4, "little")
_BLOCK_SAMPLES = 128
_SLOTS = 35
_REGISTER_SAMPLES = 32  # into a run, by when the controller has written the chip's registers
_NOTCH_WIDTH_HZ = 10.0
_TEST_FARADS = (0.1e-12, 1e-12, 10e-12)
_TEST_PERIODS = 5
_LINEAR_PEAK_UV = 1500.0
_BACKLOG_BYTES = 1 << 20  # the stream pauses while this much waits for the client
_QUERY_TIMEOUT_S = 2.0  # on the wall clock, after which a run goes on with no query from the client

_AMPLIFIERS = [f"A-{number:03d}" for number in range(CHANNELS)]
_DIGITAL_INPUTS = ["DIGITAL-IN-01", "DIGITAL-IN-02"]
_OTHER_SIGNALS = ["A-AUX1", "A-AUX2", "A-AUX3", "A-VDD1", "ANALOG-IN-1", "ANALOG-IN-2"]
_OUTPUT = "TCPDataOutputEnabled"
_READ_ONLY = {
    "Version": "3.4.0",
    "Type": "ControllerRecordUSB3",
    "SampleRateHertz": "2000",
    "Synthetic": "True",
    "Playback": "False",
    "HeadstagePresent": "True",
    "ActualLowerBandwidthHertz": "",
    "ActualUpperBandwidthHertz": "",
    "ActualDSPCutoffFreqHertz": "",
    "ActualImpedanceFreqHertz": "",
    **{f"{port}.NumberAmplifierChannels": str(CHANNELS * (port == "A")) for port in "ABCD"},
}
_SET_WHILE_STOPPED = {
    "DesiredLowerBandwidthHertz": "0.1",
    "DesiredUpperBandwidthHertz": "7500",
    "DesiredDSPCutoffFreqHertz": "1",
    "DesiredImpedanceFreqHertz": "1000",
    "ImpedanceFilename.Path": "",
    "ImpedanceFilename.BaseFilename": "",
    "DSPEnabled": "True",
    "UseMedianReference": "False",
    "TCPNumberDataBlocksPerWrite": "10",
}
_SET_AT_ANY_TIME = {
    "RunMode": "Stop",
    "NotchFilterFreqHertz": "None",
    "ManualFastSettleEnabled": "False",
    "ExternalFastSettleEnabled": "False",
    **{f"{name}.Reference": "Hardware" for name in _AMPLIFIERS},
    **{f"{name}.Enabled": str(name in _AMPLIFIERS) for name in _AMPLIFIERS + _DIGITAL_INPUTS},
    **{f"{name}.{_OUTPUT}{band}": "False" for name in _AMPLIFIERS for band in ("", "Low", "High")},
    **{f"{name}.{_OUTPUT}": "False" for name in _OTHER_SIGNALS + _DIGITAL_INPUTS},
}
_DEFAULTS = _READ_ONLY | _SET_WHILE_STOPPED | _SET_AT_ANY_TIME
_NAMES = {name.lower(): name for name in _DEFAULTS}
_RANGES = {
    "DesiredLowerBandwidthHertz": (0.1, 500),
    "DesiredUpperBandwidthHertz": (100, 20_000),
    "DesiredDSPCutoffFreqHertz": (0, 4000),
    "DesiredImpedanceFreqHertz": (1, 7500),
    "TCPNumberDataBlocksPerWrite": (1, 100),
}
# The names of the waveform port's number and status, up to version 3.4 and after it.
_OLD_PORT_NAMES = ("TCPWaveformDataOutputPort", "TCPWaveformDataOutputConnectionStatus")
_NEW_PORT_NAMES = ("TCPWaveformDataSocket.Port", "TCPWaveformDataSocket.Status")


class RhxBench(SyncUnitBench):
    """The bench with a headstage under RHX. `rx1` feeds the controller's first digital input.

    RHX streams until it is stopped, and so does this one at a set speed. With no speed, it makes
    the next write as soon as the client asks for the run mode, and otherwise waits. The clock then
    depends on what the client has read, and not on how fast the machine is.
    """

    def __init__(
        self,
        truth: Truth,
        seed: int,
        speed: float | None,
        serials: Mapping[str, str],
        ports: Mapping[str, Port],
        commands: SingleClientServer,
        waveforms: SingleClientServer,
    ) -> None:
        super().__init__(truth, seed, speed, serials, ports)
        if fault := next((kind for kind in _OTHER_FAULTS if truth.faults.of(kind)), None):
            raise InputError(
                f"fault {fault!r} needs the wbsn sensor unit, and does not apply to RHX"
            )
        self.settings = dict(_DEFAULTS)
        self.reopens_port = False  # whether an operator presses Connect after each client
        self._commands, self._waveforms = commands, waveforms
        self._noise, self._losses = random_stream(seed, "noise"), random_stream(seed, "link")
        self._deferred: list[str] = []  # the commands after the run's start in the same write
        self._blocks: list[bytes] = []  # of the next write
        self._first_sample = 0  # of the run, by the crystal
        self._taken = self._number = 0  # the run's samples so far, and those in whole blocks
        self._impedances_ohms = [0.0] * CHANNELS
        self._notch: SosFilter | None = None
        self._write_due_s = math.inf  # on the wall clock
        for unit in self.sync.values():
            unit.boot()
            self.sequencer.add_unit(unit.port, unit.receive)
        self.sequencer.add_unit(commands, self._receive, self._client_left)
        self._start_program()
        commands.listen()

    def operate(self, settings: Mapping[str, str]) -> None:
        """Change settings as the user would, at start-up or in the window, and press Connect."""
        if unknown := [name for name in settings if name.lower() not in _NAMES]:
            raise InputError(f"the simulated RHX has no setting {unknown[0]!r}")
        changes = {_NAMES[name.lower()]: value for name, value in settings.items()}
        run_mode = changes.pop("RunMode", None)
        self.settings |= changes
        if "SampleRateHertz" in changes:
            self._start_program()
        self._upload()
        if run_mode:
            self._set_run_mode(run_mode.lower())
        self._commands.listen()

    def run(self) -> float | None:
        if self._sampling and self._speed is None:
            self.sequencer.deliver_to(self._commands)  # instruments wait for the end of the write
        else:
            self.sequencer.deliver(everything=self._sampling)
            if self._sampling:  # during a stream, relays move without waiting for a query
                self.finish_switching()
        if self._deferred and not self._running:
            deferred, self._deferred = self._deferred, []
            self._execute_all(deferred)
        if not self._streaming:
            self._capture_end = None
            return None
        if (wait_s := self._write_due_s - monotonic()) > 0:
            return wait_s
        return self._take_blocks()

    @property
    def _running(self) -> bool:
        return self.settings["RunMode"] != "Stop"

    @property
    def _streaming(self) -> bool:
        port = self._waveforms
        return self._running and port.connected and len(port.unsent) < _BACKLOG_BYTES

    @property
    def _sampling(self) -> bool:
        return self._streaming and self._write_due_s <= monotonic()

    def _is(self, name: str) -> bool:
        return self.settings[name] == "True"

    def _start_program(self) -> None:
        text = self.settings["SampleRateHertz"]
        rate_hz = 10_000 / 3 if text == "3333" else float(text)
        self._crystal = Crystal(self.now_s, self._truth.clock_error_ppm, rate_hz)
        self._upload()
        conditions = OperatingConditions(self._uploaded, self._signal, self._contacts)
        self._chip = Rhd2132(self._truth, conditions, self.now_s, rate_hz)

    def _rewire(self) -> None:
        super()._rewire()
        self._chip.connect(self.now_s, self._signal, self._contacts)

    def _client_left(self) -> None:
        if self.reopens_port:
            self._commands.listen()

    def _receive(self, data: bytes) -> None:
        """Execute one read. A command that is split over two reads is not joined again."""
        self._execute_all([each for each in data.decode("latin-1").split(";") if each.strip()])

    def _execute_all(self, commands: list[str]) -> None:
        for done, command in enumerate(commands, 1):
            was_running = self._running
            words = [word.strip() for word in command.lower().split(" ") if word.strip()]
            if len(words) > 2 and words[1].startswith("impedancefilename."):
                words[2:] = command.strip().split(None, 2)[2:]  # a path keeps its case and spaces
            self._commands.send(self._execute(words).encode("latin-1"))
            if self._running and not was_running:
                self._deferred += commands[done:]
                return

    def _execute(self, words: list[str]) -> str:
        """Return the reply, which has no terminator. Errors are bare text; success is silent."""
        is_new = self.settings["Version"] >= "3.5"
        port, status = _NEW_PORT_NAMES if is_new else _OLD_PORT_NAMES
        match words:
            case ["get", name] if name == port.lower():
                return f"Return: {port} {self._waveforms.number}"
            case ["get", name] if name == status.lower():
                state = "Pending" if self._waveforms.listening else "Disconnected"
                return f"Return: {status} {'Connected' if self._waveforms.connected else state}"
            case ["get", name] if name in _NAMES:
                if name == "runmode":
                    self._write_due_s = 0.0
                return f"Return: {_NAMES[name].split('.')[-1]} {self.settings[_NAMES[name]]}"
            case ["set", "runmode", value]:
                return self._set_run_mode(value)
            case ["set", name, value] if name in _NAMES:
                return self._set(_NAMES[name], value)
            case ["set", name, "pending"] if is_new and name == status.lower():
                self._waveforms.listen()
            case ["execute", "connecttcpwaveformdataoutput"] if not is_new:
                self._waveforms.listen()
            case ["set", name, "disconnected"] if is_new and name == status.lower():
                self._waveforms.close()
            case ["execute", "disconnecttcpwaveformdataoutput"] if not is_new:
                self._waveforms.close()
            case ["execute", "clearalldataoutputs"]:
                self.settings |= {name: "False" for name in self.settings if _OUTPUT in name}
            case ["execute", "uploadbandwidthsettings"]:
                if self._running:
                    return "The band cannot be uploaded while the controller runs"
                self._upload()
            case ["execute", "measureimpedance"]:
                if self._running:
                    return "Impedances cannot be measured while the controller runs"
                self._impedances_ohms = [self._measure_impedance(n) for n in range(CHANNELS)]
            case ["execute", "saveimpedance"]:
                self._save_impedances()
            case ["get", _] | ["set", _, _]:
                return "Unrecognized parameter"
            case _:
                return "Unrecognized command"
        return ""

    def _set(self, name: str, text: str) -> str:
        if name in _READ_ONLY:
            return f"{name} is read-only"
        if name in _SET_WHILE_STOPPED and self._running:
            return f"{name} cannot be set while the controller runs"
        if name in _RANGES:
            low, high = _RANGES[name]
            whole = name == "TCPNumberDataBlocksPerWrite"
            digits = text if whole else text.replace(".", "", 1)
            if not (digits.isdecimal() and low <= float(text) <= high):
                return f"{name} takes {low} to {high}"
            text = f"{float(text):g}"
        elif not name.endswith((".Reference", ".Path", ".BaseFilename")):
            choices = ("None", "50", "60") if name.startswith("Notch") else ("True", "False")
            if (text := text.capitalize()) not in choices:
                return f"{name} takes {' or '.join(choices)}"
        self.settings[name] = text
        return ""

    def _upload(self) -> None:
        """Compute the registers, which reach the chip early in the next run."""
        low_hz, high_hz, dsp_hz = (
            float(self.settings[f"Desired{what}Hertz"])
            for what in ("LowerBandwidth", "UpperBandwidth", "DSPCutoffFreq")
        )
        registers = bytes(rhd2132.REG_BAND) + rhd2132.band_registers(low_hz, high_hz)
        low_hz, high_hz = rhd2132.cutoffs_hz(registers)
        cutoffs_hz = {n: rhd2132.dsp_cutoff_hz(n, self._crystal.rate_hz) for n in range(1, 16)}
        shift = min(cutoffs_hz, key=lambda n: abs(math.log(cutoffs_hz[n] / max(dsp_hz, 1e-6))))
        self.settings |= {
            "ActualLowerBandwidthHertz": f"{low_hz:g}",
            "ActualUpperBandwidthHertz": f"{high_hz:g}",
            "ActualDSPCutoffFreqHertz": f"{cutoffs_hz[shift]:g}",
        }
        rate_hz = self._crystal.rate_hz
        test_hz = rate_hz / max(
            round(rate_hz / float(self.settings["DesiredImpedanceFreqHertz"])), 1
        )
        usable = 1.5 * low_hz <= test_hz <= min(high_hz / 1.5, rate_hz / 4)
        self.settings["ActualImpedanceFreqHertz"] = f"{test_hz * usable:g}"
        band = RegisterSettings(low_hz, high_hz, self._is("ManualFastSettleEnabled"))
        self._uploaded: RegisterSettings = (
            replace(band, dsp_shift=shift) if self._is("DSPEnabled") else band
        )

    def _measure_impedance(self, index: int) -> float:
        """Return an input's impedance, from the largest test current that stays linear."""
        if not (test_hz := float(self.settings["ActualImpedanceFreqHertz"])):
            return math.nan
        step_s, period = self._crystal.step_s, round(self._crystal.rate_hz / test_hz)
        codes = impedance_dac_codes(0, period, period)
        count, measured = (_TEST_PERIODS + 3) * period, _TEST_PERIODS * period
        for farads in _TEST_FARADS:
            first = self._crystal.samples_before(self.now_s)
            first_s = self._crystal.sample_s(first)
            testing = replace(self._uploaded, test_input=index, test_farads=farads)
            self._chip.program(self.now_s, testing, staircase_slope(codes, step_s, first_s))
            self.advance_to(self._crystal.sample_s(first + count))
            words = self._chip.convert(first_s, step_s, count, step_s / _SLOTS, self._noise)
            peak_uv = (
                0.195 * 2 * abs(np.fft.fft(words[-measured:, index])[_TEST_PERIODS]) / measured
            )
            if 10 * peak_uv > _LINEAR_PEAK_UV:
                break
        self._chip.program(self.now_s, self._uploaded)
        dac_v = 2 * abs(np.fft.fft(codes)[1]) / period * rhd2132.DAC_STEP_V
        return float(peak_uv * 1e-6 / (2 * math.pi * test_hz * farads * dac_v))

    def _save_impedances(self) -> None:
        """Write RHX's table. As in RHX, a failure is silent. A file is never replaced."""
        at = f"at {self.settings['ActualImpedanceFreqHertz']} Hz"
        lines = [
            f"Channel Number,Channel Name,Port,Enabled,Impedance Magnitude {at} (ohms),"
            f"Impedance Phase {at} (degrees),Series RC equivalent R (Ohms),"
            "Series RC equivalent C (Farads)"
        ]
        for name, ohms in zip(_AMPLIFIERS, self._impedances_ohms, strict=True):
            lines.append(f"{name},{name},Port A,1,{ohms:.2e},0,{ohms:.2e},inf")
        folder, stem = (self.settings[f"ImpedanceFilename.{k}"] for k in ("Path", "BaseFilename"))
        with (
            contextlib.suppress(OSError, ValueError),
            Path(folder, f"{stem}.csv").open("x") as file,
        ):
            file.writelines(f"{line}\n" for line in lines)

    def _set_run_mode(self, mode: str) -> str:
        if mode not in ("run", "record", "trigger", "stop"):
            return "RunMode takes Run, Record, Trigger or Stop"
        if self._running == (mode != "stop"):
            return f"The controller is already {'running' if self._running else 'stopped'}"
        self.settings["RunMode"] = mode.capitalize()
        self._blocks.clear()  # an incomplete write is never sent
        if self._running:
            self._first_sample, self._number = self._crystal.samples_before(self.now_s), 0
            self._taken, self._write_due_s, self._notch = 0, 0.0, self._notch_filter()
            self._capture_end, registers = None, self._uploaded
            self.clock.after(
                _REGISTER_SAMPLES * self._crystal.step_s,
                lambda: self._chip.program(self.now_s, registers),
            )
        return ""

    def _notch_filter(self) -> SosFilter | None:
        if (text := self.settings["NotchFilterFreqHertz"]) == "None":
            return None
        radius = math.exp(-math.pi * _NOTCH_WIDTH_HZ / self._crystal.rate_hz)
        zero = -2 * math.cos(2 * math.pi * float(text) / self._crystal.rate_hz)
        gain = (1 + radius**2) / 2
        return SosFilter([(gain, gain * zero, gain, gain * zero, radius**2)], CHANNELS)

    def _take_blocks(self) -> float:
        """Advance towards the next write, and return the seconds until more is due."""
        per_write = int(self.settings["TCPNumberDataBlocksPerWrite"])
        wanted = (per_write - len(self._blocks)) * _BLOCK_SAMPLES - (self._taken - self._number)
        count, wait_s = self._advance_capture(
            self._crystal, self._first_sample + self._taken, wanted, open_ended=True
        )
        self._taken += count
        if whole := (self._taken - self._number) // _BLOCK_SAMPLES:
            frames = self._frames(whole * _BLOCK_SAMPLES)
            loss = self._truth.faults.value("loss", 0) / 100
            for block in np.split(frames, whole):
                if not (block["number"][0] and self._losses.random() < loss):
                    self._blocks.append(_MAGIC + block.tobytes())
        if len(self._blocks) == per_write:
            self._waveforms.send(b"".join(self._blocks))
            self._blocks.clear()
            if self._speed is None:
                write_s = per_write * _BLOCK_SAMPLES * self._crystal.step_s
                timed_out = self._write_due_s > 0  # then the stream goes on in real time
                self._write_due_s = monotonic() + (write_s if timed_out else _QUERY_TIMEOUT_S)
        return wait_s

    def _frames(self, count: int) -> np.ndarray:
        """Return the next frames. Their signals are in RHX's order, however they were enabled."""
        step_s = self._crystal.step_s
        first_s = self._crystal.sample_s(self._first_sample + self._number)
        words = self._chip.convert(first_s, step_s, count, step_s / _SLOTS, self._noise)
        counts = words.astype(np.float64) - 32768
        if self._is("UseMedianReference"):
            counts -= np.median(counts, axis=1, keepdims=True)
        if self._notch:
            counts = self._notch(counts)
        wideband = np.clip(np.rint(counts) + 32768, 0, 65535)
        unmodelled = np.full(count, 32768)
        columns = [
            unmodelled if band else wideband[:, index]
            for index, name in enumerate(_AMPLIFIERS)
            for band in ("", "Low", "High")
            if self._is(f"{name}.{_OUTPUT}{band}")
        ]
        columns += [unmodelled for name in _OTHER_SIGNALS if self._is(f"{name}.{_OUTPUT}")]
        if any(self._is(f"{name}.{_OUTPUT}") for name in _DIGITAL_INPUTS):
            times_s = first_s + step_s * np.arange(count)
            levels = sync_input_levels(self._truth, self.sync["rx1"].output, times_s)
            columns.append(levels | 2)  # all inputs share one word, and the second is tied high
        frames = np.empty(count, [("number", "<u4"), ("words", "<u2", (len(columns),))])
        frames["number"] = self._number + np.arange(count)
        frames["words"] = np.reshape(columns, (-1, count)).T
        self._number += count
        return frames
