"""A unit's electrode impedances, one after another, while it streams."""

import contextlib
import math
import threading
import time
from dataclasses import dataclass
from typing import Literal

from wbsn.errors import DeviceError, LinkError, WbsnError
from wbsn.hil.metrology.estimate import Estimate, Floats
from wbsn.hil.rig.captures import FrontEnd
from wbsn.hil.rig.electrodes import best_capacitor, electrode_impedance
from wbsn.hil.web.live_view.ring import Ring
from wbsn.host.network import Network
from wbsn.protocol import INDEX_MODULUS, Band, Capacitor, ImpedanceTest, Ping, rhd2132

PERIOD = 8  # samples: 256 Hz
_SETTLING, _RANGING = 64, 128  # samples
_MEASURING = (384, 1024, 2048)  # longer each time, until the tone is clear
_WEAKEST_A = 0.1e-9  # through the smallest capacitor
_VAGUEST = 0.1  # uncertainty over value
_PATIENCE_S = 10.0
_RETRY_S = 0.5


@dataclass(frozen=True)
class Reading:
    channel: int
    kilohms: float | None
    text: str
    verdict: Literal["pass", "fail", "skipped"]


def reading_of(channel: int, ohms: Estimate, limit_kohm: float) -> Reading:
    """With no clear tone, a perfect contact and a test current that never flowed look alike."""
    kilohms = ohms.value / 1e3
    if "clipped" in ohms.flags:
        return Reading(channel, None, "clips", "fail")
    if not _is_clear(ohms, limit_kohm):
        return Reading(channel, None, "?", "skipped")
    scaled, prefix = (kilohms / 1e3, "M") if kilohms >= 995 else (kilohms, "k")
    text = f"{'>' * bool(ohms.bound)}{float(f'{scaled:.2g}'):g}{prefix}"
    return Reading(channel, kilohms, text, "fail" if kilohms > limit_kohm else "pass")


def _is_clear(ohms: Estimate, limit_kohm: float) -> bool:
    if ohms.bound:
        return ohms.bound == "lower" and ohms.value > limit_kohm * 1e3
    return ohms.uncertainty < _VAGUEST * ohms.value


class ElectrodeCheck:
    """Runs from construction. It is `running` for as long as the test current may be on."""

    def __init__(self, network: Network, ring: Ring, limit_kohm: float) -> None:
        self._network, self._ring, self._limit_kohm = network, ring, limit_kohm
        self.readings: list[Reading] = []
        self.error: str | None = None
        self.out_of_reach = False  # it is over, but the unit has yet to hear so
        self.began_at = time.strftime("%H:%M")
        self._cancelled, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="wbsn-electrodes", daemon=True)
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def cancel(self) -> None:
        self._cancelled.set()

    def close(self) -> None:
        self._cancelled.set()
        self._closing.set()
        self._thread.join(3 * _PATIENCE_S)

    def _run(self) -> None:
        try:
            for channel in range(1, len(self._ring.analog) + 1):
                if self._cancelled.is_set():
                    break
                self.readings.append(reading_of(channel, self._measure(channel), self._limit_kohm))
        except WbsnError as error:
            self.error = str(error)
        finally:
            self._switch_off()

    def _switch_off(self) -> None:
        """A unit that is out of range keeps its current on, so it is told when it is back."""
        while True:
            with contextlib.suppress(LinkError):
                with contextlib.suppress(DeviceError):  # it has no such test
                    self._network.request(self._ring.began.serial, ImpedanceTest(False))
                return
            self.out_of_reach = True
            if self._closing.wait(_RETRY_S):
                return

    def _measure(self, channel: int) -> Estimate:
        """The current is chosen by the tone alone: a muscle's signal would make it too weak."""
        ohms = self._ohms(channel, Capacitor.PF_1, _RANGING)
        most = ohms.value + (0.0 if ohms.bound else ohms.uncertainty)
        weakest_uv = most * _WEAKEST_A * 1e6
        capacitor = best_capacitor(math.inf if "clipped" in ohms.flags else weakest_uv)
        for samples in _MEASURING:
            ohms = self._ohms(channel, capacitor, samples)
            if "clipped" in ohms.flags and capacitor is not Capacitor.PF_0_1:
                capacitor = Capacitor.PF_0_1
            elif _is_clear(ohms, self._limit_kohm) or self._cancelled.is_set():
                break
        return ohms

    def _ohms(self, channel: int, capacitor: Capacitor, samples: int) -> Estimate:
        first_index, microvolts = self._drive(channel, capacitor, samples)
        about = self._ring.analog[channel - 1]
        assert about.rails
        rails_uv = about.rails[0] * about.scale, about.rails[1] * about.scale
        return electrode_impedance(
            microvolts, first_index, about.delay_s, self._front_end(), capacitor, PERIOD, rails_uv
        ).ohms

    def _drive(self, channel: int, capacitor: Capacitor, samples: int) -> tuple[int, Floats]:
        """The first index, and samples that were all taken under this current."""
        ring, began = self._ring, self._ring.began
        self._network.request(began.serial, ImpedanceTest(True, channel - 1, capacitor, PERIOD))
        known = ring.end
        counter = self._network.request(began.serial, Ping()).counter
        start = known + (counter - began.first_index - known) % INDEX_MODULUS + _SETTLING
        deadline = time.monotonic() + _PATIENCE_S
        while ring.end < start + samples:
            if time.monotonic() > deadline or self._closing.wait(0.01):
                raise LinkError(f"unit {began.serial} stopped sending; check again when it is back")
        return began.first_index + start, ring.read(start, start + samples)[:, channel - 1]

    def _front_end(self) -> FrontEnd:
        began = self._ring.began
        band = began.details["band"]
        low_hz, high_hz = rhd2132.corners_hz(rhd2132.startup_registers(Band[band.upper()]))
        return FrontEnd(
            band=band,
            gain=began.details["gain"],
            low_hz=low_hz,
            high_hz=high_hz,
            range_vpp=began.channels[0].scale * 65536e-6,
            rate_hz=began.rate_hz,
        )
