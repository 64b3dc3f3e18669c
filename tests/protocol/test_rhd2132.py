"""The register model, against the RHD2000 data sheet and a header that Intan's software wrote."""

import struct

import pytest

from wbsn.errors import InputError
from wbsn.protocol import Band, rhd2132

# Data sheet, pages 25-26: RH1 DAC1, DAC2, RH2 DAC1, DAC2; and RL DAC1, DAC2, DAC3.
UPPER = {
    100: (38, 26, 5, 31),
    250: (42, 10, 5, 13),
    300: (6, 9, 2, 11),
    500: (30, 5, 43, 6),
    750: (41, 3, 36, 4),
    1000: (46, 2, 30, 3),
}
LOWER = {
    0.1: (16, 60, 1),
    0.5: (35, 17, 0),
    1: (44, 6, 0),
    5: (40, 1, 0),
    10: (5, 1, 0),
    20: (54, 0, 0),
}


def actual_hz(low_hz, high_hz):
    return rhd2132.cutoffs_hz(bytes(8) + rhd2132.band_registers(low_hz, high_hz))


@pytest.mark.parametrize(("hz", "codes"), UPPER.items())
def test_upper_cutoffs_match_the_data_sheet(hz, codes):
    assert tuple(rhd2132.band_registers(10, hz)[:4]) == codes
    assert actual_hz(10, hz)[1] == pytest.approx(hz, rel=0.002)


@pytest.mark.parametrize(("hz", "codes"), LOWER.items())
def test_lower_cutoffs_match_the_data_sheet(hz, codes):
    fine, rest = rhd2132.band_registers(hz, 500)[4:]
    assert (fine, rest & 0x3F, rest >> 6) == codes
    assert actual_hz(hz, 500)[0] == pytest.approx(hz, rel=0.1)


def test_a_real_header_has_the_cutoffs_that_the_model_gives(public_data):
    header = (public_data / "recordings" / "example_intan_file.rhd").read_bytes()[:38]
    magic, _, _, rate_hz, _, dsp_hz, low_hz, high_hz, _, *desired = struct.unpack(
        "<Ihhfh6f", header
    )
    assert magic == 0xC6912702
    assert actual_hz(*desired) == pytest.approx((low_hz, high_hz), rel=1e-6)
    cutoffs_hz = [rhd2132.dsp_cutoff_hz(code, rate_hz) for code in range(1, 16)]
    assert pytest.approx(dsp_hz, rel=1e-6) in cutoffs_hz


def test_every_band_fits_the_registers_fields():
    for step in range(201):
        low_hz, high_hz = 0.1 * 5000 ** (step / 200), 100 * 200 ** (step / 200)
        registers = rhd2132.band_registers(min(low_hz, 500), min(high_hz, 20_000))
        assert all(a <= b for a, b in zip(registers, (63, 31, 63, 31, 127, 127), strict=True))
        assert registers[5] >> 6 == (low_hz < 0.15)


def test_a_cutoff_that_the_ladder_cannot_produce_takes_the_end_of_the_ladder():
    assert rhd2132.band_registers(0.16, 500)[4:] == bytes([127, 63])


def test_the_start_up_registers():
    emg = bytes.fromhex("DE 20 28 00 80 00 80 00 1E 05 2B 06 05 01 FF FF FF FF")
    assert rhd2132.startup_registers(Band.EMG) == emg
    eeg = emg[:4] + b"\x9c" + emg[5:12] + b"\x10\x7c" + emg[14:]
    assert rhd2132.startup_registers(Band.EEG, dsp_cutoff=12) == eeg


@pytest.mark.parametrize(
    "call",
    [
        lambda: rhd2132.band_registers(0.01, 500),
        lambda: rhd2132.band_registers(10, 50),
        lambda: rhd2132.band_registers(float("nan"), 500),
        lambda: rhd2132.dsp_cutoff_hz(0, 2048),
        lambda: rhd2132.startup_registers(Band.EMG, 16),
    ],
)
def test_what_the_chip_cannot_do_is_refused(call):
    with pytest.raises(InputError):
        call()
