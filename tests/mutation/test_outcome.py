import pytest

from tests.mutation.outcome import channels_in


@pytest.mark.parametrize(
    ("text", "channels"),
    [
        ("Channel 7, 20 µV above the rest", {7}),
        ("channels 1, 9 and 12 clip; channel 3 is late", {1, 3, 9, 12}),
        ("channels 5-8 and 30 to 32 are joined", {5, 6, 7, 8, 30, 31, 32}),
        ("32 of 32 channels have too much noise", set()),
    ],
)
def test_the_channels_that_a_diagnosis_mentions(text, channels):
    assert channels_in(text) == channels
