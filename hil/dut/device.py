"""An opened device under test, which is a driver that is checked against its profile."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

from wbsn.errors import InputError, RigError, WbsnError
from wbsn.hil.config.bench import Bench, UnitEntry
from wbsn.hil.config.parsing import expected
from wbsn.hil.dut.driver import DeviceCapability, DeviceDriver
from wbsn.hil.dut.drivers import LslDriver, WbsnDriver, driver_for
from wbsn.hil.dut.profile import DEFAULT_PROFILE, Mode, Profile, same_rate
from wbsn.hil.instruments.interfaces import Unsupported
from wbsn.hil.results.record import UnitIdentity
from wbsn.host.driver.session import raising_restart
from wbsn.host.recording import Recording

_FAST_SETTLE_PERIODS = 2.5  # of the high cutoff, from the RHD2000 data sheet
_ADJUSTABLE = 0.12  # an RHD2000's nearest cutoff to 1 Hz is 10 % off


def profile_of(bench: Bench) -> Profile:
    """Return the profile that a bench file names or implies, without opening the device."""
    return _choose_profile(bench.unit, bench.folder) if bench.unit else Profile.default()


def _choose_profile(unit: UnitEntry, folder: Path) -> Profile:
    driver = driver_for(unit.link)
    implied = driver.profile_for(unit.link)
    if unit.profile is not None:
        profile = Profile.load(unit.profile, folder)
    elif implied == DEFAULT_PROFILE or driver is LslDriver:
        profile = Profile.default()
    elif implied is not None:
        profile = Profile.load(implied)
    else:
        raise InputError(
            f"the device at {unit.link} needs a profile. Give --profile, or profile under [unit]; "
            "`wbsn example ads1299 FILE` writes one to start from."
        )
    if "band" in unit.model_fields_set and unit.band not in profile.modes:
        hint = expected(unit.band, profile.modes)
        raise InputError(f"unit.band: the profile {profile.name} has no mode {unit.band!r}; {hint}")
    return profile if driver.changes_mode(unit.link) else profile.only(_first_mode(unit, profile))


def _first_mode(unit: UnitEntry, profile: Profile) -> str:
    return unit.band if "band" in unit.model_fields_set else profile.first_mode.name


def _excessive_adjustments(actual: Mode, nominal: Mode) -> Iterator[str]:
    """Describe each adjusted figure that is too far from the profile for its limits to apply."""
    if actual.rate_hz < (1 - _ADJUSTABLE) * nominal.rate_hz:  # a faster one only aliases less
        yield f"its rate_hz is {actual.rate_hz:g}, and must be {nominal.rate_hz:g} or more"
    for end, own, due in (
        ("low", actual.low_hz, nominal.low_hz),
        ("high", actual.high_hz, nominal.high_hz),
    ):
        if abs(own - due) > _ADJUSTABLE * due:
            yield f"its {end} cutoff is {own:g} Hz, not {due:g} Hz"


class DeviceUnderTest:
    """The interface through which steps use a device, which must match its profile."""

    def __init__(self, unit: UnitEntry, folder: Path = Path()) -> None:
        self.profile = _choose_profile(unit, folder)
        self.warnings: list[str] = []
        self._driver = driver_for(unit.link)(unit)
        self._captured_s = 0.0
        self._mode: Mode
        try:
            if unit.is_lsl and unit.profile is None:
                self._assume_profile(unit)
            with raising_restart(self._driver.sensor_unit):
                self.usual_mode = self.configure(_first_mode(unit, self.profile))
        except BaseException:
            self.close()
            raise
        info = self._driver.info
        self.identity = UnitIdentity(role="sensor", serial=info.serial, firmware=info.firmware)
        self.simulated, self.latency_s = info.simulated, self._driver.latency_s
        self.sensor_unit = self._driver.sensor_unit

    def has(self, capability: DeviceCapability) -> bool:
        return capability in self._driver.capabilities

    def require(self, capability: DeviceCapability) -> DeviceDriver:
        """Return the driver for that capability's methods, or raise Unsupported."""
        if not self.has(capability):
            raise Unsupported(f"the device has no {capability.value}")
        return self._driver

    def configure(self, name: str, samples_per_frame: int = 32) -> Mode:
        if (mode := self.profile.modes.get(name.lower())) is None:
            raise Unsupported(
                f"the device has no mode {name!r}, only {', '.join(self.profile.modes)}"
            )
        self._driver.samples_per_frame = samples_per_frame
        nominal, mode = mode, self._driver.configure(mode) or mode
        if mismatches := [*_excessive_adjustments(mode, nominal), *self._mismatches(mode)]:
            raise InputError(
                f"the device does not match the profile {self.profile.name}: "
                f"{'; '.join(mismatches)}. Name its own profile with --profile, or under [unit]."
            )
        self._mode = mode
        return mode

    def forget_state(self) -> None:
        """Make the next `configure` reach the device. Only WbsnDriver would skip a repeated one."""
        if isinstance(self._driver, WbsnDriver):
            self._driver.forget_state()

    def capture(self, samples: int, meanwhile: Callable[[], None] | None = None) -> Recording:
        """Capture, and call `meanwhile` while the device is sampling."""
        if meanwhile is None:
            recording = self._driver.capture(samples)
        else:
            wait = self.require(DeviceCapability.BACKGROUND_CAPTURE).begin_capture(samples)
            meanwhile()
            recording = wait()
        shape = recording.length, len(recording.columns())
        if shape != (samples, self.profile.channels):
            raise RigError(
                f"the driver returned {shape[0]} samples of {shape[1]} analog channels, where "
                f"{samples} of {self.profile.channels} were expected. Report this to its author."
            )
        if not same_rate(recording.rate_hz or math.nan, self._mode.rate_hz):
            raise RigError(
                f"the driver returned a recording at {recording.rate_hz} Hz, where "
                f"{self._mode.rate_hz:g} Hz was expected. Report this to its author."
            )
        self._captured_s += samples / self._mode.rate_hz
        return recording

    def fast_settle(self, least_s: float) -> None:
        """Hold the amplifiers at their baseline for at least this long, and release them."""
        driver = self.require(DeviceCapability.FAST_SETTLE)
        driver.fast_settle(True)
        seconds = least_s + _FAST_SETTLE_PERIODS / self._mode.high_hz
        self.capture(int(seconds * self._mode.rate_hz) + 1)
        driver.fast_settle(False)

    def answers(self) -> bool:
        try:
            self._driver.capture(1)
        except WbsnError:
            return False
        return True

    def has_restarted(self) -> bool:
        return self._driver.has_restarted()

    def clock_s(self) -> float:
        own_s = self._driver.clock_s()
        return self._captured_s if own_s is None else own_s

    def close(self) -> None:
        self._driver.close()

    def _mismatches(self, mode: Mode) -> Iterator[str]:
        info = self._driver.info
        if not same_rate(info.rate_hz, mode.rate_hz):
            yield f"its rate_hz is {info.rate_hz:g}, not {mode.rate_hz:g}"
        for key, own, due in (
            ("channels", info.channels, mode.channels),
            ("bits", info.bits, mode.bits),
            ("gain", info.gain, mode.gain),
        ):
            if own is not None and due is not None and not math.isclose(own, due):
                yield f"it has {key} = {own:g}, not {due:g}"

    def _assume_profile(self, unit: UnitEntry) -> None:
        """Describe a stream by the bench file's own keys, as the first release did."""
        info = self._driver.info
        self.profile = self.profile.assumed_for(
            channels=info.channels,
            rate_hz=info.rate_hz,
            gain=unit.nominal_gain,
            range_vpp=unit.range_vpp,
        )
        self.warnings.append(
            "no profile is named, so the stream is assumed to have the filters of an RHD2132; "
            "for any other amplifier, give --profile or a profile under [unit], or the gains and "
            "cutoffs will be wrong"
        )
