"""The files of each version of the OpenBCI GUI and of BrainFlow, for each board."""

from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.made_files import EPOCH_S, lines, sine
from wbsn.errors import InputError
from wbsn.hil import measure
from wbsn.hil.dut.brainflow_session import load_brainflow
from wbsn.host.formats import read
from wbsn.host.formats.csv.openbci import _BRAINFLOW_BOARDS

PAIRS = np.repeat(np.arange(100), 2)
# Each board's channels, rate, and one turn of its index.
BOARDS = {
    "Cyton": (8, 250, np.arange(256)),
    "Daisy, even": (16, 125, np.arange(0, 256, 2)),
    "Daisy, odd": (16, 125, np.arange(1, 256, 2)),
    "Ganglion through the hub": (4, 200, np.arange(201)),
    "Ganglion 2": (4, 200, np.r_[0, PAIRS + 101]),
    "Ganglion 2 with accelerometer": (4, 200, np.r_[0, PAIRS + 1]),
    "Ganglion 3": (4, 200, PAIRS + 100),
    "Ganglion 3 with accelerometer": (4, 200, PAIRS),
}


def stream(board, samples=1500, start_s=0.0):
    """Return rows of index, signals and arrival time. The rows arrive in bursts of ten."""
    channels, rate_hz, turn = BOARDS[board]
    signals = np.random.default_rng(0).normal(2e4, 1, (samples, channels)).round(2)
    arrivals_s = EPOCH_S + start_s + (np.arange(samples) // 10 + 1) * 10 / rate_hz
    return np.column_stack([np.resize(turn, samples), signals, arrivals_s.round(3)])


def text(rows, version, rate_hz=None):
    index, *signals, arrivals_s = rows.T
    count, zero = len(signals), ["0.000"] * len(rows)
    rate_hz = rate_hz or {4: 200, 16: 125}.get(count, 250)
    clock = [f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M:%S.%f}"[:-3] for t in arrivals_s]
    if version == "BrainFlow":
        spare = [zero] * {4: 8, 8: 13, 16: 13}[count]
        return lines(index, *signals, *spare, arrivals_s, zero, delimiter="\t")
    counted = f"Number of channels = {count}" * (version > 3)
    head = f"%OpenBCI Raw EEG Data\n%{counted}\n%Sample Rate = {rate_hz:.1f} Hz\n"
    if version == 5:
        labels = ["Sample Index", *(f"EXG Channel {n}" for n in range(count)), "Accel Channel 0"]
        head += ", ".join([*labels, "Other", "Timestamp", "Timestamp (Formatted)"]) + "\n"
        return head + lines(index, *signals, zero, zero, arrivals_s, clock, delimiter=", ")
    head += "%First Column = SampleIndex\n%Other Columns = EEG data in microvolts\n"
    times = [[each[11:] for each in clock], np.rint(arrivals_s * 1000).astype(int)]
    others = [zero] * 3 * (version > 1) + times[: max(version - 2, 0)]
    return head + lines(index.astype(int), *signals, *others, delimiter=", ")


@pytest.fixture
def load(tmp_path):
    def run(content, **options):
        (tmp_path / "a.txt").write_text(content)
        return read(tmp_path / "a.txt", **options)

    return run


def gaps(recording):
    return [(gap.start, gap.length) for gap in recording.gaps]


def notes(recording):
    return "\n".join(recording.details.get("notes", ()))


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, "BrainFlow"])
@pytest.mark.parametrize("board", BOARDS)
def test_every_board_in_every_version(load, board, version):
    rows, (channels, rate_hz, turn) = stream(board, 700), BOARDS[board]
    first = len(turn) - 4  # The loss spans the second wrap of the index, in whole packets.
    lost = np.arange(first, len(turn) + 4 + len(turn) % 2) + len(turn)
    kept = np.delete(rows, lost, axis=0)
    recording = load(text(kept, version))
    assert (recording.rate_hz, len(recording.columns())) == (rate_hz, channels)
    assert gaps(recording) == [(lost[0], len(lost))]
    np.testing.assert_array_equal(np.delete(recording.microvolts(), lost, axis=0), kept[:, 1:-1])


@settings(max_examples=40)
@given(
    board=st.sampled_from(list(BOARDS)),
    first=st.integers(0, 200),
    lost=st.dictionaries(st.sampled_from([300, 900, 1500]), st.integers(1, 280), max_size=3),
)
def test_any_loss_of_packets_is_counted_exactly(tmp_path_factory, board, first, lost):
    rows = stream(board, 4500)
    packets = np.cumsum(np.diff(rows[:, 0], prepend=-1) != 0)
    kept = packets > first
    for start, length in lost.items():
        kept &= (packets < start) | (packets >= start + length)
    path = tmp_path_factory.getbasetemp() / "loss.txt"
    path.write_text(text(rows[kept][:, [0, 1, -1]], 5, BOARDS[board][1]))
    assert np.array_equal(np.isfinite(read(path).values()[:, 0]), kept[kept.argmax() :])


@pytest.mark.parametrize("version", [2, 4, 5, "BrainFlow"])
def test_the_start_up_row_is_no_sample(load, version):
    rows = stream("Cyton", 500)
    rows[0, 1:-1] = 0
    recording = load(text(rows, version))
    assert (recording.length, recording.lost_samples) == (499, 0)
    assert "start-up row was left out" in notes(recording)
    found = {row.name: row.value for row in measure.noise(recording).measurements}
    assert found["noise_rms"] == pytest.approx(1, abs=0.05)
    assert found["noise_pp"] < 8


@pytest.mark.parametrize("start", [[(0.5, 0)], [(0, 0), (0.5, 1)]])
def test_a_daisy_starts_with_zeros_and_their_mean_with_a_sample(load, start):
    rows = stream("Daisy, even", 300)
    rows[: len(start), 1:-1] *= np.repeat(start, 8, axis=1)
    np.testing.assert_array_equal(load(text(rows, 5)).microvolts(), rows[len(start) :, 1:-1])


def test_channels_that_are_switched_off_are_not_start_up_rows(load):
    rows = stream("Daisy, even", 300)
    rows[:, 9:-1] = 0
    assert load(text(rows, 5)).length == 300


@pytest.mark.parametrize("zeros", [True, False])
def test_rows_of_the_previous_stream_are_left_out(load, zeros):
    stale, rows = stream("Cyton", 93, -0.45)[90:], stream("Cyton", 500)
    rows[0, 1:-1] *= not zeros
    recording = load(text(np.vstack([stale, rows]), 5))
    assert (recording.length, recording.lost_samples) == (500 - zeros, 0)
    assert "first 3 rows belong to the previous stream" in notes(recording)


@pytest.mark.parametrize("zeros", [True, False])
@pytest.mark.parametrize(("board", "pause_s"), [("Cyton", 0.2), ("Cyton", 30), ("Ganglion 2", 3.2)])
def test_a_restart_is_a_gap_as_long_as_the_pause(load, board, pause_s, zeros):
    rate_hz = BOARDS[board][1]
    later = stream(board, 1500, 1300 / rate_hz + pause_s)
    later[0, 1:-1] *= not zeros
    (gap,) = load(text(np.vstack([stream(board, 1300), later]), 4)).gaps
    assert (gap.start, gap.cause) == (1300, "stream restarted")
    assert gap.length == pytest.approx(pause_s * rate_hz, abs=2)


def test_a_stall_of_the_host_is_no_loss(load):
    rows = stream("Cyton", 3000)
    rows[1024:1600, -1] = rows[1600, -1]
    assert gaps(load(text(rows, 5))) == []


@pytest.mark.parametrize(("board", "wrong"), [("Cyton", 7), ("Daisy, even", 198)])
def test_a_wrong_index_costs_one_sample_and_not_a_turn(load, board, wrong):
    rows = stream(board, 300)
    rows[100, 0] = wrong
    assert gaps(load(text(rows, 2))) == [(100, 1)]


def test_a_ganglion_tone_across_lost_packets(load):
    rows = stream("Ganglion 3 with accelerometer", 800)[:, [0, 1, -1]]
    rows[:, 1] = sine(800, 200, 12, 200).round(2) + 0.11
    recording = load(text(np.delete(rows, np.r_[100:110, 396:406, 600:610], axis=0), 5, 200))
    found = {row.name: row.value for row in measure.tone(recording).measurements}
    assert (recording.lost_samples, recording.length) == (30, 800)
    assert found["frequency"] == pytest.approx(12, abs=0.001)
    assert found["amplitude_pp"] == pytest.approx(400, abs=1)


def test_decimal_commas_of_old_versions(load):
    rows = stream("Cyton", 100)
    head, _, body = text(rows, 2).partition("microvolts\n")
    recording = load(f"{head}\n{body.replace('.', ',')}")
    np.testing.assert_array_equal(recording.microvolts(), rows[:, 1:-1])


def test_a_converted_sd_card_has_acceleration_in_some_rows(load):
    rows = stream("Cyton", 300)
    body = [
        line + ",0.0,0.5,1.0" * (n % 10 == 3) for n, line in enumerate(lines(*rows.T[:-1]).split())
    ]
    recording = load("%OBCI Data Log - 2014-10-22_17-39-29\n" + "\n".join(body), rate_hz=250)
    np.testing.assert_array_equal(recording.microvolts(), rows[:, 1:-1])


def test_time_stamps_under_another_heading_are_also_a_channel(load):
    rows = stream("Cyton", 100)
    recording = load(text(rows, 5).replace("Other, Timestamp,", "Other, Arrival,"))
    np.testing.assert_array_equal(recording.microvolts(), rows[:, 1:-1])
    np.testing.assert_array_equal(recording.values(["Arrival"])[:, 0], rows[:, -1])


def test_rows_of_differing_length_are_named(load):
    full, short = (text(stream(b, 40), 3).splitlines() for b in ("Daisy, even", "Cyton"))
    rows = [(short if n % 4 else full)[5 + n] for n in range(40)]
    with pytest.raises(InputError, match="13 cells in line 7 where other lines have 21"):
        load("\n".join([full[0], "%Number of channels = 16", *full[2:5], *rows, ""]))


def test_the_time_stamps_correct_a_rate_that_is_an_octave_off(load):
    recording = load(text(stream("Daisy, odd"), 4, rate_hz=250))
    assert (recording.rate_hz, gaps(recording)) == (125, [])
    assert "125 Hz was taken from its time stamps" in notes(recording)


def test_times_that_a_spreadsheet_rounded_are_not_used(load):
    rows = stream("Cyton", 3000)
    rows[:, -1] = EPOCH_S + 1e4 * (np.arange(3000) > 2000)
    assert gaps(load(text(rows, 5))) == []


def test_the_boards_are_as_brainflow_describes_them():
    shim = load_brainflow()
    ids = {13: 1, 22: 0, 23: 4, 30: 2, 33: 17, 129: shim.BoardIds.FREEEEG128_BOARD.value}
    for stamps, (_, signals, rate_hz, analog) in _BRAINFLOW_BOARDS.items():
        about = shim.BoardShim.get_board_descr(ids[stamps])
        assert (about["timestamp_channel"], about["sampling_rate"]) == (stamps, rate_hz)
        assert about["eeg_channels"] == list(range(1, signals + 1))
        assert about.get("analog_channels", [None])[0] == analog


@pytest.mark.parametrize("given_hz", [None, 1000])
def test_brainflow_tone_with_loss_at_a_higher_rate(load, given_hz):
    rows = stream("Cyton", 3000)
    rows[:, 2], rows[:, -1] = sine(3000, 1000).round(3) + 0.1, EPOCH_S + np.arange(3000) / 1000
    recording = load(text(np.delete(rows, np.s_[250:262], 0), "BrainFlow"), rate_hz=given_hz)
    assert (recording.rate_hz, recording.lost_samples) == (1000, 12)
    assert [recording.labels[n] for n in recording.columns()] == list("12345678")
    found = {row.name: row.value for row in measure.tone(recording, channels=["2"]).measurements}
    assert (found["frequency"], found["amplitude_pp"]) == pytest.approx((10, 100), abs=0.01)


def test_brainflow_for_another_board_keeps_counter_and_time_apart(load):
    rows = np.delete(stream("Cyton"), np.s_[700:1000], axis=0)
    recording = load(lines(*rows.T, [0] * len(rows), delimiter="\t"), rate_hz=250, unit="uV")
    assert gaps(recording) == [(700, 300)]
    np.testing.assert_array_equal(recording.counts[:][:, :8], rows[:, 1:-1])
    assert len(recording.channels) == 9
