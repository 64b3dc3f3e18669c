import pytest
from hypothesis import given
from hypothesis import strategies as st

from wbsn.hil.reports import formatting

NUMBERS = st.floats(-1e6, 1e6)


@pytest.mark.parametrize(
    ("value", "uncertainty", "bound", "text"),
    [
        (2.01234, 0.0213, None, "2.012 ± 0.021 µV"),
        (1234.5, 96.0, None, "1234 ± 96 µV"),
        (1234.5, 0.0996, None, "1234.50 ± 0.10 µV"),
        (-0.0001, 0.2, None, "0.00 ± 0.20 µV"),
        (3.0, None, None, "3 µV"),
        (0.12301, None, "upper", "< 0.124 µV"),
        (81.99, None, "lower", "> 81.9 µV"),
        (float("inf"), None, None, "no value"),
    ],
)
def test_a_value_ends_at_the_second_digit_of_its_uncertainty(
    make_row, value, uncertainty, bound, text
):
    assert formatting.result_text([make_row("x", value, "uV", uncertainty, bound=bound)]) == text


@given(limit=st.integers(1, 1000), off=st.floats(1e-6, 1), side=st.sampled_from([-1, 1]))
def test_rounding_never_carries_a_value_across_its_limit(make_row, limit, off, side):
    row = make_row("x", limit + side * off, "uV", 5.0, high=limit)
    assert (float(formatting.value_text(row)) > limit) == (side > 0)


@given(NUMBERS)
def test_rounding_never_tightens_a_bound(make_row, value):
    assert float(formatting.value_text(make_row("x", value, "dB", bound="upper"))[2:]) >= value
    assert float(formatting.value_text(make_row("x", value, "dB", bound="lower"))[2:]) <= value


@given(st.floats(), st.floats(min_value=0))
def test_any_number_is_written_in_a_few_characters(make_row, value, uncertainty):
    assert len(formatting.result_text([make_row("x", value, "V", uncertainty)])) < 60


def test_channels_are_written_as_runs():
    assert formatting.channels_text(map(str, [9, 1, 2, 3, 11, 12])) == "channels 1–3, 9, 11, 12"
    assert formatting.channels_text(["7", "7", None]) == "channel 7"
    assert formatting.channels_text(["rx2", "Fp1"]) == "rx2, Fp1"


def test_a_range_with_a_bound_in_it_is_open_on_that_side(make_row):
    rows = [make_row("thd", 0.1, "%", bound="upper"), make_row("thd", 0.25, "%", 0.04)]
    assert formatting.result_text(rows) == "up to 0.250 ± 0.040 %"


def test_conditions_read_as_a_person_writes_them(make_row):
    conditions = {"band": "eeg", "input_vpp": 0.008, "seconds": 30, "from_hz": 0.5, "to_hz": 50}
    row = make_row("noise_pp", 5, "uV", **conditions, real_time=True)
    assert formatting.conditions_text([row]) == "EEG, 8 mVpp, 30 s, 0.5–50 Hz, real time"
