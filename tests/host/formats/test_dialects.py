"""The tables of particular programs, and counters and times under any heading or none."""

import numpy as np
import pytest

from tests.made_files import EPOCH_S, lines, sine
from wbsn.errors import InputError
from wbsn.hil import measure
from wbsn.host.formats import read, read_all
from wbsn.host.recording import Kind

N = np.arange(400)
VOLTS = sine(400, 10_000, 250, 1).round(5)
NOISE = np.random.default_rng(0).normal(0, 10, (2, 3000)).round(2)
TIMES = [f"{n / 10_000 - 0.02:.7f}" for n in N]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "a.csv").write_text(content, encoding="utf-8")
        return tmp_path / "a.csv"

    return save


def gaps(recording):
    return [(gap.start, gap.length) for gap in recording.gaps]


def notes(recording):
    return "\n".join(recording.details.get("notes", ()))


def _siglent(channels):
    def each(value):
        return " ".join(f"{label}:{value}" for label in channels)

    settings = ["Record Length,400", f"Sample Interval,{each(1e-4)}", f"Vertical Units,{each('V')}"]
    settings += ["Horizontal Units,s", "Model Number,SDS1000", "Serial Number,0"]
    rows = ["Source," + ",".join(channels), "Second" + ",Volt" * len(channels)]
    rows += lines(TIMES, *[VOLTS] * len(channels), [""] * 400).split()
    return lines(settings + [","] * 396, [""] * 402, rows)


def _gw_instek(channels):
    settings = ["Memory Length,400", "Source,{}", "Vertical Units,V", "Mode,Detail"]
    head = "".join("".join(f"{s.format(c)}," for c in channels) + "\n" for s in settings)
    return head + "Waveform Data,\n" + lines(*[TIMES, VOLTS] * len(channels), [""] * 400)


@pytest.mark.parametrize("rate_hz", [None, 10_000])
@pytest.mark.parametrize("labels", [["CH1"], ["CH2", "CH4"]])
@pytest.mark.parametrize(("name", "build"), [("Siglent", _siglent), ("GW Instek", _gw_instek)])
def test_settings_beside_or_above(saved, name, build, labels, rate_hz):
    recording = read(saved(build(labels)), rate_hz=rate_hz)
    assert (recording.details["format"], recording.labels) == (f"{name} CSV", labels)
    assert (recording.rate_hz, recording.start_s, recording.events) == (10_000, -0.02, ())
    assert recording.microvolts()[:, -1] == pytest.approx(VOLTS * 1e6)


def test_gw_instek_screen_positions_are_not_volts(saved):
    with pytest.raises(InputError, match="save it as Detail CSV"):
        read(saved(_gw_instek(["CH1"]).replace("Detail", "Fast")))


@pytest.mark.parametrize("rate_hz", [None, 10_000])
@pytest.mark.parametrize("heading", ["X", "Sekunden", "horizontal"])
def test_a_first_column_that_rises_is_time_under_any_heading(saved, heading, rate_hz):
    recording = read(
        saved(f"{heading},CH 1 (V)\n" + lines(TIMES, 3 * (N // 50 % 2))), rate_hz=rate_hz
    )
    assert (recording.rate_hz, recording.start_s, len(recording.columns())) == (10_000, -0.02, 1)
    assert recording.labels == ["horizontal"] * (heading == "horizontal") + ["CH 1"]
    assert f"{heading!r} rises steadily and was read as time" in notes(recording)
    found = {row.name: row.value for row in measure.edges(recording).measurements[-3:]}
    assert found == pytest.approx({"rising_edges": 4, "falling_edges": 3, "first_rising": -0.01505})


KEPT = np.r_[0:1000, 1007:3000]
AXES = {
    "4-bit counter": KEPT % 16,
    "counter that wraps at the rate": KEPT % 250,
    "running counter": KEPT + 77,
    "seconds since 1970": EPOCH_S + KEPT / 250,
    "milliseconds since 1970": EPOCH_S * 1000 + KEPT * 4,
}


@pytest.mark.parametrize("heading", ["", "a,pkt,b\n"])
@pytest.mark.parametrize("name", AXES)
def test_an_unknown_counter_or_time_shows_the_loss(saved, name, heading):
    recording = read(
        saved(heading + lines(NOISE[0, KEPT], AXES[name], NOISE[1, KEPT])), rate_hz=250
    )
    assert (recording.rate_hz, gaps(recording)) == (250, [(1000, 7)])
    np.testing.assert_array_equal(recording.values()[KEPT], NOISE.T[KEPT])
    assert "steadily and was read as" in notes(recording)


@pytest.mark.parametrize("axis", [np.arange(3000) // 12, np.arange(3000) * 0.004 + NOISE[0] / 1e4])
@pytest.mark.parametrize("suffix", [".csv", ".npy"])
def test_a_count_or_time_that_is_not_used_is_no_signal(tmp_path, axis, suffix):
    table, path = np.column_stack([NOISE[1], axis]), tmp_path / f"a{suffix}"
    np.save(path, table) if suffix == ".npy" else np.savetxt(path, table)
    recording = read(path, rate_hz=250, unit="uV")
    assert [channel.kind for channel in recording.channels] == [Kind.ANALOG, Kind.STATUS]
    assert "column 2" in notes(recording)


@pytest.mark.parametrize(
    "signal",
    [
        sine(3000, 250, 0.1, 2000).round(),
        np.abs(np.arange(3000) % 200 - 100),
        np.cumsum(NOISE[0]).round(2),
        (1000 * (1 - np.exp(-np.arange(3000) / 500))).round(3),
    ],
)
def test_slow_signals_stay_signals(saved, signal):
    assert len(read(saved("a,b\n" + lines(NOISE[1], signal)), rate_hz=250).columns()) == 2


def test_a_ramp_under_its_own_name_does_not_overrule_the_rate(saved):
    recording = read(saved("force,b\n" + lines(N / 100, VOLTS)), rate_hz=250)
    assert (recording.rate_hz, recording.labels) == (250, ["force", "b"])


def test_a_ramp_with_a_unit_is_a_signal(saved):
    assert len(read(saved("a (uV),b\n" + lines(N, VOLTS)), rate_hz=250).columns()) == 2


def test_two_recordings_in_a_row_are_not_a_counter_that_wraps(saved):
    with pytest.raises(InputError, match="sample number 0 after 199, at data row 201"):
        read(saved("sample,a\n" + lines(N % 200, VOLTS)), rate_hz=250)


@pytest.mark.parametrize("form", ["[{}, {}]", "[ {} {} ]", "({}, {})", "[{}, {}],"])
def test_printed_lists(saved, form):
    recording = read(saved("".join(form.format(*row) + "\n" for row in NOISE.T)), rate_hz=250)
    np.testing.assert_array_equal(recording.values(), NOISE.T)


def test_bitalino(saved):
    about = '{"00": {"column": ["nSeq", "I1", "A1"], "sampling rate": 1000, "label": ["A1"]}}'
    body = lines(
        KEPT % 16, KEPT * 0 + 1, 512 + NOISE[0, KEPT] // 1, [""] * len(KEPT), delimiter="\t"
    )
    recording = read(saved(f"# OpenSignals Text File Format\n# {about}\n# EndOfHeader\n{body}"))
    assert (recording.labels, recording.rate_hz) == (["I1", "A1"], 1000)
    assert (gaps(recording), recording.columns()) == ([(1000, 7)], [1])


@pytest.mark.parametrize("unknown", [0, 11])
def test_saleae_unknown_level(saved, unknown):
    levels = ["X" if n == unknown else n % 2 for n in range(12)]
    times = [f"{1 + n * 0.0013 + n * n * 1e-5:.9f}" for n in range(12)]
    recording = read(saved("Time [s],Channel 0,Channel 1\n" + lines(times, levels, [1] * 12)))
    found = [row.value for row in measure.edges(recording, channels=["Channel 0"]).measurements]
    assert found == pytest.approx([5, 5, 1.00131 if unknown else 1.00399], abs=1e-9)


def _muse_times(kept):
    """Packets of 12 samples, each stamped from its arrival on a link that polls every 15 ms."""
    late_s = np.random.default_rng(0).uniform(0, 0.015, 300)
    return (5000 + kept / 256 + late_s[kept // 12]).round(3)


def test_arrival_times_that_step_back_keep_the_order_and_show_lost_packets(saved):
    kept = np.delete(np.arange(3000), np.r_[600:612, 720:744, 2400:2412])
    path = saved("timestamps,TP9\n" + lines(_muse_times(kept), NOISE[0, kept]))
    recording = read(path, rate_hz=256)
    arrived = np.flatnonzero(np.isfinite(recording.values()[:, 0]))
    assert (recording.rate_hz, len(recording.gaps)) == (256, 3)
    assert np.abs(arrived - kept).max() <= 1  # The times jitter by four samples.
    np.testing.assert_array_equal(recording.counts[:][:, 0], NOISE[0, kept])
    assert "kept in file order" in notes(recording)


@pytest.mark.parametrize("back_s", [0.012, 0.06])
def test_one_small_step_back(saved, back_s):
    times = (5000 + np.arange(600) / 256 - back_s * (np.arange(600) >= 300)).round(3)
    path = saved("timestamps,TP9\n" + lines(times, sine(600, 256)))
    found = [row.value for row in measure.tone(read(path, rate_hz=256, unit="uV")).measurements]
    assert found[:2] == pytest.approx([10, 100], abs=0.01)


def test_rows_that_are_out_of_order_are_to_be_sorted(saved):
    order = np.r_[0:100, 101, 100, 102:400]
    with pytest.raises(InputError, match="data row 102; sort its rows"):
        read(saved("time (s),a\n" + lines(np.array(TIMES)[order], VOLTS[order])))


def test_peak_detection(saved):
    envelope = np.column_stack([VOLTS - 0.02, VOLTS + 0.02])
    recording = read(saved("in s,C1 in V\n" + lines(np.repeat(TIMES, 2), envelope.ravel())))
    assert (recording.labels, recording.rate_hz) == (["C1 min", "C1 max"], 10_000)
    np.testing.assert_array_equal(recording.values(), envelope)


def test_times_rounded_to_pairs_are_not_peak_detection(saved):
    assert read(saved("t (ms),a (V)\n" + lines(N // 2, VOLTS))).labels == ["a"]


@pytest.mark.parametrize(("heading", "said"), [("V(out)", "SPICE"), ("out", "do not fit 1500 Hz")])
def test_uneven_steps_do_not_ask_for_the_rate_that_was_given(saved, heading, said):
    times_s = np.cumsum(np.random.default_rng(0).uniform(1e-4, 9e-4, 400))
    path = saved(f"time\t{heading}\n" + lines(times_s, np.sin(314 * times_s), delimiter="\t"))
    with pytest.raises(InputError, match=said) as refusal:
        measure.tone(read(path, rate_hz=1500, unit="V"))
    assert "--rate" not in str(refusal.value)


@pytest.mark.parametrize("samples", [400, 1200])
@pytest.mark.parametrize("more", ["", "\nTrajectories\n100\n,,LASI,,\nFrame,Sub Frame,X,Y,Z\n"])
def test_vicon(saved, samples, more):
    head = "Devices,,\n2000,,\n,,Analog EMG - Voltage\nFrame,Sub Frame,EMG1\n,,V\n"
    rows = np.arange(samples)
    recording = read(saved(head + lines(rows // 20 + 1, rows % 20, NOISE[0, rows]) + more))
    assert (recording.labels, recording.rate_hz) == (["EMG1"], 2000)
    assert recording.microvolts()[:, 0] == pytest.approx(NOISE[0, rows] * 1e6)


def _shorter(values, length):
    return [*values[:length], *[""] * (len(values) - length)]


def test_delsys_emgworks(saved):
    slow = _shorter((N / 148.148).round(7), 30), _shorter(NOISE[1, N], 30)
    path = saved("X[s],S1: EMG 1,X[s],S1: ACC.X 1\n" + lines(N / 2000, NOISE[0, N], *slow))
    emg, motion = read_all(path)
    assert (emg.labels, emg.rate_hz, emg.length) == (["S1: EMG 1"], 2000, 400)
    assert (motion.rate_hz, motion.length) == (pytest.approx(148.148), 30)
    np.testing.assert_array_equal(emg.values()[:, 0], NOISE[0, N])


@pytest.mark.parametrize("periods", ["", "0.00046552 s, 0.00079412 s\n"])
def test_delsys_discover(saved, periods):
    head = "Application:, Trigno Discover (1.6.4)\nCollection Length (seconds):, 0.19\n"
    head += (
        f"S1, S2\nmode: 40, mode: 65\nEMG 1 (mV), EMG 1 (mV)\n2148.1481 Hz, 1259.2593 Hz\n{periods}"
    )
    streams = read_all(saved(head + lines(VOLTS, _shorter(VOLTS, 234), delimiter=", ")))
    assert [(each.rate_hz, each.length) for each in streams] == [(2148.1481, 400), (1259.2593, 234)]
    assert streams[1].microvolts(["EMG 1"])[:, 0] == pytest.approx(VOLTS[:234] * 1000)


@pytest.mark.parametrize("over", ["∞", "Infinity"])
def test_picoscope_over_range(saved, over):
    volts = [{10: over, 30: f"-{over}"}.get(n, value) for n, value in enumerate(VOLTS)]
    recording = read(saved("Time,Channel A\n(ms),(V)\n\n" + lines(N / 10, volts)))
    assert (gaps(recording), recording.rate_hz) == ([(10, 1), (30, 1)], 10_000)
    assert "2 values were over range" in notes(recording)
    amplitude = measure.tone(recording).measurements[1]
    assert (amplitude.value, "gaps" in amplitude.flags) == (pytest.approx(2e6, rel=1e-4), True)


SAVED = {
    "Siglent": _siglent(["CH1"]),
    "GW Instek": _gw_instek(["CH1"]),
    "Saleae": "Time [s],tx,rx\n0.5,0,1\n0.75,1,1\n1.5,0,1\n1.75,X,1\n",
    "Vicon": "Devices\n2000\n,,EMG\nFrame,Sub Frame,EMG1\n,,V\n" + lines(N // 20, N % 20, VOLTS),
    "Delsys": "EMG 1 (mV),EMG 2 (mV)\n2000.5 Hz,2000.5 Hz\n" + lines(VOLTS, VOLTS),
    "BrainFlow": lines(N % 256, *[VOLTS + 2] * 12, EPOCH_S + N / 200, 0 * N),
    "lists": "".join(f"[{a}, {b}]\n" for a, b in NOISE.T[:400]),
}


def _through_a_spreadsheet(table):
    rows = [line.split(",") for line in table.replace(".", "\0").splitlines()]
    padded = (";".join(row + [""] * (max(map(len, rows)) + 1 - len(row))) for row in rows)
    return "\r\n".join(padded).replace("\0", ",") + "\r\n"


@pytest.mark.parametrize(
    "change", [str.lower, str.upper, "Board 7, visit 2\n\n{}".format, _through_a_spreadsheet]
)
@pytest.mark.parametrize("name", SAVED)
def test_a_dialect_reads_the_same_however_it_is_saved(saved, name, change):
    found = []
    for table in (SAVED[name], change(SAVED[name])):
        recording = read(saved(table), rate_hz=250 if name == "lists" else None)
        kinds = [(channel.unit, channel.kind) for channel in recording.channels]
        found.append((recording.rate_hz, kinds, recording.values(recording.labels)))
    np.testing.assert_equal(*found)


def _reversed_columns(table):
    rows = [line.split(",") for line in table.splitlines()]
    padded = (row + [""] * (max(map(len, rows)) - len(row)) for row in rows)
    return "".join(",".join(reversed(row)) + "\n" for row in padded)


def _with_notes(table):
    return "".join(f"{line},checked\n" for line in table.splitlines())


def _contents(streams):
    return {
        (each.rate_hz or 0, each.start_s, str(gaps(each)), c.label, c.unit, c.kind): each.values(
            [c.label]
        )
        for each in streams
        for c in each.channels
    }


HEADED = {name: SAVED[name] for name in ("Saleae", "Delsys")} | {
    "Vicon": "Devices\n2000\nFrame,Sub Frame,EMG1\n,,V\n" + lines(N // 20, N % 20, VOLTS),
    "Rigol": "X,CH1,Start,Increment\nSequence,Volt,-0.02,1e-4\n"
    + lines(N, VOLTS, *[[""] * 400] * 2),
    "older Rigol": "X,CH 1 (V)\n" + lines(TIMES, VOLTS),
    "EMGworks": "X[s],a,X[s],b\n" + lines(N / 2000, VOLTS, N / 125, -VOLTS),
    "OpenBCI": "%Sample Rate = 250 Hz\nSample Index,EXG Channel 0,Timestamp\n"
    + lines(KEPT % 256, NOISE[0, KEPT], EPOCH_S + KEPT / 250),
}


@pytest.mark.parametrize("name", HEADED)
def test_columns_with_a_heading_may_stand_in_any_order(saved, name):
    expected = _contents(read_all(saved(HEADED[name])))
    np.testing.assert_equal(_contents(read_all(saved(_reversed_columns(HEADED[name])))), expected)


@pytest.mark.parametrize("name", ["BrainFlow", "Siglent", "GW Instek"])
def test_a_table_that_is_read_by_position_is_refused_in_reverse_order(saved, name):
    with pytest.raises(InputError, match="columns in reverse order"):
        read(saved(_reversed_columns(SAVED[name])))


def test_a_plain_table_of_brainflows_width_is_not_taken_for_a_reversed_one(saved):
    columns = [N % 256, EPOCH_S + N / 200, *[VOLTS] * 12, N // 100]
    assert read(saved(lines(*columns))).rate_hz == 200
    header = ",".join(["marker", "timestamp", *(f"E{n} (uV)" for n in range(12)), "index"])
    table = f"{header}\n{_reversed_columns(SAVED['BrainFlow'])}"
    assert read(saved(table)).microvolts().shape == (400, 12)


@pytest.mark.parametrize("name", ["Saleae", "Delsys", "Rigol", "EMGworks"])
def test_a_further_column_of_text_changes_no_channel(saved, name):
    expected = _contents(read_all(saved(HEADED[name])))
    np.testing.assert_equal(_contents(read_all(saved(_with_notes(HEADED[name])))), expected)


def test_printed_lists_with_their_columns_reversed(saved):
    table = _reversed_columns("".join(f"[{a}, {b}, {a}]\n" for a, b in NOISE.T.astype(int)))
    recording = read(saved(table), rate_hz=250)
    np.testing.assert_array_equal(recording.values(), NOISE.astype(int)[[0, 1, 0]].T)


@pytest.mark.parametrize(
    "form",
    [
        "{{{0},{1},{0}}}",
        "<{0},{1},{0}>",
        "${0},{1},{0}",
        "[{0},{1},{0}",
        "({0},5);{1},5",
        "({0},5)",
    ],
)
def test_numbers_in_other_brackets_are_refused_and_lose_no_column_or_sign(saved, form):
    table = "".join(form.format(*row) + "\n" for row in np.abs(NOISE.T[:50]).astype(int))
    with pytest.raises(InputError, match="in line 1"):
        read(saved(table), rate_hz=250)


def test_a_column_of_nan_keeps_its_number_in_a_table_with_no_heading(saved):
    recording = read(saved(lines(VOLTS, ["nan"] * 400, -VOLTS)), rate_hz=250)
    np.testing.assert_array_equal(recording.values(["3"])[:, 0], -VOLTS)


@pytest.mark.parametrize("heading", ["Time [s],tx,rx\n", "Time [s],tx,rx\ns,,\n"])
def test_a_constant_saleae_line_is_digital(saved, heading):
    recording = read(saved(heading + "0.5,0.0,1.0\n0.75,1.0,1.0\n1.5,0.0,1.0\n1.75,X,1.0\n"))
    assert [channel.kind for channel in recording.channels] == [Kind.DIGITAL] * 2


def test_an_old_openbci_file_must_start_with_its_sample_index(saved):
    table = "%OpenBCI Raw EEG Data\n%Sample Rate = 250 Hz\n" + lines(*[VOLTS] * 8, N % 256)
    with pytest.raises(InputError, match="first column must be the sample index"):
        read(saved(table))


def test_one_row_under_numbered_channels(saved):
    recording = read(saved("time (s),1,2,3\n5.0,0,0,0\n"))
    assert (recording.labels, recording.values().tolist()) == (["1", "2", "3"], [[0, 0, 0]])


def test_a_short_capture_and_its_edge_times_are_printed_to_scale(saved, cli):
    path = saved("LECROYHDO0000,1,Waveform\nTime,Ampl\n" + lines(TIMES[:300], VOLTS[:300]))
    assert "0.03 s of signal" in " ".join(cli("measure", "tone", path, "--unit", "V")[1].split())
    path = saved("t (us),a (V)\n" + lines(N - 58, 3 * (N // 50 % 2)))
    assert "-8.5 ± 1.0 µs" in cli("measure", "edges", path)[1]
    path = saved("Time [s],tx\n0,0\n1.001310002,1\n1.5,0\n")
    assert "1.001310002 s" in cli("measure", "edges", path)[1]
