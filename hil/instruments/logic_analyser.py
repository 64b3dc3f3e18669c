"""Any logic analyser that sigrok supports, in place of the scope, through sigrok-cli.

It takes one long record with no trigger, which every model can do, and cuts the windows from it.
"""

import math
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import InputError, RigError
from wbsn.hil.instruments.interfaces import Scope, SweepRequest, Sweeps, Unsupported
from wbsn.hil.instruments.scope_base import (
    used_channels,
    validate_request,
    whole_windows,
    window_points,
)
from wbsn.hil.instruments.trace import Trace, Tracer, printable
from wbsn.host import formats

_PROGRAM = "sigrok-cli"
_OPTION = r"\w+=[^&:\s]+"  # a colon would start another of sigrok's options
_ADDRESS = re.compile(rf"sigrok://(\w[\w-]*)(?:\?({_OPTION}(?:&{_OPTION})*))?", re.IGNORECASE)
_DEVICE = re.compile(r"^\S+ - (.+?) with \d+ channels?: (.+)$", re.MULTILINE)
_RATE = r"([\d.]+) ([kMG]?)Hz"
_TIMEBASE_PPM = 100.0  # of an ordinary crystal; no data sheet was consulted
_START_S = 5.0  # for loading a device's firmware and waiting for it to come back
_SPARE_PERIODS = 2  # the record starts anywhere in a period, and the last window must be whole
_PERIOD_TOLERANCE = 0.02

# The advice for each error from sigrok-cli. The first match is used.
_REMEDIES = {
    r"Driver \S+ not found": "Correct the driver's name; sigrok-cli --list-supported has them all.",
    r"[Ff]irmware|open resource": "Install its firmware, such as Debian's sigrok-firmware-fx2lafw.",
    r"ERROR_ACCESS|[Pp]ermission": "Install sigrok's udev rules, and plug the analyser in again.",
    r"claim|BUSY|[Bb]usy": "It is busy: close PulseView or any other program that is using it.",
    r"\d+ devices found": "Choose one with ?conn=BUS.ADDRESS after the driver's name.",
    r"No devices found": "Plug the analyser in, and check the driver's name in the address.",
}


class LogicAnalyser(Scope):
    """A logic analyser. Channel 1 is the first that sigrok lists, which is usually D0."""

    def __init__(self, address: str, timeout_s: float, trace: Trace | None) -> None:
        if not (parts := _ADDRESS.fullmatch(address.strip())):
            raise InputError(
                f"{address!r} is not a logic analyser's address; "
                "write sigrok://fx2lafw or sigrok://ols?conn=/dev/ttyACM0"
            )
        self._name, self._timeout_s = parts[1].lower(), timeout_s
        self._driver = ":".join([self._name, *(parts[2].split("&") if parts[2] else ())])
        self._tracer = Tracer(address, trace)
        self._armed: tuple[SweepRequest, int] | None = None
        self._description = self._run(["--show"], _START_S)
        device = _DEVICE.search(self._description)
        if device is None or "Logic analyzer" not in self._description:
            raise RigError(
                f"sigrok's driver {self._name} shows no logic analyser. "
                "Check the driver's name in the address."
            )
        self._channels = device[2].split()
        mark = "SIMULATED" if self._name == "demo" else "logic analyser"
        self.identity = f"sigrok {self._name},{mark},{printable(device[1])}"

    def arm(self, request: SweepRequest) -> None:
        """Check the request. Recording starts in `collect`, when the pulses are already coming."""
        self._armed = None
        validate_request(request)
        if (highest := max(used_channels(request))) > len(self._channels):
            raise Unsupported(
                f"the logic analyser has {len(self._channels)} channels, and channel {highest} "
                "is asked for. Correct the probes in the bench file."
            )
        self._armed = request, self._rate_hz(request.interval_s)

    def collect(self) -> Sweeps:
        if self._armed is None:
            raise RigError("the logic analyser is not armed. Call arm first.")
        (request, rate_hz), self._armed = self._armed, None
        samples = math.ceil(1.01 * (request.count + _SPARE_PERIODS) * request.period_s * rate_hz)
        changes, levels = self._record(max(used_channels(request)), rate_hz, samples)
        trigger, points = (
            levels[:, request.trigger_channel - 1],
            window_points(request, 1 / rate_hz),
        )
        edges = whole_windows(changes[1:][trigger[1:] > trigger[:-1]], points, samples)
        _require_steady_train(request, edges, rate_hz)
        edges = edges[: request.count]
        volts = (request.high_v * levels[:, np.subtract(request.channels, 1)]).astype(np.float32)
        offsets = np.array(points)
        windows = [volts[np.searchsorted(changes, edge + offsets, "right") - 1] for edge in edges]
        # The edge lies somewhere in the interval before the first high point.
        start_s, times_s = (points.start + 0.5) / rate_hz, (edges - edges[0]) / rate_hz
        return Sweeps(np.stack(windows), start_s, 1 / rate_hz, times_s, _TIMEBASE_PPM)

    def close(self) -> None:
        self._armed = None  # sigrok-cli holds the device only while it runs

    def _rate_hz(self, interval_s: float) -> int:
        """Return the lowest rate that is fine enough, since it is the least likely to overrun."""
        least_hz, text = round(1 / interval_s, 3), self._description
        if span := re.search(r"^ +samplerate \((.+ in steps of .+)\)", text, re.MULTILINE):
            low_hz, high_hz, step_hz = _rates_hz(span[1])
            steps = math.ceil(max(least_hz - low_hz, 0) / step_hz)
            offered = [min(low_hz + steps * step_hz, high_hz)]
        else:
            listed = re.search(r"supported samplerates:\n((?: +[\d.]+ .*\n)+)", text)
            offered = _rates_hz(listed[1]) if listed else []
        if not (enough := [rate_hz for rate_hz in offered if rate_hz >= least_hz]):
            raise Unsupported(
                f"the logic analyser offers no rate that samples every {1e6 * interval_s:g} µs. "
                "This needs a longer interval_s, or a faster analyser."
            )
        return min(enough)

    def _record(
        self, channels: int, rate_hz: int, samples: int
    ) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """Return the samples at which the first channels change, and their levels from then on."""
        # Drivers disagree on the bit of a channel that follows a disabled one, so none is left out.
        labels = self._channels[:channels]
        with tempfile.TemporaryDirectory(prefix="wbsn-sigrok-") as folder:
            path = Path(folder, "record.vcd")  # it holds only the changes, and its own length
            settings = ["--config", f"samplerate={rate_hz}", "--samples", str(samples)]
            output = ["--output-format", "vcd", "--output-file", str(path)]
            seconds = _START_S + 2 * samples / rate_hz
            self._run([*settings, "--channels", ",".join(labels), *output], seconds)
            try:
                record = formats.read(path)
                times_s, levels = record.row_times_s, record.values(labels)
                with path.open(errors="replace") as file:
                    used_hz = _rates_hz(file.read(500).partition("Acquisition with")[2])[:1]
            except InputError as error:
                raise RigError(
                    f"{_PROGRAM} wrote no usable record ({error}). Check the analyser's USB cable, "
                    "and that every probe is connected."
                ) from error
        if used_hz != [rate_hz]:
            raise RigError(
                f"the logic analyser did not sample at the {rate_hz} Hz that it was set to. "
                "Try another interval_s."
            )
        assert times_s is not None
        changes = np.rint(times_s * rate_hz).astype(np.intp)
        # A driver that falls behind ends the record early, and sigrok-cli still reports success.
        if changes[-1] < samples:
            raise RigError(
                f"the logic analyser dropped samples: {changes[-1]} of {samples} arrived. Give it "
                "a USB port of its own, or ask for fewer pulses or a longer interval_s."
            )
        return changes, levels

    def _run(self, arguments: list[str], extra_s: float) -> str:
        """Return sigrok-cli's output. It is given one driver, so it searches for no others."""
        command = [_PROGRAM, "--dont-scan", "--driver", self._driver, *arguments]
        self._tracer.sent(" ".join(command).encode())
        try:
            done = subprocess.run(
                command,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=self._timeout_s + extra_s,
                check=False,
            )
        except subprocess.TimeoutExpired as error:
            self._tracer.note("timeout")
            raise RigError(
                f"{_PROGRAM} did not finish in {error.timeout:.3g} s. "
                "Plug the logic analyser in again, or raise its timeout_s."
            ) from error
        except OSError as error:
            raise InputError(
                f"a logic analyser needs {_PROGRAM}, which cannot be run ({error.strerror}); "
                "install it, on Debian with: apt install sigrok-cli sigrok-firmware-fx2lafw"
            ) from error
        self._tracer.received((done.stdout + done.stderr).encode())
        if done.returncode:
            said = " ".join(done.stderr.split()) or f"exit status {done.returncode}"
            remedies = (fix for words, fix in _REMEDIES.items() if re.search(words, said))
            remedy = next(remedies, "Check the address and the analyser's USB cable.")
            raise RigError(f"{_PROGRAM} cannot use {self._name} ({printable(said)}). {remedy}")
        return done.stdout


def _rates_hz(text: str) -> list[int]:
    powers = {"": 1, "k": 1e3, "M": 1e6, "G": 1e9}
    return [round(float(number) * powers[prefix]) for number, prefix in re.findall(_RATE, text)]


def _require_steady_train(request: SweepRequest, edges: NDArray[np.intp], rate_hz: int) -> None:
    """Raise RigError unless enough edges came, evenly. Samples lost unnoticed shorten a period."""
    channel = f"channel {request.trigger_channel}"
    if len(edges) < request.count:
        seen = f"only {len(edges)} of {request.count} pulses" if len(edges) else "no pulses"
        raise RigError(
            f"the logic analyser saw {seen} on {channel}, counting from 1. "
            "Check that probe and the ground lead."
        )
    periods_s = np.diff(edges) / rate_hz
    errors_s = np.abs(periods_s - request.period_s)
    if (errors_s > _PERIOD_TOLERANCE * request.period_s + 2 / rate_hz).any():
        raise RigError(
            f"two pulses on {channel} of the logic analyser are "
            f"{1e3 * periods_s[errors_s.argmax()]:.4g} ms apart, not {1e3 * request.period_s:g}: "
            "it dropped samples, or the pulses are irregular. Check its USB port and that probe."
        )
