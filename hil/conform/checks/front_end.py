"""Checks of a sensor unit's settings, and of the signal path through its front end.

The test pattern is generated after the front end, so it cannot reveal a fault there. The signal
checks use the impedance test, which puts a signal on a known input without any instrument.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.conform.probes import LOW_INDEX, SensorProbe
from wbsn.hil.conform.rules import (
    SENSOR,
    CheckList,
    NotCheckable,
    Violation,
    require,
    require_equal,
    require_fields,
)
from wbsn.protocol import (
    Band,
    Capability,
    Capacitor,
    Command,
    Configure,
    FastSettle,
    GetSettings,
    ImpedanceTest,
    Settings,
    WriteRegister,
    impedance_dac_codes,
    pattern_counts,
    rhd2132,
)
from wbsn.protocol.sequences import DAC_MIDDLE

settings_checks = CheckList()
NO_REGISTERS = "the unit has no readable RHD2132 registers"
_CONFIGURATIONS = (
    Configure(Band.EEG, 0, 1, True),
    Configure(Band.EMG, 15, 64, False),
    Configure(Band.EEG, 1, 17, False),
    Configure(Band.EMG, 0, 32, False),
)
_POWER_REGISTER = 17  # of the last eight amplifiers: harmless to write


def require_register(unit: SensorProbe, address: int, expected: int) -> None:
    require_equal(f"register {address}", f"0x{unit.register(address):02x}", f"0x{expected:02x}")


def _expected_settings(settings: Settings, command: Command[Settings]) -> Settings:
    match command:
        case Configure(band, dsp_cutoff, size, pattern):
            return Settings(band, dsp_cutoff, size, pattern, False, False, 0, Capacitor(0), 0)
        case FastSettle(on):
            return replace(settings, fast_settle=on)
        case ImpedanceTest(on, channel, capacitor, period):
            return replace(
                settings,
                impedance_on=on,
                impedance_channel=channel * on,
                impedance_capacitor=Capacitor(capacitor * on),
                impedance_period=period * on,
            )
    return settings


@settings_checks.of("read-back", SENSOR, "one-reply")
def read_back(unit: SensorProbe) -> None:
    test = ImpedanceTest(True, unit.hello.channels - 1, Capacitor.PF_1, 16)
    switches = (FastSettle(True), test, FastSettle(False), replace(test, on=False))
    expected = unit.ask(GetSettings())
    for command in unit.supported(*_CONFIGURATIONS, *switches, *switches[:2], Configure()):
        expected = _expected_settings(expected, command)
        for reply in (unit.ask(command), unit.ask(GetSettings())):
            require_fields(reply, **vars(replace(expected, token=reply.token)))


@settings_checks.of("registers", SENSOR, "one-reply", needs=Capability.REGISTERS)
def registers(unit: SensorProbe) -> str | None:
    require_register(unit, rhd2132.REG_CHIP_ID, unit.hello.chip_id)
    if not unit.has_rhd_registers:
        return "not checked: writing, since the chip is not an RHD2132"
    for address, value in rhd2132.ROM.items():
        require_register(unit, address, value)
    before = unit.snapshot()
    for address, value in ((_POWER_REGISTER, 0xA5), (rhd2132.REG_BAND + 4, 0x10)):
        require_fields(unit.ask(WriteRegister(address, value)), address=address, value=value)
        written = unit.client.recent[-2:]
        unit.require_snapshot(before | {f"register {address}": (value, written[0])}, written[1:])
        unit.configure()
        unit.require_snapshot(before, written[:1] + unit.client.recent[-2:])
    return None


@settings_checks.of("settings-applied", SENSOR, "read-back", "registers")
def settings_applied(unit: SensorProbe) -> str | None:
    for command in _CONFIGURATIONS if unit.has_rhd_registers else ():
        unit.ask(command)
        for address, value in enumerate(
            rhd2132.startup_registers(command.band, command.dsp_cutoff)
        ):
            if address not in (rhd2132.REG_ADC_BIAS, rhd2132.REG_MUX_BIAS):
                require_register(unit, address, value)
    unit.configure(test_pattern=True)
    unit.configure(test_pattern=False)
    counts = unit.inputs(32)
    stuck = np.array_equal(counts, pattern_counts(LOW_INDEX, *counts.shape))
    require(not stuck, "the test pattern is still sent after it was turned off")
    return None if unit.has_rhd_registers else f"not checked: band and DSP, since {NO_REGISTERS}"


@settings_checks.of("fast-settle", SENSOR, "registers", needs=Capability.FAST_SETTLE)
def fast_settle(unit: SensorProbe) -> None:
    if not unit.has_rhd_registers:
        raise NotCheckable(NO_REGISTERS)
    usual = unit.register(rhd2132.REG_ADC) & ~rhd2132.FAST_SETTLE
    for others in (usual, usual ^ 0x04):  # a bit of the comparator's bias
        unit.ask(WriteRegister(rhd2132.REG_ADC, others))
        for on in (True, False):
            unit.ask(FastSettle(on))
            require_register(unit, rhd2132.REG_ADC, others | rhd2132.FAST_SETTLE * on)


signal_checks = CheckList()
_PERIOD = 8
_SETTLING, _SHORT, _LONG = 32, 64, 512  # samples, in whole periods
_MIN_SNR = 8.0  # times the noise in one bin, which noise alone almost never reaches
_NO_TONE = (
    "the impedance test gives no signal; connect 1 kΩ or more from each input to the reference"
)


def coding_problem(counts: NDArray[np.int16]) -> str | None:
    """Return what suggests swapped bytes or offset binary in real input samples, or None.

    Real inputs change little between samples and stay near 0. Railed channels are ignored.
    """
    railed = np.isin(counts, (-0x8000, 0x7FFF)).mean(axis=0) > 0.5

    def roughness(values: NDArray[np.int16]) -> NDArray[np.float64]:
        return np.asarray(np.abs(np.diff(values.astype(float), axis=0)).mean(axis=0))

    if np.mean(~railed & (8 * roughness(counts.byteswap()) < roughness(counts))) > 0.5:
        return "the inputs are far smoother with the bytes of each value swapped"
    if np.mean(~railed & (np.abs(counts.astype(float)).min(axis=0) > 0x7800)) > 0.5:
        return "the inputs rest at full scale without clipping, as in offset binary"
    return None


@signal_checks.of("byte-order", SENSOR, "test-pattern")
def byte_order(unit: SensorProbe) -> None:
    counts = unit.inputs(_LONG // 2)[_SETTLING:]
    if problem := coding_problem(counts):
        raise Violation(problem)


def _phasors(
    unit: SensorProbe, samples: int, period: int = _PERIOD, first_index: int = LOW_INDEX
) -> tuple[NDArray[np.complex128], NDArray[np.bool_]]:
    """Return each channel's phasor at this period, and whether it is above the noise.

    The phase is relative to the sample index.
    """
    counts = unit.inputs(_SETTLING + samples, first_index)[_SETTLING:].astype(float)
    spectrum = np.fft.rfft((counts - counts.mean(axis=0)) * np.hanning(samples)[:, None], axis=0)
    at = samples // period
    beside = np.r_[spectrum[max(at - 10, 1) : at - 1], spectrum[at + 2 : at + 11]]
    noise = np.maximum(np.median(np.abs(beside), axis=0), samples / 100)  # rounding is noise too
    turn = np.exp(-2j * np.pi * (first_index + _SETTLING) / period)
    return spectrum[at] * turn / samples, np.abs(spectrum[at]) > _MIN_SNR * noise


def _responding_positions(unit: SensorProbe, channel: int, samples: int) -> list[int]:
    """Drive a channel, and return the positions that respond. Shorted inputs respond together."""
    unit.ask(ImpedanceTest(True, channel, Capacitor.PF_10, _PERIOD))
    phasors, clear = _phasors(unit, samples)
    sizes = np.abs(phasors) * clear
    if samples == _LONG:  # before a verdict, rule out a tone from another source
        unit.ask(ImpedanceTest(False))
        sizes *= sizes > 3 * np.abs(_phasors(unit, samples)[0])
    return np.flatnonzero(sizes > sizes.max() / 2).tolist()


def _check_test_registers(unit: SensorProbe) -> None:
    for step, capacitor in enumerate([*Capacitor] * 3):
        channel, period = step * 31 % unit.hello.channels, 4 << step % 7
        unit.ask(ImpedanceTest(True, channel, capacitor, period))
        require_register(unit, rhd2132.REG_ZCHECK, 0x41 + 8 * capacitor)
        require_register(unit, rhd2132.REG_ZCHECK_CHANNEL, channel)
        code = unit.register(rhd2132.REG_ZCHECK_DAC)
        on_sine = code in impedance_dac_codes(0, period, period)
        require(on_sine, f"the DAC holds {code}, which is not on a sine of period {period}")
    unit.ask(ImpedanceTest(False, 255, Capacitor(2), 3))
    for address, value in enumerate((0, DAC_MIDDLE, 0), rhd2132.REG_ZCHECK):
        require_register(unit, address, value)


def _dac_moves(unit: SensorProbe) -> bool:
    unit.ask(ImpedanceTest(True, period=256))
    unit.start()
    for _ in range(20):
        unit.pause(0.005)
        if unit.register(rhd2132.REG_ZCHECK_DAC) != DAC_MIDDLE:
            return True
    return False


@signal_checks.of("impedance-test", SENSOR, "registers", "byte-order", needs=Capability.IMPEDANCE)
def impedance_test(unit: SensorProbe) -> str | None:
    if unit.has_rhd_registers:
        _check_test_registers(unit)
    channel = unit.hello.channels // 2
    if not (places := _responding_positions(unit, channel, _LONG)):
        if not unit.has_rhd_registers:
            raise NotCheckable(f"{NO_REGISTERS}, and {_NO_TONE}")
        require(_dac_moves(unit), "the DAC stays at mid-scale while the impedance test is on")
        return f"not checked: the sine's period and phase, since {_NO_TONE}"
    unit.ask(ImpedanceTest(True, channel, Capacitor.PF_10, 16))
    runs = [_phasors(unit, _LONG // 2, 16, LOW_INDEX + shift) for shift in (0, 5, 11)]
    require(all(clear[places[0]] for _, clear in runs), "no sine of the requested period appears")
    turns = np.angle([run[places[0]] / runs[0][0][places[0]] for run, _ in runs], deg=True)
    require(np.abs(turns).max() < 45, "the sine's phase does not follow the sample's index")
    return None if unit.has_rhd_registers else f"not checked: registers, since {NO_REGISTERS}"


@signal_checks.of("channel-order", SENSOR, "byte-order", "impedance-test")
def channel_order(unit: SensorProbe) -> str | None:
    if not unit.can(ImpedanceTest(True)):
        return "checked in the test pattern only, since the unit has no impedance test"
    silent: list[int] = []
    for channel in range(unit.hello.channels):
        if _responding_positions(unit, channel, _SHORT) == [channel]:
            continue
        places = _responding_positions(unit, channel, _LONG)
        if places and channel not in places:
            _responding_positions(unit, channel, _SHORT)  # so that these frames are the ones shown
            raise Violation(f"a current into channel {channel} appears in channel {places[0]}")
        silent += [channel] * (not places)
        if len(silent) == channel + 1 == min(4, unit.hello.channels):
            return f"checked in the test pattern only, since {_NO_TONE}"
    return f"not checked: channels {silent}, where the test gives no signal" if silent else None
