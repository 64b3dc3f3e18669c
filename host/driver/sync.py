"""The driver of one sync unit. See docs/driver.md."""

import math

import numpy as np
from numpy.typing import NDArray

from wbsn._util.validators import require_whole
from wbsn.errors import DeviceError, InputError
from wbsn.host.driver.session import CLEANUP_TIMEOUT_S, UnitDriver
from wbsn.protocol import (
    INDEX_MODULUS,
    ConfigureSync,
    GetPulseTimes,
    GetSyncSettings,
    GetSyncStatus,
    PulseTimes,
    Role,
    SyncMode,
    SyncSettings,
    SyncStatus,
    UnitKind,
    index_distance,
)
from wbsn.protocol.client import fields_set_by, require_read_back
from wbsn.protocol.codes import MAX_PULSE_PERIOD_US, MIN_PULSE_WIDTH_US

_MAX_U32 = 2**32 - 1
_MAX_PULSES_REQUESTED = 1 << 26
_OFF = ConfigureSync(Role.TRANSMITTER, SyncMode.OFF)


def pulse_train(
    period_s: float, width_s: float, pulses: int = 0, variation_s: float = 0, seed: int = 0
) -> ConfigureSync:
    """Return the command for an automatic pulse train, or raise InputError if it is invalid."""
    require_whole("pulses", pulses, 0, _MAX_U32)
    require_whole("the seed", seed, 0, _MAX_U32)
    times_s = (period_s, width_s, variation_s)
    if not all(math.isfinite(s) and 0 <= s <= MAX_PULSE_PERIOD_US / 1e6 for s in times_s):
        raise InputError(
            f"period, width and variation must be 0 to {MAX_PULSE_PERIOD_US / 1e6:g} s"
        )
    period_us, width_us, variation_us = (round(s * 1e6) for s in times_s)
    if min(width_us, period_us - variation_us - width_us) < MIN_PULSE_WIDTH_US:
        raise InputError(
            f"a width of {width_s:g} s does not fit a period of {period_s:g} ± {variation_s:g} s; "
            f"a pulse and the pause after it each need at least {MIN_PULSE_WIDTH_US} µs"
        )
    fields = period_us, width_us, int(pulses), variation_us, int(seed)
    return ConfigureSync(Role.TRANSMITTER, SyncMode.AUTOMATIC, *fields)


class SyncUnit(UnitDriver):
    """A pulse transmitter or receiver. Each change of role or mode clears its counts and times."""

    KIND = UnitKind.SYNC
    settings: SyncSettings
    _sending = False

    def receive(self) -> SyncSettings:
        """Become a receiver, which repeats each radio pulse on its output."""
        return self._apply(ConfigureSync(Role.RECEIVER))

    def transmit(
        self,
        period_s: float,
        width_s: float,
        *,
        pulses: int = 0,
        variation_s: float = 0,
        seed: int = 0,
    ) -> SyncSettings:
        """Send `pulses` pulses, or an endless train for 0. The first comes after one period."""
        return self._apply(pulse_train(period_s, width_s, pulses, variation_s, seed))

    def external(self) -> SyncSettings:
        """Broadcast the pulses that arrive at the input jack."""
        return self._apply(ConfigureSync(Role.TRANSMITTER, SyncMode.EXTERNAL))

    def off(self) -> SyncSettings:
        """Stop sending and repeating pulses."""
        return self._apply(_OFF)

    def status(self) -> SyncStatus:
        return self._session.request(GetSyncStatus())

    def pulse_times_s(self, first: int = 0) -> NDArray[np.float64]:
        """Return the rise time of each pulse from number `first` on, on the clock of `ping`.

        A unit keeps only its latest times, and older ones are returned as NaN. `first` may exceed
        2**32, where the unit's own pulse numbers wrap.
        """
        require_whole("first", first, 0, 2**53)
        first = int(first)
        page = self._session.request(GetPulseTimes(first % INDEX_MODULUS))
        count = index_distance(first, page.pulses_sent)
        if abs(count) > _MAX_PULSES_REQUESTED:
            raise InputError(f"{page.pulses_sent} pulses were sent; give a `first` closer to that")
        times_s, done = np.full(max(count, 0), np.nan), 0
        while (done := self._store_page(times_s, first, done, page)) < len(times_s):
            page = self._session.request(GetPulseTimes((first + done) % INDEX_MODULUS))
        return times_s

    def _store_page(
        self, times_s: NDArray[np.float64], first: int, done: int, page: PulseTimes
    ) -> int:
        """Store the page requested for pulse `first + done`, and return the new value of `done`."""
        asked = (first + done) % INDEX_MODULUS
        if not page.times_us:
            # After its count wraps, a unit treats the numbers before the wrap as future pulses.
            return done + INDEX_MODULUS - asked if asked > page.pulses_sent else len(times_s)
        if (overwritten := index_distance(asked, page.first)) < 0:
            raise DeviceError(
                f"{self._session.name} returned pulse {page.first} when asked for pulse {asked}; "
                "check the firmware with `wbsn conform`"
            )
        part = times_s[done + overwritten :][: len(page.times_us)]
        part[:] = np.array(page.times_us[: len(part)], float) / 1e6
        return done + overwritten + len(page.times_us)

    def _apply(self, command: ConfigureSync) -> SyncSettings:
        # Set this first, because the unit may start sending even if its reply is lost.
        self._sending |= command.mode != SyncMode.OFF
        self.settings = self._session.request(command)
        require_read_back(self._session.name, self.settings, **fields_set_by(command))
        self._sending = command.mode != SyncMode.OFF
        return self.settings

    def _on_connect(self) -> None:
        self.settings = self._session.request(GetSyncSettings())

    def _on_close(self) -> None:
        if self._sending:
            self._session.request(_OFF, CLEANUP_TIMEOUT_S)
