"""Reading a profile, and what the shipped ones say."""

import pytest

from wbsn import InputError
from wbsn.hil.dut import Profile
from wbsn.hil.plans import Plan
from wbsn.protocol import Band, rhd2132

FILTER = '{ kind = "lowpass", order = 4, cutoff_hz = 450 }'
TEXT = f"""\
channels = 8
rate_hz = 2000
range_vpp = 0.011

[modes.emg]
filters = [{FILTER}]

[[limits]]
name = "noise_rms"
high = 1.5

[hints]
noise_rms.channel = "a worn cable"
"""


def measured(frequencies_hz, gains):
    return f'{{ kind = "measured", frequencies_hz = {frequencies_hz}, gains = {gains} }}'


MISTAKES = [
    ("channels = 8\n", "", "channels is missing"),
    ("channels = 8", "chanels = 8", "unknown key 'chanels'; did you mean 'channels'?"),
    ("channels = 8", "channels = 0", "channels: expected at least 1, not 0"),
    ("channels = 8", "channels = 8.5", "channels: expected a valid integer"),
    ("channels = 8", "channels = true", "channels cannot be true or false"),
    ("2000", '"2 kHz"', "rate_hz: expected a plain number, with no unit or quotes, not '2 kHz'"),
    ("2000", "nan", "rate_hz: expected a finite number"),
    ("2000", "2 kHz", "is not valid TOML"),
    ("rate_hz =", "rate_hz\u00a0=", "an invisible character (no-break space)"),
    ("channels = 8", "```toml\nchannels = 8", "Delete the lines that start with ```"),
    ("0.011", "11000", "range_vpp: expected at most 100, not 11000"),
    (f"[modes.emg]\nfilters = [{FILTER}]", "", "modes is missing"),
    (f"[modes.emg]\nfilters = [{FILTER}]", "[modes]", "modes is empty"),
    ("modes.emg", "modes.others", "modes.others: plans reserve that word"),
    (f"filters = [{FILTER}]", "", "modes.emg.filters is missing"),
    (f"[{FILTER}]", FILTER, "modes.emg.filters: expected a list"),
    ('"lowpass"', '"notch"', "modes.emg.filters[1].kind: expected 'highpass', 'lowpass', 'sinc'"),
    ("order = 4, ", "", "modes.emg.filters[1]: a lowpass filter needs order"),
    ("order = 4", "order = 40", "modes.emg.filters[1].order: expected at most 12, not 40"),
    ('"lowpass"', '"sinc"', "modes.emg.filters[1]: a sinc filter takes no cutoff_hz"),
    ("450", "-450", "modes.emg.filters[1].cutoff_hz: expected more than 0, not -450"),
    (
        FILTER,
        f'{FILTER}, {{ kind = "highpass", order = 1, cutoff_hz = 500 }}',
        "modes.emg.filters: the high-pass at 500 Hz must lie under the low-pass",
    ),
    (FILTER, measured([1, 9], [1]), "filters[1]: gains needs one value for each of frequencies_hz"),
    (FILTER, measured([9, 1], [1, 1]), "filters[1]: frequencies_hz must rise"),
    (FILTER, measured([1, 9], [24, 24]), "filters[1]: gains are ratios to the passband"),
    ("[[limits]]", "[limits]", "limits: expected a list; write [[limits]]"),
    ("high = 1.5", "high = 1.5\nlow = 2", "limits[1]: low (2.0) is above high (1.5)"),
    ("high = 1.5", 'band = "eeg"', "limits[1].band: there is no mode 'eeg'"),
    ('"noise_rms"', '"noise_rsm"', "limits[1].name: nothing measures 'noise_rsm'; did you mean"),
    ("noise_rms.channel", "noise_rsm.channel", "hints: nothing measures 'noise_rsm'; did you mean"),
    (".channel", ".chanel", "hints.noise_rms: unknown key 'chanel'; did you mean 'channel'?"),
    (".channel", "", "hints.noise_rms: expected a table, not 'a worn cable'"),
    ("[hints]", "[unit]", "is a bench file, not a profile"),
    ("[hints]", "[[steps]]", "is a plan, not a profile"),
]


@pytest.mark.parametrize(("right", "wrong", "message"), MISTAKES, ids=[m for _, _, m in MISTAKES])
def test_a_mistake_is_refused_with_its_key_and_what_was_expected(tmp_path, right, wrong, message):
    path = tmp_path / "acme.toml"
    path.write_text(TEXT.replace(right, wrong), "utf-8")
    with pytest.raises(InputError) as refusal:
        Plan.load("quick", Profile.load(path))
    assert message in str(refusal.value) and "acme" in str(refusal.value)


def test_an_unknown_name_suggests_the_nearest(tmp_path):
    with pytest.raises(InputError, match="did you mean 'ads1299'"):
        Profile.load("ads1298", tmp_path)
    (tmp_path / "acme.toml").write_text(TEXT, "utf-8")
    with pytest.raises(InputError, match=r"did you mean 'acme\.toml'"):
        Profile.load("acme", tmp_path)


@pytest.mark.parametrize("band", Band)
def test_the_rhd2132_profile_has_the_cutoffs_that_the_registers_select(band):
    mode = Profile.load("rhd2132").modes[band.name.lower()]
    selected_hz = rhd2132.cutoffs_hz(rhd2132.startup_registers(band))
    assert (mode.low_hz, mode.high_hz) == pytest.approx(selected_hz, rel=1e-6)
