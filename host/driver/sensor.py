"""The driver of one sensor unit. See docs/driver.md."""

from wbsn._util.validators import require_whole
from wbsn.errors import InputError
from wbsn.host.driver.samples import (
    bytes_per_s,
    capture_length,
    configure_command,
    require_usable,
)
from wbsn.host.driver.session import CLEANUP_TIMEOUT_S, UnitDriver
from wbsn.host.driver.streaming import PendingCapture, Stream
from wbsn.host.links.uart import require_baud
from wbsn.host.recording import Recording
from wbsn.protocol import (
    CAPACITOR_PF,
    INDEX_MODULUS,
    Band,
    Capacitor,
    Command,
    FastSettle,
    GetSettings,
    GetStatus,
    ImpedanceTest,
    ReadRegister,
    Settings,
    Start,
    Status,
    Stop,
    UnitKind,
    WriteRegister,
    rhd2132,
)
from wbsn.protocol.client import fields_set_by, require_read_back
from wbsn.protocol.codes import MAX_IMPEDANCE_PERIOD, MIN_IMPEDANCE_PERIOD


class SensorUnit(UnitDriver):
    """A 32-channel EEG/EMG unit. `settings` holds the settings that it last reported."""

    KIND = UnitKind.SENSOR
    settings: Settings

    def configure(
        self,
        band: str | Band = "emg",
        *,
        dsp_cutoff: int = 0,
        samples_per_frame: int = 32,
        test_pattern: bool = False,
    ) -> Settings:
        """Set up the front end. This also ends fast settle and the impedance test."""
        command = configure_command(band, dsp_cutoff, samples_per_frame, test_pattern)
        require_baud(self._link, bytes_per_s(self.hello, samples_per_frame))
        return self._apply(command, **fields_set_by(command))

    def capture(
        self,
        samples: int | None = None,
        *,
        seconds: float | None = None,
        first_index: int | None = None,
    ) -> Recording:
        """Record samples taken after this call. `first_index` sets the unit's counter first."""
        return self.begin_capture(samples, seconds=seconds, first_index=first_index).run()

    def begin_capture(
        self,
        samples: int | None = None,
        *,
        seconds: float | None = None,
        first_index: int | None = None,
    ) -> PendingCapture:
        """Start a capture without waiting. Call `run()` on the result to get the recording."""
        start = self._start_command(
            capture_length(samples, seconds, self.hello.rate_hz), first_index
        )
        return PendingCapture(self._session, self.hello, self.settings, start)

    def stream(self, *, first_index: int | None = None) -> Stream:
        """Start an open-ended stream of sample blocks. Commands still work while it runs."""
        return Stream(self._session, self.hello, self._start_command(0, first_index))

    def status(self) -> Status:
        return self._session.request(GetStatus())

    def fast_settle(self, on: bool) -> Settings:
        """Hold the amplifiers at their baseline, or release them."""
        return self._apply(FastSettle(bool(on)), fast_settle=bool(on))

    def impedance_test(
        self, channel: int | None, *, capacitor: Capacitor = Capacitor.PF_1, period_samples: int = 8
    ) -> Settings:
        """Drive a sine current into a channel, counted from 1. A channel of None ends the test."""
        if channel is None:
            return self._apply(ImpedanceTest(False), impedance_on=False)
        require_whole("the channel", channel, 1, self.hello.channels)
        require_whole("period_samples", period_samples, MIN_IMPEDANCE_PERIOD, MAX_IMPEDANCE_PERIOD)
        if period_samples & (period_samples - 1):
            raise InputError(f"period_samples must be a power of two, not {period_samples}")
        if not (isinstance(capacitor, Capacitor) and capacitor in CAPACITOR_PF):
            raise InputError(f"use Capacitor.PF_0_1, PF_1 or PF_10, not {capacitor!r}")
        return self._apply(
            ImpedanceTest(True, int(channel) - 1, capacitor, int(period_samples)),
            impedance_on=True,
            impedance_channel=channel - 1,
            impedance_capacitor=capacitor,
            impedance_period=period_samples,
        )

    def read_register(self, address: int) -> int:
        require_whole("a register's address", address, 0, rhd2132.REGISTERS - 1)
        return self._session.request(ReadRegister(int(address))).value

    def write_register(self, address: int, value: int) -> None:
        require_whole("a writable register's address", address, 0, rhd2132.RAM_REGISTERS - 1)
        require_whole("a register's value", value, 0, 255)
        reply = self._session.request(WriteRegister(int(address), int(value)))
        require_read_back(f"register {address} of {self._session.name}", reply, value=value)

    def _apply(self, command: Command[Settings], **expected: object) -> Settings:
        self.settings = self._session.request(command)
        require_read_back(self._session.name, self.settings, **expected)
        return self.settings

    def _start_command(self, samples: int, first_index: int | None) -> Start:
        if self._session.listener is not None:
            raise InputError(f"{self._session.name} is streaming; close that stream first")
        require_baud(self._link, bytes_per_s(self.hello, self.settings.samples_per_frame or 1))
        if first_index is None:
            return Start(samples)
        require_whole("first_index", first_index, 0, INDEX_MODULUS - 1)
        return Start(samples, True, int(first_index))

    def _on_connect(self) -> None:
        require_usable(self.hello)
        self._session.request(Stop())
        self.settings = self._session.request(GetSettings())

    def _on_close(self) -> None:
        if self.settings.impedance_on:
            self._session.request(ImpedanceTest(False), CLEANUP_TIMEOUT_S)
        if self.settings.fast_settle:
            self._session.request(FastSettle(False), CLEANUP_TIMEOUT_S)
        if self._session.listener is not None:
            self._session.request(Stop(), CLEANUP_TIMEOUT_S)
