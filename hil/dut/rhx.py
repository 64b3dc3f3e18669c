"""The driver of an Intan RHD2000 headstage, through the TCP ports of Intan's RHX program."""

import contextlib
import csv
import logging
import math
import re
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import numpy as np

from wbsn.errors import InputError, LinkError, RigError, WbsnError
from wbsn.hil.config.bench import UnitEntry
from wbsn.hil.dut.driver import (
    NO_SERIAL,
    DeviceCapability,
    DeviceDriver,
    DeviceInfo,
    ImpedanceReadings,
    LinkStatistics,
    StreamTiming,
)
from wbsn.hil.dut.profile import Mode
from wbsn.hil.dut.rhx_client import BLOCK_SAMPLES, RhxBlock, RhxClient
from wbsn.hil.instruments.interfaces import Unsupported
from wbsn.host.recording import Channel, Gap, Kind, Recording
from wbsn.protocol import rhd2132

_DEFAULT_PORT = 5000
_HEADSTAGE_PORTS = "abcdefgh"
_SLOTS = 35  # the controller converts 32 amplifiers and sends 3 other commands for each sample
_UV_PER_COUNT = rhd2132.ADC_SPAN_UV / 2**16 / rhd2132.GAIN  # RHX rounds this to 0.195
_RAILS = (-32768, 32767)
_MAX_BLOCKS_PER_WRITE = 10  # RHX's default
_TIMED_WRITE_S = 0.04  # short writes give many arrival times

_LOW, _HIGH = "desiredlowerbandwidthhertz", "desiredupperbandwidthhertz"
_ACTUAL_LOW, _ACTUAL_HIGH = "actuallowerbandwidthhertz", "actualupperbandwidthhertz"
_LOW_RANGE_HZ, _HIGH_RANGE_HZ = (0.1, 500.0), (100.0, 20_000.0)
_FAST_SETTLE = "manualfastsettleenabled"
_BLOCKS_PER_WRITE = "tcpnumberdatablocksperwrite"
_UPLOAD = "execute uploadbandwidthsettings"
_UNFILTERED = {
    "dspenabled": "False",
    "notchfilterfreqhertz": "None",
    "usemedianreference": "False",
    "externalfastsettleenabled": "False",
}
_WHILE_RUNNING = {"notchfilterfreqhertz": "None", "runmode": "Run"}  # the user can change these
_OUTPUT = "tcpdataoutputenabled"

_TEST_HZ, _ACTUAL_TEST_HZ = "desiredimpedancefreqhertz", "actualimpedancefreqhertz"
_FOLDER, _FILE = "impedancefilename.path", "impedancefilename.basefilename"
_IMPEDANCE_HZ = 250  # RHX needs a factor of 1.5 to each cutoff
_IMPEDANCE_FLOOR_OHMS = 5000.0  # RHX measures five periods, so noise reads as about 1 kΩ
_IMPEDANCE_TEST_S = 60.0  # at most; at 2 kS/s, its 96 runs of two blocks take 12 s
_FREQUENCY_POLLS, _FREQUENCY_POLL_S = 50, 0.1


@dataclass(frozen=True)
class _RhxAddress:
    host: str
    port: int
    headstage: str | None

    @classmethod
    def parse(cls, url: str) -> "_RhxAddress":
        try:
            parts = urlsplit(url)
            port = _DEFAULT_PORT if parts.port is None else parts.port
            options = dict(parse_qsl(parts.query, keep_blank_values=True, strict_parsing=True))
            if not (parts.hostname and port) or parts.path.strip("/"):
                raise ValueError("it needs a host, and takes no path")
            if unknown := options.keys() - {"headstage"}:
                raise ValueError(f"its only option is headstage, not {min(unknown)}")
            if not re.fullmatch("[A-Ha-h]", options.get("headstage", "A")):
                raise ValueError("headstage is the letter of a port, from A to H")
        except ValueError as error:
            raise InputError(
                f"{url!r} is not an address of RHX ({error}); write it as rhx://127.0.0.1:5000"
            ) from None
        headstage = options.get("headstage", "").lower() or None
        return cls(parts.hostname, port, headstage)


class RhxDriver(DeviceDriver):
    """A headstage under RHX. Each capture is a run of its own, so none holds older samples."""

    default_profile = "rhx"
    capabilities = frozenset(
        {
            DeviceCapability.FAST_SETTLE,
            DeviceCapability.RAW_COUNTS,
            DeviceCapability.TRIGGER_INPUT,
            DeviceCapability.LINK_STATISTICS,
            DeviceCapability.ARRIVAL_TIMES,
            DeviceCapability.IMPEDANCE_METER,
        }
    )

    def __init__(self, unit: UnitEntry) -> None:
        address = _RhxAddress.parse(unit.link)
        self._users_settings: dict[str, str] = {}  # what each changed setting was before
        self._settings: dict[str, str] = {}  # what it is now
        self._verified: dict[str, str] = {}  # what RHX must still report after a capture
        self._statistics = LinkStatistics()
        self._was_running = self._closed = False
        self._rhx = RhxClient(address.host, address.port, unit.timeout_s)
        try:
            self._open(address)
        except BaseException:
            self.close()
            raise

    def configure(self, mode: Mode) -> Mode:
        band = {
            _LOW: f"{np.clip(mode.low_hz, *_LOW_RANGE_HZ):g}",
            _HIGH: f"{np.clip(mode.high_hz, *_HIGH_RANGE_HZ):g}",
        }
        self._program(band | {_FAST_SETTLE: "False"})
        low_hz, high_hz = self._number(_ACTUAL_LOW), self._number(_ACTUAL_HIGH)
        return mode.adjusted(self.info.rate_hz, low_hz, high_hz)

    def capture(self, samples: int) -> Recording:
        counts, gaps, position = [], [], 0
        for block in self._run(samples):
            start = min(block.first - BLOCK_SAMPLES, samples)
            if start > position:
                gaps.append(Gap(position, start - position, "lost in RHX"))
            counts.append(block.words[: samples - start])
            position = start + len(counts[-1])
        words = np.concatenate(counts)
        words[:, :-1] ^= 0x8000  # from offset binary
        words[:, -1] &= 1  # the first digital input
        self._statistics.samples += samples
        self._statistics.lost_samples += samples - len(words)
        self._statistics.frames += math.ceil(samples / BLOCK_SAMPLES)
        self._statistics.lost_frames += sum(math.ceil(gap.length / BLOCK_SAMPLES) for gap in gaps)
        info = self.info
        return Recording(
            info.serial, self._channels, words.view(np.int16), info.rate_hz, tuple(gaps)
        )

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        with contextlib.closing(self._rhx):
            try:
                self._restore()
            except WbsnError as error:
                logging.getLogger(__name__).warning(
                    "RHX's band, filters and data outputs could not be restored, so check them "
                    "before you record: %s",
                    error,
                )

    def fast_settle(self, on: bool) -> None:
        self._program({_FAST_SETTLE: str(on)})

    def time_stream(self, seconds: float) -> StreamTiming:
        per_write = math.ceil(_TIMED_WRITE_S * self.info.rate_hz / BLOCK_SAMPLES)
        blocks = self._run(math.ceil(seconds * self.info.rate_hz), per_write)
        return StreamTiming(
            [(each.first - BLOCK_SAMPLES, BLOCK_SAMPLES, each.arrival_s) for each in blocks], []
        )

    def measure_impedances(self) -> ImpedanceReadings:
        """Run RHX's impedance test. RHX gives the results only as a file on its own computer."""
        self._settings |= self._rhx.read([_TEST_HZ])
        self._change({_TEST_HZ: str(_IMPEDANCE_HZ)})
        self._rhx.send(_UPLOAD)
        self._await_test_frequency()
        users = self._rhx.read([_FOLDER, _FILE])
        with tempfile.TemporaryDirectory(prefix="wbsn-") as folder:
            try:
                self._rhx.set({_FOLDER: Path(folder).as_posix(), _FILE: "impedances"})
                self._rhx.send_slow("execute measureimpedance", _IMPEDANCE_TEST_S)
                self._rhx.send("execute saveimpedance")
            finally:
                self._rhx.set({name: value for name, value in users.items() if value})
            ohms = _read_impedances(Path(folder, "impedances.csv"), self._amplifiers)
        return ImpedanceReadings(ohms, _IMPEDANCE_FLOOR_OHMS)

    def _await_test_frequency(self) -> None:
        """Wait until RHX has worked out the frequency, which it gives as 0 until then."""
        for _ in range(_FREQUENCY_POLLS):
            with contextlib.suppress(ValueError):
                if math.isclose(float(self._rhx.get(_ACTUAL_TEST_HZ)), _IMPEDANCE_HZ, rel_tol=0.15):
                    return
            time.sleep(_FREQUENCY_POLL_S)
        raise Unsupported(f"RHX does not accept {_IMPEDANCE_HZ} Hz for its impedance test")

    def link_statistics(self) -> LinkStatistics:
        return replace(self._statistics)

    def _open(self, address: _RhxAddress) -> None:
        rhx = self._rhx
        controller, run_mode = rhx.get("type"), rhx.get("runmode")
        if run_mode not in ("Stop", "Run"):
            raise RigError(
                "RHX is recording, or waiting for a trigger, so it was left alone. Stop it first."
            )
        if rhx.get("playback") == "True":
            raise InputError("RHX is playing back a file. Start it with a controller instead.")
        if "Stim" in controller:
            raise InputError("RHX has a Stim/Recording controller; only RHD headstages are tested")
        port, amplifiers = self._find_headstage(address.headstage)
        names = _amplifier_names(port, amplifiers[port])
        self._require_hardware_reference(names)
        self._amplifiers = tuple(names)
        self.info = DeviceInfo(
            serial=NO_SERIAL,
            channels=len(names),
            rate_hz=self._rate_hz(),
            firmware=f"RHX {rhx.get('version')}",
            bits=16,
            gain=rhd2132.GAIN,
            simulated=rhx.synthetic,
        )
        self._channels = _channels(self.info)
        if run_mode == "Run":
            self._was_running = True
            rhx.stop_user_run()
        # The older USB interface board counts its inputs from 0.
        names.append("digital-in-00" if controller.endswith("USB2") else "digital-in-01")
        wanted = dict.fromkeys(_all_outputs(amplifiers), "False") | _UNFILTERED
        wanted |= {f"{name}.{key}": "True" for name in names for key in ("enabled", _OUTPUT)}
        self._settings = rhx.read([*wanted, _LOW, _HIGH, _FAST_SETTLE, _BLOCKS_PER_WRITE])
        self._change({name: wanted[name] for name in wanted if name in self._settings})
        rhx.open_waveforms(len(names))

    def _find_headstage(self, asked: str | None) -> tuple[str, dict[str, int]]:
        """Return the port to test, and the number of amplifiers on every port that has any."""
        counts = self._rhx.read(f"{port}.numberamplifierchannels" for port in _HEADSTAGE_PORTS)
        found = {name[0]: int(n) for name, n in counts.items() if n.isdecimal() and int(n)}
        ports = " and ".join(map(str.upper, found))
        if not found or self._rhx.get("headstagepresent") != "True":
            raise LinkError("RHX finds no headstage. Plug one in, and press Rescan Ports in RHX.")
        if asked is None and len(found) > 1:
            raise InputError(
                f"RHX has headstages on ports {ports}; add ?headstage={ports[0]} to the URL"
            )
        if asked is not None and asked not in found:
            raise InputError(f"RHX has no headstage on port {asked.upper()}, only on {ports}")
        return asked or next(iter(found)), found

    def _require_hardware_reference(self, names: list[str]) -> None:
        # RHX lowers the case of what it is sent, so a channel's name could not be put back.
        for name, reference in self._rhx.read(f"{name}.reference" for name in names).items():
            if reference.lower() != "hardware":
                raise InputError(
                    f"RHX subtracts {reference} from {name.partition('.')[0].upper()}. "
                    "Set the reference of every channel to Hardware."
                )

    def _rate_hz(self) -> float:
        rate_hz = self._number("sampleratehertz")
        return 10_000 / 3 if rate_hz == 3333 else rate_hz  # RHX rounds this one by 100 ppm

    def _number(self, name: str) -> float:
        text = self._rhx.get(name)
        with contextlib.suppress(ValueError):
            if 0 < float(text) < math.inf:
                return float(text)
        raise RigError(f"RHX gives {name} as {text!r}, which is not a positive number")

    def _change(self, settings: dict[str, str]) -> None:
        """Set the settings that differ, remember the user's values, and read the new ones back."""
        if unknown := settings.keys() - self._settings.keys():
            raise RigError(
                f"this version of RHX has no setting {min(unknown)}. Use version 3.4 or later."
            )
        changes = {name: new for name, new in settings.items() if self._settings[name] != new}
        self._users_settings = {name: self._settings[name] for name in changes} | (
            self._users_settings
        )
        self._rhx.set(changes)
        self._settings |= changes
        self._require_values(changes)

    def _require_values(self, due: dict[str, str]) -> None:
        found = self._rhx.read(due)
        for name, value in due.items():
            if found.get(name) != value:
                raise RigError(
                    f"{name} is {found.get(name)} in RHX, and should be {value}. "
                    "Do not use RHX during a test."
                )

    def _program(self, settings: dict[str, str]) -> None:
        """Put settings in the chip, whose registers RHX writes only while it runs."""
        if self._verified and settings.items() <= self._settings.items():
            return
        self._change(settings)
        self._rhx.send(_UPLOAD)
        shaping = (*_UNFILTERED, _LOW, _HIGH, _FAST_SETTLE)
        self._verified = {name: self._settings[name] for name in shaping if name in self._settings}
        self._verified |= self._rhx.read([_ACTUAL_LOW, _ACTUAL_HIGH])
        self._run(0)

    def _run(self, samples: int, max_per_write: int = _MAX_BLOCKS_PER_WRITE) -> list[RhxBlock]:
        """Run for one block, in which the registers are written, and return the blocks after it."""
        blocks = 1 + math.ceil(samples / BLOCK_SAMPLES)
        per_write = math.ceil(blocks / math.ceil(blocks / max_per_write))
        self._change({_BLOCKS_PER_WRITE: str(per_write)})
        self._require_values({"runmode": "Stop"})
        write_s = per_write * BLOCK_SAMPLES / self.info.rate_hz
        self._rhx.start()
        received = [self._rhx.next_block(write_s)]
        while received[-1].first < samples:
            if len(received) % per_write == 0 and not self._rhx.has_block:
                self._require_values(_WHILE_RUNNING)
            received.append(self._rhx.next_block(write_s))
            if received[-1].first < received[-2].first + BLOCK_SAMPLES:
                raise RigError("RHX's sample counter ran backwards. Do not use RHX during a test.")
        self._rhx.stop()
        self._require_values(self._verified)
        return [block for block in received if block.first >= BLOCK_SAMPLES]

    def _restore(self) -> None:
        self._rhx.stop()
        self._rhx.close_waveforms()
        if self._users_settings:
            self._rhx.set(self._users_settings)
            self._rhx.send(_UPLOAD)
            self._require_values(self._users_settings)
        if self._was_running:
            self._rhx.resume_user_run()


def _read_impedances(path: Path, amplifiers: tuple[str, ...]) -> list[float]:
    """Return the magnitudes. Columns are counted from the end, as a name may hold commas."""
    try:
        lines = path.read_text("utf-8", errors="replace").splitlines()
    except OSError:
        raise Unsupported(
            "RHX saves impedances only on its own computer, and no file appeared on this one"
        ) from None
    rows = {row[0].lower(): row for row in csv.reader(lines, quoting=csv.QUOTE_NONE) if row}
    try:
        return [float(rows[name][-4]) for name in amplifiers]
    except (LookupError, ValueError) as error:
        raise RigError(f"RHX's file of impedances cannot be read ({error!r})") from error


def _amplifier_names(port: str, count: int) -> list[str]:
    return [f"{port}-{number:03d}" for number in range(count)]


def _all_outputs(amplifiers: dict[str, int]) -> Iterator[str]:
    """Yield every switch that may add a signal to the stream. RHX cannot list those that are on."""
    others = [f"analog-in-{n}" for n in range(1, 9)] + [f"analog-in-{n:02d}" for n in range(8)]
    others += [f"digital-{way}-{n:02d}" for way in ("in", "out") for n in range(17)]
    for port, count in amplifiers.items():
        others += [f"{port}-aux{n}" for n in range(1, 7)] + [f"{port}-vdd{n}" for n in (1, 2)]
        for name in _amplifier_names(port, count):
            yield from (f"{name}.{_OUTPUT}{band}" for band in ("", "low", "high"))
    yield from (f"{name}.{_OUTPUT}" for name in others)


def _channels(info: DeviceInfo) -> tuple[Channel, ...]:
    slot_s = 1 / info.rate_hz / _SLOTS
    analog = (
        Channel(
            str(n + 1), "uV", _UV_PER_COUNT, rails=_RAILS, delay_s=n % rhd2132.CHANNELS * slot_s
        )
        for n in range(info.channels)
    )
    return (*analog, Channel("sync", kind=Kind.DIGITAL))
