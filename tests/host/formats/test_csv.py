"""Tables as people save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wbsn._util import text
from wbsn.errors import InputError
from wbsn.host.formats import input_file, read
from wbsn.host.recording import Kind

VALUES = np.round(np.random.default_rng(0).normal(0, 900, (40, 2)), 2)
HEADING = "Time (s),Fp1 (µV),Öz (mV)\n"
ROWS = "".join(f"{n / 250:.3f},{a},{b}\n" for n, (a, b) in enumerate(VALUES))
TABLE = HEADING + ROWS


@pytest.fixture
def load(tmp_path):
    def run(content, **options):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "a.csv").write_bytes(data)
        return read(tmp_path / "a.csv", **options)

    return run


def _each_cell(change, delimiter=","):
    rows = [line.split(",") for line in ROWS.splitlines()]
    body = "".join(delimiter.join(map(change, row)) + "\n" for row in rows)
    return HEADING.replace(",", delimiter) + body


def _timed(times, heading="time (s)"):
    return f"{heading},a (uV)\n" + "".join(f"{t},{n % 7}\n" for n, t in enumerate(times))


def _gaps(recording):
    return [(gap.start, gap.length) for gap in recording.gaps]


SPELLINGS = {
    "plain": TABLE,
    **{
        name: TABLE.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": TABLE.replace("\n", "\r\n"),
    "cr": TABLE.replace("\n", "\r"),
    "crcrlf": TABLE.replace("\n", "\r\r\n"),
    "no last line end": TABLE.rstrip(),
    "tabs": TABLE.replace(",", "\t"),
    "bars": TABLE.replace(",", "|"),
    "blanks": TABLE.replace(",", "   "),
    "padded": TABLE.replace(",", " , "),
    "trailing delimiter": TABLE.replace("\n", ",\n"),
    "semicolons": TABLE.replace(",", ";"),
    "decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": TABLE.replace(",", "\t").replace(".", ","),
    "blanks and decimal commas": TABLE.replace(",", " ").replace(".", ","),
    "quoted decimal commas": _each_cell(lambda cell: f'"{cell.replace(".", ",")}"'),
    "thousands": _each_cell(lambda cell: f'"{float(cell):,.3f}"'),
    "thousands and decimal commas": _each_cell(
        lambda cell: f"{float(cell):,.3f}".translate(str.maketrans(",.", ".,")), ";"
    ),
    "true minus": TABLE.replace("-", "−"),
    "sep line": "sep=;\n" + TABLE.replace(",", ";"),
    "titles": "Board 7, visit 2\n2026\n\nOperator:,,\n" + TABLE,
    "comments": "# exported 2026-01-05\n" + TABLE + "# end\n",
    "last line a comment": TABLE + "# end",
    "remark under the heading": HEADING + "# started\n" + ROWS,
    "savetxt": "# " + TABLE,
    "blank rows": HEADING + "\n" + ROWS.replace("0.020,", "\n,,\n0.020,") + ",,\n\n",
    "units row": "Time,Fp1,Öz\ns,µV,mV\n" + ROWS,
    "empty units row": HEADING + "-,-,-\n" + ROWS,
    "heading on two lines": 'Time (s),"Fp1\n(µV)",Öz (mV)\n' + ROWS,
    "note on two lines": TABLE.replace("\n", ",\n").replace(",\n0.008", ',"a\nb"\n0.008'),
    "stray byte": TABLE.encode() + b"# \xff\n",
    "other brackets": "TIME [SEC],Fp1_uV,Öz / MilliVolts\n" + ROWS,
    "row numbers": "," + HEADING + "".join(f"{n},{r}\n" for n, r in enumerate(ROWS.splitlines())),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_reads_the_same(load, name):
    recording = load(SPELLINGS[name])
    assert (recording.labels, recording.rate_hz, recording.gaps) == (["Fp1", "Öz"], 250, ())
    np.testing.assert_allclose(recording.microvolts(), VALUES * [1, 1000], rtol=1e-15)


@pytest.mark.parametrize(
    ("heading", "step"),
    [("t (ms)", 4), ("Time [µs]", 4000), ("time_us", 4000), ("Seconds", 0.004), ("time", 0.004)],
)
def test_time_units(load, heading, step):
    assert load(_timed(np.arange(50) * step, heading)).rate_hz == 250


def test_time_with_no_unit_is_settled_by_the_rate_or_the_calendar(load):
    table = _timed(np.arange(50) * 4, "time")
    with pytest.raises(InputError, match=r"ambiguous.*s, ms or µs"):
        load(table)
    assert load(table, rate_hz=250).rate_hz == 250
    assert load(_timed(1_700_000_000_000 + np.arange(50) * 4, "timestamp")).rate_hz == 250


def test_clock_times_cross_midnight(load):
    times = ["23:59:59.7", "23:59:59.8", "23:59:59.9", "00:00:00.0", "00:00:00.2", "00:00:00.3"]
    recording = load(_timed(times, "when"))
    assert (recording.rate_hz, _gaps(recording)) == (10, [(4, 1)])


@settings(max_examples=40)
@given(
    rate_hz=st.sampled_from([128, 250, 256, 512, 600, 800, 1000, 1024, 2048, 2049.122]),
    decimals=st.sampled_from([3, 4, 6, 12]),
    lost=st.dictionaries(st.sampled_from([400, 1100, 1900, 2500]), st.integers(5, 300), max_size=3),
)
def test_rounded_times_give_the_rate_and_exact_gaps(tmp_path_factory, rate_hz, decimals, lost):
    present = np.ones(4000, bool)
    for start, length in lost.items():
        present[start : start + length] = False
    path = tmp_path_factory.mktemp("times") / "a.csv"
    path.write_text(_timed(f"{n / rate_hz:.{decimals}f}" for n in np.flatnonzero(present)))
    recording = read(path)
    assert _gaps(recording) == sorted(lost.items())
    assert recording.rate_hz == pytest.approx(
        rate_hz, rel=2 * 10**-decimals * rate_hz / 4000 + 1e-9
    )


@pytest.mark.parametrize("rate_hz", [250, 1000, 2048])
@pytest.mark.parametrize("row", [1, 100, 198])
def test_one_lost_sample_is_a_gap(load, rate_hz, row):
    recording = load(_timed(f"{n / rate_hz:.6f}" for n in range(200) if n != row))
    assert (recording.rate_hz, _gaps(recording)) == (rate_hz, [(row, 1)])


def test_regular_loss_in_coarse_times_is_doubted_and_settled_by_the_rate(load):
    table = _timed([n for n in range(1000) if n % 10 != 5], "t (ms)")
    assert "cannot be detected" in load(table).details["notes"][0]
    assert _gaps(load(table, rate_hz=1000)) == [(n, 1) for n in range(5, 1000, 10)]


def test_times_with_too_few_digits_for_a_long_record(load):
    recording = load(_timed(f"{n * 2e-9:.3e}" for n in range(20_000)))
    assert (recording.rate_hz, recording.gaps) == (5e8, ())


def test_frequent_losses(load):
    present = np.random.default_rng(0).random(3000) > 0.1
    present[[0, -1]] = True
    recording = load(_timed(np.flatnonzero(present), "t (ms)"))
    assert recording.rate_hz == 1000
    assert np.array_equal(np.isfinite(recording.values()[:, 0]), present)


def test_arrival_times_need_the_rate_and_still_show_a_loss(load):
    samples = np.r_[0:1500, 1600:3000]
    delay_s = np.random.default_rng(0).uniform(0, 0.003, 300)
    table = _timed(samples // 10 * 0.04 + delay_s[samples // 10])
    assert load(table).rate_hz is None
    recording = load(table, rate_hz=250)
    assert (recording.rate_hz, _gaps(recording)) == (250, [(1500, 100)])
    assert load(table, rate_hz=500).rate_hz is None


def test_empty_cells_are_lost_and_never_spliced(load):
    recording = load("t (ms),a,b\n0,1.5,2\n1,,3\n2,,\n5,NaN,#N/A\n6,4.5,5\n7,6.5,7\n8,8.5,9\n")
    assert _gaps(recording) == [(2, 1), (3, 2), (5, 1)]
    assert recording.details["empty_cells"] == {"a": 1}
    nan = np.nan
    expected = [[1.5, nan, nan, nan, nan, nan, 4.5, 6.5, 8.5], [2, 3, nan, nan, nan, nan, 5, 7, 9]]
    np.testing.assert_array_equal(recording.values().T, expected)


@pytest.mark.parametrize(
    "table", ["a\n1.5\n2.5\n\n4.5\n\n\n", "a,b\n1.5,1\n\n2.5,2\n,\n4.5,4\n,\n"]
)
def test_empty_row_without_a_time_column_is_a_gap(load, table):
    np.testing.assert_array_equal(load(table, rate_hz=1).values()[:, 0], [1.5, 2.5, np.nan, 4.5])


def test_sample_numbers_show_gaps(load):
    recording = load("Sample,a\n10,5\n11,3\n12,4\n15,2\n16,9\n", rate_hz=100)
    assert (recording.labels, _gaps(recording)) == (["a"], [(3, 2)])


@pytest.mark.parametrize(
    ("line", "rate_hz"),
    [
        ("# Sample rate: 2 kHz", 2000),
        ("fs=2049.122", 2049.122),
        ("Sampling Rate (Hz),512", 512),
        ("Sample rate: 2 kSa/s", 2000),
        ("Sample rate: 2 ksamples/s", 2000),
        ("Sample rate: 512 samples per second", 512),
        ("Sample rate,2,kHz", 2000),
        ("Sample rate (kS/s): 2.048", 2048),
        ("Sample rate: 2 048 Hz", 2048),
        ("Sample rate: 2'048", 2048),
        ("fs=2k", 2000),
        ("fs=2048 gain=192", 2048),
        ("Sample rate: 2048 (nominal)", 2048),
    ],
)
def test_rate_in_a_title(load, line, rate_hz):
    assert load(f"{line}\na,b\n1.5,2\n3.5,4\n0.5,1\n").rate_hz == rate_hz


@pytest.mark.parametrize("heading", ["1,2,3", "0,1,2"])
def test_heading_of_channel_numbers_is_not_a_sample(load, heading):
    recording = load(f"{heading}\n" + "0.5,1.5,-2.5\n0.25,1.5,2.5\n" * 5, rate_hz=1)
    assert (recording.labels, recording.length) == (heading.split(","), 10)


@pytest.mark.parametrize("title", ["10 Hz", "10 Hz,", "Board 7\n10 Hz"])
@pytest.mark.parametrize("labels", [["a"], ["a", "b"]])
def test_a_frequency_in_a_title_is_not_a_columns_rate(load, title, labels):
    rows = "".join(",".join(map(str, row[: len(labels)])) + "\n" for row in VALUES)
    recording = load(f"{title}\n{','.join(labels)}\n{rows}", rate_hz=250)
    assert (recording.labels, recording.rate_hz) == (labels, 250)


def test_no_heading(load):
    recording = load(ROWS, unit="uV")
    assert (recording.labels, recording.rate_hz) == (["1", "2"], 250)
    assert np.array_equal(
        load("\n".join(map(str, VALUES[:, 0])), rate_hz=1).values(), VALUES[:, :1]
    )


def test_one_column_with_decimal_commas(load):
    assert load("EMG\n1,5\n-2,25\n3\n4,5\n", rate_hz=1).values().T.tolist() == [
        [1.5, -2.25, 3, 4.5]
    ]


def test_kinds_events_and_repeated_labels(load):
    rows = "".join(
        f"{n},{n % 3},0,{n // 5 % 2},{n // 8 * 4},{'go' * (n == 6)}\n" for n in range(20)
    )
    recording = load("t (ms),EMG,EMG,line,Trigger,Note\n" + rows, scale_uv=0.195)
    assert recording.labels == ["EMG", "EMG#2", "line", "Trigger"]
    assert [c.kind for c in recording.channels] == ["analog", "analog", Kind.DIGITAL, Kind.STATUS]
    assert [(event.time_s, event.text) for event in recording.events] == [(0.006, "go")]
    assert recording.microvolts()[2, 0] == 0.39


@pytest.mark.parametrize("delimiter", [";", ","])
def test_notes_keep_their_punctuation_beside_decimal_commas(load, delimiter):
    rows = [['"0,5"', '"one, two."'], ['"1,5"', ""], ['"0,25"', "1.b"]]
    table = "".join(delimiter.join(row) + "\n" for row in [["a", "Note"], *rows])
    recording = load(table, rate_hz=1)
    assert recording.values()[:, 0].tolist() == [0.5, 1.5, 0.25]
    assert [event.text for event in recording.events] == ["one, two.", "1.b"]


def test_list_of_changes_is_not_taken_for_samples_with_gaps(load):
    recording = load("time (ms),tx\n0,0\n1,1\n2,0\n3,1\n4,0\n9,1\n10,0\n", rate_hz=2048)
    assert (recording.rate_hz, recording.gaps, recording.times_s()[-1]) == (None, (), 0.01)


def test_the_file_outranks_options_and_says_so(load):
    recording = load(TABLE, rate_hz=500, unit="V")
    assert (recording.rate_hz, recording.channels[0].unit) == (250, "uV")
    assert [note.split()[0] for note in recording.details["notes"]] == ["--rate", "--unit"]


def test_irregular_lines_late_in_a_long_file(load, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 500)
    table = _timed(range(3000), "t (ms)")
    recording = load(table.replace("\n2500,1\n", "\n\n2500,\n"))
    assert (recording.length, _gaps(recording)) == (3000, [(2500, 1)])
    with pytest.raises(InputError, match="'1x' in line 2502, column 2"):
        load(table.replace("\n2500,1\n", "\n2500,1x\n"))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("", "is empty"),
        (HEADING, "no rows of numbers"),
        ("Dear all,\nsee you on Monday.\n", "no rows of numbers"),
        ("a,b\n1.5,2\n3.5,4\n", "no time column.*--rate"),
        ("t (s)\n0\n1\n2\n", "no column of samples"),
        (TABLE.replace(str(VALUES[0, 0]), "oops"), "'oops' in line 2, column 2"),
        (TABLE.replace(str(VALUES[9, 1]), "inf"), "'inf' in line 11, column 3"),
        (TABLE.replace("0.020,", "0.020,5,"), "4 cells in line 7"),
        ("t (ms),a\n0,inf\n4,1.5\n8,2.5\n", "'inf' in line 2"),
        ("a,b\nabout 3,7\n4,1\n8,2\n", "'about 3' in line 2"),
        ("a\n#DIV/0!\n1.5\n2.5\n", "'#DIV/0!' in line 2"),
        ("t (ms),a,b\n0,1,2.5 uV\n4,2,1.5 uV\n8,1,0.5 uV\n", "'2.5 uV' in line 2"),
        (
            "t (ms),a\n" + "".join(f"{n},1.5e-06\n" for n in range(40))[:-2],
            "truncated.*inside a number",
        ),
        ("t (ms),a,b\n0,1,2\n4,2,1\n8,1", "truncated: its last line, 4, stops after 2 cells"),
        (TABLE + TABLE, "'Time .s.' in line 42"),
        (TABLE + ROWS, "goes back in time.*row 41"),
        (TABLE + "0.160,12", "truncated: its last line"),
        ("t (s)\ta\n1\t1,234\n2\t5,678\n3\t2,000\n", "ambiguous.*'1,234'"),
        ("12,5\n13,25\n11,75\n", "ambiguous.*two columns or one"),
        (TABLE.encode("utf-16")[:-1], "damaged or cut short"),
        (b"\1\2\0\0" * 99, "not a text file"),
    ],
)
def test_refusals_name_the_cause(load, table, cause):
    with pytest.raises(InputError, match=cause):
        load(table)


def test_too_large_a_table_is_refused_before_it_is_read(tmp_path):
    with (tmp_path / "a.csv").open("w") as file:
        file.write("a,b\n" + "1,2\n" * 300_000)
        file.truncate(1 << 30)  # the rest is zeros, which reading would complain of
    with pytest.raises(InputError, match=r"about 537 million values and the limit .* 300 million"):
        read(tmp_path / "a.csv", rate_hz=1)


def test_channels_in_rows_are_refused(load):
    with pytest.raises(InputError, match=f"limit is {input_file.MAX_CHANNELS}; channels belong in"):
        load(("1.5," * 5000 + "\n") * 3, rate_hz=1)


@pytest.mark.parametrize(
    "options", [{"rate_hz": 0}, {"rate_hz": np.nan}, {"scale_uv": -1}, {"unit": "kg"}]
)
def test_bad_options(load, options):
    with pytest.raises(InputError, match="must be"):
        load(TABLE, **options)


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from([*',,;\t "#\n\n\n-.01259e:', "time", "(ms)", "nan", "1e999"]), max_size=60
    )
)
def test_any_text_gives_samples_or_a_message(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(pieces))
    try:
        recording = read(path, rate_hz=100)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert len(recording.values(recording.labels, 0, 99)) == len(recording.times_s(0, 99)) > 0


@pytest.mark.parametrize("said", ["2 ms", "2,ms", "2 kilosamples", "2.048 Hz", "1,000 Hz", "1 MS"])
def test_a_doubtful_rate_in_a_title_is_asked_for(load, said):
    table = f"Sample rate: {said}\na,b\n1.5,2\n3.5,4\n0.5,1\n"
    with pytest.raises(InputError, match="give --rate"):
        load(table)
    assert load(table, rate_hz=500).rate_hz == 500


def test_a_first_column_that_counts_takes_the_given_rate_and_not_milliseconds(load):
    table = "".join(f"{n},{a}\n" for n, a in enumerate(VALUES[:, 0]))
    assert load(table, rate_hz=1017.25).rate_hz == pytest.approx(1017.25, rel=1e-9)


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("sample", ".1f"),
        ("# sample", ".18e"),
        ("sample_idx", "d"),
        ("Frame", "d"),
        ("Time (samples)", "d"),
    ],
)
def test_a_jump_in_sample_numbers_is_a_gap_however_they_are_written(load, heading, form):
    recording = load(_timed((f"{n + 5 * (n > 20):{form}}" for n in range(50)), heading), rate_hz=9)
    assert (recording.labels, _gaps(recording)) == (["a"], [(21, 5)])


@pytest.mark.parametrize(("heading", "step"), [("TimeMs", 4), ("timestampUs", 4000)])
def test_a_unit_that_is_run_together_with_time(load, heading, step):
    recording = load(_timed(np.arange(50) * step, heading))
    assert (recording.labels, recording.rate_hz) == (["a"], 250)


@pytest.mark.parametrize("heading", ["X[s],a (V),X[s],b (V)", "Time 1 (s),a,Time 2 (s),b"])
def test_channels_with_different_times_are_streams(load, heading):
    def table(other_hz):
        rows = (f"{n / 2000},{a},{n / other_hz},{b}\n" for n, (a, b) in enumerate(VALUES))
        return f"{heading}\n" + "".join(rows)

    np.testing.assert_array_equal(load(table(2000)).values(["a", "b"]), VALUES)
    for label, rate_hz, values in zip("ab", (2000, 200), VALUES.T, strict=True):
        stream = load(table(200), stream=f"{rate_hz} Hz")
        assert (stream.labels, stream.rate_hz) == ([label], rate_hz)
        np.testing.assert_array_equal(stream.values()[:, 0], values)


@pytest.mark.parametrize("rate_hz", [250, 30_000])
def test_a_rate_in_the_title_settles_the_unit_of_the_times(load, rate_hz):
    table = f"Sample rate: {rate_hz} Hz\n" + _timed(np.arange(50) * 1000 / rate_hz, "time")
    assert load(table).rate_hz == rate_hz


def test_times_of_unpacking_are_not_a_high_rate_with_most_samples_lost(load):
    table = _timed(f"{n // 10 * 0.04 + n % 10 * 1e-5:.5f}" for n in range(3000))
    for recording in (load(table, rate_hz=250), load("Sample rate: 250 Hz\n" + table)):
        assert (recording.rate_hz, recording.gaps) == (250, ())
