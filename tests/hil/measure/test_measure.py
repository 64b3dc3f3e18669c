import tracemalloc

import numpy as np
import pytest

from wbsn._util.volts import parse_volts
from wbsn.errors import InputError
from wbsn.hil import measure as api
from wbsn.hil.measure import chunks
from wbsn.host.formats.samples import LazyRows
from wbsn.host.recording import Channel, Gap, Kind, Recording

TIMES_S = np.arange(8192) / 2048


def sine(hz, peak, times_s=TIMES_S):
    noise = np.random.default_rng(round(hz)).normal(0, 2, len(times_s))
    return peak * np.sin(2 * np.pi * hz * times_s) + noise


@pytest.fixture
def table(tmp_path):
    def write(columns):
        path = tmp_path / "table.csv"
        cells = np.column_stack(list(columns.values()))
        np.savetxt(path, cells, "%.12g", ",", header=",".join(columns), comments="")
        return path

    return write


def recording(*columns, name="r", **more):
    channels = tuple(Channel("ABCD"[k], "uV") for k in range(len(columns)))
    return Recording(name, channels, np.column_stack(columns), 2048, **more)


def rows(record, name):
    return [row for row in record.measurements if row.name == name]


@pytest.fixture
def short_parts(monkeypatch):
    monkeypatch.setattr(chunks, "_MOST_ROWS", 2048)


def test_each_channel_gets_its_own_tone_in_the_files_order(measure, table):
    columns = {"b (uV)": sine(40, 900), "a (mV)": sine(77, 500) / 1e3, "c (uV)": sine(50, 20)}
    found = measure("tone", table({"time (s)": TIMES_S, **columns}), "--channels", "C,a,b")
    assert found.channels == ["b", "a", "c"]
    assert [found.value("frequency", x) for x in "ba"] == pytest.approx([40, 77], abs=1e-3)
    assert found.value("amplitude_pp", "a") == pytest.approx(1000, abs=0.5)
    assert found.row("amplitude_pp", "c")["bound"] == "upper"
    assert found.record["verdict"] is None


@pytest.mark.parametrize("scale", ["0.195", "0.19471"])
def test_gain_from_the_chips_counts_does_not_depend_on_the_rounded_scale(measure, table, scale):
    path = table({"x": (sine(40, 1000) * 185 * 65536 / 2.45e6).round()})
    found = measure("tone", path, "--rate", 2048, "--scale", scale, "--input-vpp", "2 mVpp")
    assert found.value("gain", "x") == pytest.approx(185, abs=0.03)


def test_a_level_without_its_prefix_is_pointed_out(measure, table):
    path = table({"x": sine(40, 5000).round()})
    for level, warned in (("2", True), ("2mV", False)):
        found = measure("tone", path, "--rate", 2048, "--scale", 0.195, "--input-vpp", level)
        assert ("after the attenuator" in found.record["warnings"][0]) == warned


def test_gain_of_an_amplifiers_output(measure, table):
    path = table({"time (s)": TIMES_S, "out (V)": sine(40, 192_000) / 1e6})
    found = measure("tone", path, "--input-vpp", "2mV", "--frequency", 40)
    assert found.value("gain", "out") == pytest.approx(192, abs=0.01)


def test_gain_is_corrected_for_the_band_and_a_simulated_file_says_so():
    source = recording(
        sine(40, 1000 / np.hypot(1, 0.25)), details={"band": "emg", "simulated": True}
    )
    record = api.tone(source, input_vpp=0.002)
    assert rows(record, "gain")[0].value == pytest.approx(1, abs=2e-4)
    assert record.simulated


def test_imd(measure, table):
    samples = sine(39, 2000) + sine(41, 2000) + sine(37, 20) + sine(43, 20)
    path = table({"time (s)": TIMES_S, "x (uV)": samples})
    for options in ([], ["--tones", 39, 41]):
        assert measure("imd", path, *options).value("imd3", "x") == pytest.approx(-40, abs=0.1)


def test_noise_in_a_band(measure, table):
    found = measure(
        "noise", table({"x": sine(3, 500)}), "--rate", 2048, "--unit", "uV", "--band", 512, 768
    )
    assert found.value("noise_rms", "x") == pytest.approx(1, abs=0.05)


def pulses(times_s, starts_s, rise_s):
    since = times_s[:, None] - starts_s
    return 3.3 * (np.clip(since / rise_s, 0, 1) - np.clip((since - 1e-3) / rise_s, 0, 1)).sum(
        axis=1
    )


def test_sync_on_a_scope_export(measure, table):
    rng, times_s = np.random.default_rng(0), np.arange(25_000) * 4e-6
    sent = 1e-3 + np.arange(34) * 2.9e-3  # the answer to the last is cut off, and is not missed
    sent[-1] = 0.0998
    starts = {
        "rx1": sent + 400e-6,
        "TX": sent,
        "rx2": np.delete(sent, 5) + 421e-6,
        "rx3": sent + 401e-6,
    }
    columns = {
        f"{k} (V)": pulses(times_s, v, 20e-6) + rng.normal(0, 0.01, 25_000)
        for k, v in starts.items()
    }
    columns["rx4 (V)"] = rng.integers(0, 2, 25_000) * 0.04
    found = measure("sync", table({"time (s)": times_s, **columns}))
    assert [found.value("sync_latency", f"rx{n}") for n in "123"] == pytest.approx(
        [400, 421, 401], abs=0.1
    )
    assert [found.value("sync_missed", f"rx{n}") for n in "123"] == [0, 1, 0]
    assert found.value("sync_missed", "rx4") >= 33
    assert found.value("sync_skew", "rx2") == pytest.approx(21, abs=0.5)


@pytest.mark.parametrize(("period", "widest_us"), [(100, 70), (100.37, 35)])
def test_sync_covers_pulses_that_are_locked_to_the_sample_clock(period, widest_us):
    sent = 10.05 + period * np.arange(200)  # in samples
    received = sent + 20 + np.random.default_rng(0).normal(0, 2, 200)
    numbers = np.arange(20_200)
    lines = [np.searchsorted(np.sort([*at, *(at + 30)]), numbers) % 2 for at in (sent, received)]
    channels = tuple(Channel(x, kind=Kind.DIGITAL) for x in ("tx", "rx"))
    [row] = rows(api.sync(Recording("r", channels, np.column_stack(lines), 1e4)), "sync_latency")
    assert abs(row.value - 2000) < row.uncertainty < widest_us


def test_sync_across_a_gap_leaves_signals_out():
    numbers = np.delete(np.arange(4000), np.arange(1052, 1300))
    lines = [(numbers - late) % 100 >= 50 for late in (0, 3)]
    channels = (Channel("eeg", "uV"), *(Channel(x, kind=Kind.DIGITAL) for x in ("tx", "rx")))
    counts = np.column_stack([np.sin(numbers), *lines])
    record = api.sync(Recording("r", channels, counts, 1e4, gaps=(Gap(1052, 248, "lost"),)))
    assert {row.channel for row in record.measurements} == {"rx"}
    assert (
        rows(record, "sync_latency")[0].value,
        rows(record, "sync_missed")[0].value,
    ) == pytest.approx((300, 0))
    assert "gaps" in rows(record, "sync_missed")[0].flags


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["noise"], "--unit"),
        (["noise", "--unit", "uV", "--channels", "x,q"], "no channel 'q'"),
        (["noise", "--unit", "uV", "--channels", ","], "no analog channel"),
        (["noise", "--unit", "uV", "--band", 9, 3], "lower first"),
        (["tone", "--unit", "uV", "--frequency", "nan"], "--frequency"),
        (["tone", "--unit", "uV", "--frequency", 0.1], "at least 10 s"),
        (["tone", "--input-vpp", "2 mA"], "as in 2mV"),
        (["imd", "--unit", "uV", "--tones", 39, -41], "--tones"),
        (["sync", "--reference", "tx"], "no channel 'tx'"),
        (["sync", "--reference", "y"], "no pulses"),
        (["sync", "--channels", "x"], "receiver"),
        (["edges", "--stream", "9"], "no stream"),
    ],
)
def test_bad_input_exits_2_with_its_cause(cli, table, arguments, message):
    path = table({"time (s)": TIMES_S, "x": sine(40, 1000), "y": sine(1, 0)})
    status, out, err = cli("measure", *arguments, path, "--json")
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    "text", ["2mV", "2 mVpp", "2,0 MV", "2000 µV", "2e3uv", "0.002", ".002 Vp-p"]
)
def test_voltages_as_people_type_them(text):
    assert parse_volts(text) == pytest.approx(0.002)


@pytest.mark.parametrize("text", ["", "mV", "-2mV", "0", "2 mVrms", "2m", "1e999", "2,000 uV"])
def test_other_text_is_no_voltage(text):
    with pytest.raises(InputError):
        parse_volts(text)


def test_the_terminal_shows_values_flags_and_the_readers_notes(cli, table):
    samples = np.clip(sine(40, 1000), -900, 900)
    path = table({"time (s)": TIMES_S, "[bold]x (uV)": samples})
    status, out, _ = cli("measure", "tone", path, "--rate", 1000)
    assert status == 0
    assert all(
        word in out for word in ("[bold]x", "amplitude_pp", "clipped", "--rate was not used")
    )


def test_streams_keep_their_channels_apart_and_a_bad_one_is_a_warning():
    good = [recording(sine(1, 0), name=name) for name in ("left", "right")]
    record = api.noise([*good, recording(np.ones(3), name="stub")])
    assert [row.channel for row in rows(record, "noise_rms")] == ["left/A", "right/A"]
    assert "stub was left out" in record.warnings[0]


def test_parts_give_the_whole_files_values(short_parts):
    source = recording(sine(0.3, 30), sine(40.2, 1000) + sine(120.6, 10))
    noise, tone = api.noise(source), api.tone(source, channels=["B"])
    assert rows(noise, "noise_rms")[0].value == pytest.approx(source.counts[:, 0].std(), rel=1e-3)
    assert rows(noise, "noise_pp")[0].value == pytest.approx(np.ptp(source.counts[:, 0]))
    assert rows(tone, "thd")[0].value == pytest.approx(1, abs=0.015)
    assert rows(tone, "amplitude_pp")[0].flags == ()


@pytest.mark.parametrize("hz", [0.7, 9, 700])
def test_slow_and_fast_tones_are_found_in_a_long_file(short_parts, hz):
    record = api.tone(recording(sine(hz, 1000)))
    assert rows(record, "frequency")[0].value == pytest.approx(hz, abs=1e-3)
    assert rows(record, "snr")[0].value == pytest.approx(50.97, abs=0.5)


def test_a_tone_that_starts_late_is_found_and_unsteady(short_parts):
    samples = np.where(TIMES_S < 2, sine(1, 0), sine(700, 1000))
    (size,) = rows(api.tone(recording(samples)), "amplitude_pp")
    assert (size.value, size.flags) == (pytest.approx(2000, abs=1), ("unsteady",))


@pytest.mark.slow
@pytest.mark.parametrize("command", [api.noise, api.tone, api.edges])
def test_memory_does_not_grow_with_the_file(short_parts, monkeypatch, command):
    monkeypatch.setattr(chunks, "_CELLS", 1 << 14)
    for name in ("_BLOCK_CELLS", "_LEVEL_CELLS"):
        monkeypatch.setattr(f"wbsn.host.edges.{name}", 1 << 12)
    period = sine(300, 1000)[:2048, None]
    lazy = LazyRows((100_000, 1), lambda start, stop: period[np.arange(start, stop) % 2048])
    tracemalloc.start()
    command(Recording("long", (Channel("A", "uV"),), lazy, 2048))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        (["a-0:C"], ["A-0", "B:1", "C"]),
        (["D:b:1"], ["B:1", "C", "D"]),
        (["B:1", "C:C"], ["B:1", "C"]),
    ],
)
def test_channels_may_be_named_by_a_range(names, chosen):
    channels = tuple(Channel(label, "uV") for label in ("A-0", "B:1", "C", "D"))
    made = Recording("r", channels, np.column_stack([sine(40, 0)] * 4), 2048)
    assert [row.channel for row in rows(api.noise(made, channels=names), "noise_rms")] == chosen
    with pytest.raises(InputError, match=r"no channel 'C-D'.*FIRST:LAST"):
        api.noise(made, channels=["C-D"])


def test_a_band_beyond_half_the_rate_is_reported():
    made = recording(sine(40, 0))
    assert "ends at 1024 Hz" in api.noise(made, band_hz=(10, 2000)).warnings[0]
    assert not api.noise(made, band_hz=(10, 1024)).warnings


def test_a_level_in_the_wrong_unit_is_reported():
    def is_warned(input_vpp):
        record = api.tone(recording(sine(40, 1000), sine(40, 1)), input_vpp=input_vpp)
        return any("every gain is under" in each for each in record.warnings)

    assert is_warned(2) and not is_warned(0.002)


def test_a_tone_at_another_frequency_is_named():
    record = api.tone(recording(sine(37.3, 1000)), frequency_hz=40)
    assert any("no tone near 40 Hz, but there is one at 37.3 Hz" in x for x in record.warnings)


def test_a_note_of_the_reader_says_that_it_is_about_the_file(measure, table):
    found = measure("noise", table({"time": TIMES_S, "A (uV)": sine(40, 0)}))
    assert found.record["warnings"][0].startswith("the file's time column names no unit")
