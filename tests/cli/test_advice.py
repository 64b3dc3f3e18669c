"""Every message of the file commands that names a flag, and what happens when it is followed."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.cli.advice import follow, messages_with_flags
from tests.hil.test_rig_advice import FOLLOWED
from tests.made_files import edf, lines, sine
from wbsn.hil.measure import chunks
from wbsn.host import export
from wbsn.host.recording import Channel, Kind, Recording
from wbsn.host.wbsn_file import reader
from wbsn.protocol import Data, encode

ROOT = Path(__file__).resolve().parents[2]
SOURCES = "host", "hil", "protocol", "cext", "src/wbsn/_util", "src/wbsn/cli"
# A part of each message, a command that prints it, and the command that follows its advice.
# There, "..." stands for the first command.
ADVICE = [
    ("give --rate in Hz", "info bare.csv", "... --rate 250"),
    ("give --rate in Hz", "info numbered.csv", "... --rate 250"),
    ("give --rate in Hz", "info bare.npy", "... --rate 250"),
    ("give --rate in Hz", "align bare.csv a.wbsn", "... --rate bare.csv=250"),
    (", or give --rate", "info ticks.csv", "... --rate 250"),
    (", or give --rate", "info ticks.csv", "... --rate 1234"),
    ("stamped on arrival, give --rate", "measure noise arrivals.csv", "... --rate 250"),
    ("stamped on arrival, give --rate", "measure noise back.csv", "... --rate 250"),
    ("--rate was not used", "info a.wbsn --rate 99", "info a.wbsn"),
    ("must be a number above zero", "info a.wbsn --rate 0", "info a.wbsn"),
    ("give --rate and --scale", "measure noise a.sig", "... --rate 2048 --scale 0.195"),
    ("counts until --scale is given", "info a.sig --rate 2048", "... --scale 0.195"),
    ("give its --unit or --scale", "measure tone bare.csv --rate 250", "... --unit mV"),
    ("give its --unit or --scale", "measure tone bare.csv --rate 250", "... --scale 2"),
    ("give its --unit or --scale", "measure tone odd_unit.edf", "... --unit uV"),
    ("give its --unit or --scale", "measure tone odd_unit.edf", "... --scale 2"),
    ("--unit must be one of", "info a.wbsn --unit kg", "... --unit uV"),
    ("--scale was not used", "info a.wbsn --scale 2", "info a.wbsn"),
    (
        "give --near once",
        "align even.wbsn even.edf --near 0 --near 1",
        "align even.wbsn even.edf --near even.edf=0",
    ),
    (
        "--near takes a number",
        "align even.wbsn even.edf --near x",
        "align even.wbsn even.edf --near 0",
    ),
    ("--frequency must be", "measure tone a.wbsn --frequency 0", "... --frequency 10"),
    ("so leave out --unit", "info a.wbsn --scale 2 --unit V", "info a.wbsn --scale 2"),
    ("give --salvage to keep", "measure tone cut.edf", "... --salvage"),
    ("give --salvage to keep", "export cut.edf b.csv", "... --salvage"),
    ("export FILE OUT --salvage", "measure noise bad.wbsn", "export bad.wbsn b.wbsn --salvage"),
    ("wbsn info FILE --frames", "info link.bin", "... --frames"),
    ("so leave out --json", "info link.bin --frames --json", "info link.bin --frames"),
    ("items (see --json)", "info listed.wbsn", "... --json"),
    ("overwrite it (--overwrite)", "export a.wbsn taken.csv", "... --overwrite"),
    ("choose with --stream from", "measure noise two.wbsn --stream X", "... --stream B"),
    (
        "choose with --stream from",
        "align two.wbsn a.wbsn --stream X",
        "align two.wbsn a.wbsn --stream B",
    ),
    ("choose with --sync from", "align a.wbsn lines.wbsn", "... --sync lines.wbsn=rx"),
    ("choose the channel with --sync", "align a.wbsn idle.wbsn", "... --sync idle.wbsn=rx"),
    (
        "check --sync and --rate",
        "align a.wbsn bare.csv --rate 200",
        "align a.wbsn bare.csv --rate 250",
    ),
    ("rough offset with --near", "align even.wbsn even.edf", "... --near 0"),
    ("see --reference", "measure sync lines.wbsn", "... --reference rx"),
    ("choose --stream from", "measure sync two.wbsn --reference sync", "... --stream A"),
    (
        "transmitter with --reference",
        "measure sync idle.wbsn --reference sync",
        "... --reference rx",
    ),
    ("so it needs --profile", "measure noise unit.wbsn --mode emg", "... --profile rhd2132"),
    ("--mode: ", "measure noise unit.wbsn --profile rhd2132 --mode x", "... --mode emg"),
    ("give --mode to choose", "measure noise unit.wbsn --profile rhd2132", "... --mode eeg"),
    (" with --stream", "measure noise two.wbsn --profile ads1299", "... --stream A"),
    (
        "amplifier's, as in --channels",
        "measure noise nine.wbsn --profile ads1299",
        '... --channels "1:8"',
    ),
    (
        "amplifier's channels with --channels",
        "measure noise nine.wbsn --profile ads1299 --channels 1",
        "... --channels 1:8",
    ),
    ("check --frequency and", "measure tone a.wbsn --frequency 37", "... --frequency 10"),
    ("as in --band 10 500", "measure noise a.wbsn --band 40 1", "... --band 10 500"),
    (
        "--band leaves out part",
        "measure noise two.wbsn --stream A --profile ads1299 --band 9 20",
        "measure noise two.wbsn --stream A --profile ads1299",
    ),
    ("fewer --channels allow", "measure noise long.wbsn --band 0.02 40", "... --channels 1"),
    (
        "--input-uncertainty is a percentage",
        "measure tone a.wbsn --input-uncertainty 100",
        "... --input-uncertainty 2",
    ),
    ("each of --tones", "measure imd a.wbsn --tones 0 30", "... --tones 10 13"),
    (
        "--input-vpp is ",
        "measure tone unit.wbsn --channels 1 --input-vpp 2V",
        "... --input-vpp 2mV",
    ),
    (
        "not include that of --input-vpp",
        "measure tone two.wbsn --stream A --input-vpp 0.1mV",
        "... --profile ads1299",
    ),
]


def _recording(name, signals=1, rate_hz=250, seconds=20, lines=("sync",), period_s=(0.3, 0.6)):
    draw, times_s = np.random.default_rng(0), np.arange(seconds * rate_hz) / rate_hz
    rises_s = np.cumsum(draw.uniform(*period_s, 80))
    high = np.searchsorted(rises_s, times_s) > np.searchsorted(rises_s + 0.1, times_s)
    tones = sine(len(times_s), rate_hz, peak=256)[:, None] + draw.normal(
        0, 2, (len(times_s), signals)
    )
    channels = [Channel(str(n + 1), "uV", 0.195) for n in range(signals)]
    channels += [Channel(label, kind=Kind.DIGITAL) for label in lines]
    counts = np.column_stack([tones.round(), *[high] * len(lines)]).astype(np.int16)
    return Recording(name, tuple(channels), counts, float(rate_hz))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, one = tmp_path_factory.mktemp("advice"), _recording("A")
    idle = _recording("I", lines=("sync", "rx"))
    idle.counts[:, 1] = 0
    for name, streams in {
        "a.wbsn": one,
        "two.wbsn": [_recording("A", 8), _recording("B", 8)],
        "nine.wbsn": _recording("A", 9),
        "unit.wbsn": _recording("A", 32, 2048, 1),
        "long.wbsn": _recording("A", 8, seconds=70),
        "lines.wbsn": _recording("L", lines=("ttl", "rx")),
        "idle.wbsn": idle,
        "even.wbsn": _recording("E", period_s=(0.5, 0.5)),
        "even.edf": _recording("E", period_s=(0.5, 0.5), seconds=10),
        "listed.wbsn": replace(one, details={"list": list(range(99))}),
    }.items():
        export.write(folder / name, streams)
    tone, line = one.counts.T
    rows = np.arange(len(tone))
    bursts_s = rows // 10 * 0.04 + np.random.default_rng(0).uniform(0, 0.003, 500)[rows // 10]
    whole = edf([("C3", "uV", (-1, 1, -32768, 32767), tone)], 20)
    stored = bytearray((folder / "two.wbsn").read_bytes())
    stored[len(stored) // 4] ^= 0xFF
    np.save(folder / "bare.npy", tone)
    for name, content in {
        "bare.csv": "a,sync\n" + lines(tone, line),
        "numbered.csv": "sample,a\n" + lines(rows, tone),
        "ticks.csv": "time,a\n" + lines(rows * 4, tone),
        "arrivals.csv": "time (s),a (uV)\n" + lines(bursts_s, tone),
        "back.csv": "time (s),a (uV)\n" + lines(bursts_s + rows % 10 * 0.0044, tone),
        "taken.csv": "",
        "a.sig": (np.random.default_rng(0).normal(32768, 9, (999, 32))).astype("<u2").tobytes(),
        "odd_unit.edf": whole.replace(b"uV", b".V", 1),
        "cut.edf": whole[:-999],
        "bad.wbsn": bytes(stored),
        "link.bin": b"".join(encode(Data.from_arrays(n * 4, np.zeros((4, 32)))) for n in range(5)),
    }.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


@pytest.mark.parametrize(("says", "command", "followed"), ADVICE)
def test_following_the_advice_works(cli, files, monkeypatch, says, command, followed):
    monkeypatch.chdir(files)
    # These let a short file count as a long one.
    monkeypatch.setattr(chunks, "_CELLS", 1 << 16)
    monkeypatch.setattr(reader, "CHECKED_TAIL_BYTES", 100)
    # A file that is judged by a profile may fail or be undecided, but is not refused.
    follow(cli, says, command, followed, (0, 1, 3) if "--profile" in followed + command else (0,))


def test_every_message_that_names_a_flag_has_its_advice_followed():
    paths = [path for name in SOURCES for path in (ROOT / name).rglob("*.py")]
    found = [(path.name, text) for path in paths for text in messages_with_flags(path)]
    assert len(found) > 90
    followed = [says for says, _, _ in ADVICE] + FOLLOWED
    # A part that is only a flag would match any message, so it must be the whole string.
    untested = [
        (name, text)
        for name, text in found
        if not any(says in text if " " in says.strip() else says == text for says in followed)
    ]
    assert untested == [], "add each of these to ADVICE, here or in tests/hil/test_rig_advice.py"
