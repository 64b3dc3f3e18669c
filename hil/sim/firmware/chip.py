"""The analog half of the RHD2132, as the shim's digital half drives it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.sim.clock import Crystal
from wbsn.hil.sim.firmware.process import CALIBRATED_ADDRESS
from wbsn.hil.sim.frontend.registers import DAC_VOLTS_PER_STEP, read_settings
from wbsn.hil.sim.frontend.rhd2132 import OperatingConditions, Rhd2132
from wbsn.hil.sim.frontend.truth import Truth
from wbsn.hil.sim.rng import Floats
from wbsn.hil.sim.signals import Signal
from wbsn.protocol.rhd2132 import REG_ZCHECK_DAC

# The data sheet requires a calibration but does not say what its absence does. This is our model.
UNCALIBRATED_COUNTS = 2048


@dataclass(frozen=True)
class _Checkpoint:
    """The chip just before it converted the scans from `first` on."""

    chip: Rhd2132
    rng_state: Mapping[str, Any]
    first: int
    stop: int
    skew_s: Floats


class AnalogChip:
    """Converts scans ahead of the firmware, and rolls back if the firmware then changes something.

    A scan's values are therefore the same however many were converted at once.
    """

    def __init__(
        self, truth: Truth, crystal: Crystal, registers: bytes, rng: np.random.Generator
    ) -> None:
        self._crystal, self._rng = crystal, rng
        self._registers, self._calibrated = bytearray(registers), False
        self._settings = read_settings(self._registers)
        conditions = OperatingConditions(self._settings)
        self._chip = Rhd2132(truth, conditions, crystal.boot_s, crystal.rate_hz)
        self._checkpoint: _Checkpoint | None = None
        self._undone: tuple[int, Floats] | None = None  # the scan rolled back to, and its skews
        self._written_s = crystal.boot_s
        self._ahead = 1  # how many scans to convert next; it doubles while nothing changes

    def connect(self, time_s: float, signal: Signal | None, contacts: frozenset[int]) -> None:
        self._chip.connect(time_s, signal, contacts)

    def write(self, scan: int, time_s: float, address: int, value: int) -> None:
        """Apply a register write that was made during this scan, or between it and the last."""
        self._roll_back_to(scan)
        self._ahead = 1
        time_s = self._written_s = max(time_s, self._written_s)
        if address == CALIBRATED_ADDRESS:
            self._calibrated = True
            return
        change, self._registers[address] = value - self._registers[address], value
        if address != REG_ZCHECK_DAC:
            self._settings = read_settings(self._registers)
            self._chip.program(time_s, self._settings)
        elif self._settings.test_input is not None:
            self._chip.step_dac(time_s, change * DAC_VOLTS_PER_STEP)

    def convert(self, first: int, stop: int, skew_s: Floats) -> NDArray[np.uint16]:
        """Return the codes of at least the first of these scans, as scans by amplifiers."""
        self._roll_back_to(first)
        if self._undone and self._undone[0] < first:  # the DSP high-pass must still see that scan
            self._convert(self._undone[0], 1, self._undone[1])
        self._undone = None
        count = min(self._ahead, stop - first)
        self._ahead = max(self._ahead, 2 * count)
        self._checkpoint = _Checkpoint(
            self._chip.copy(), self._rng.bit_generator.state, first, first + count, skew_s
        )
        words = self._convert(first, count, skew_s)
        if self._calibrated:
            return words
        to_offset_binary = np.uint16(0x8000 * self._settings.twos_complement)
        raised = np.minimum(words ^ to_offset_binary, 0xFFFF - UNCALIBRATED_COUNTS)
        return np.asarray((raised + UNCALIBRATED_COUNTS) ^ to_offset_binary, np.uint16)

    def _roll_back_to(self, scan: int) -> None:
        saved, self._checkpoint = self._checkpoint, None
        if saved and scan < saved.stop:
            self._chip, self._rng.bit_generator.state, self._ahead = saved.chip, saved.rng_state, 1
            if scan > saved.first:
                self._convert(saved.first, scan - saved.first, saved.skew_s)
            self._undone = (scan, saved.skew_s)

    def _convert(self, first: int, count: int, skew_s: Floats) -> NDArray[np.uint16]:
        first_s, step_s = self._crystal.sample_s(first), self._crystal.step_s
        return self._chip.convert_skewed(first_s, step_s, count, skew_s, self._rng)
