"""Against liblsl itself. Whatever loads it runs in the sandbox."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from wbsn.errors import InputError, LinkError, RigError, WbsnError
from wbsn.host import wbsn_file
from wbsn.host.lsl import LslSource
from wbsn.host.recording import Gap, Kind
from wbsn.protocol import Data

from ...docs.pages import Page
from ...lsl_sandbox import isolated
from ..mock_units import MockSensor, made, until


@pytest.mark.parametrize(("url", "unit"), [("lsl://", None), ("EEG", None), ("lsl://A", "ms")])
def test_a_bad_url_or_unit_is_refused_before_liblsl_is_loaded(url, unit, monkeypatch):
    monkeypatch.setattr("wbsn.host.lsl.source.require", None)
    with pytest.raises(InputError):
        LslSource.open(url, timeout_s=1, unit=unit)


@isolated
def test_record_publishes_what_it_records(tmp_path):
    import pylsl

    url, out = "tcp://127.0.0.1:5000", tmp_path / "a.wbsn"  # the sandbox has ports of its own
    page = Page("lsl")
    page.swap = {"--units 2": "--units 1 --seconds 10 --labels U1=Cz", "visit.wbsn": out}
    recording = threading.Thread(target=lambda: page.run("wbsn record"), daemon=True)
    recording.start()
    with MockSensor(url) as mock:
        [found] = pylsl.resolve_byprop("name", "wbsn-U1", timeout=60)
        assert found.session_id().startswith("wbsn-")  # so the sandbox's settings were read
        inlet = pylsl.StreamInlet(found)
        info = inlet.info(30)
        inlet.open_stream(30)
        assert (info.type(), info.nominal_srate(), info.channel_count()) == ("EMG", 2048, 33)
        assert info.get_channel_labels()[:2] == ["Cz", "2"]
        assert info.get_channel_units()[0] == "microvolts"

        def disturb(m):  # one frame comes late, and one never
            lost = isinstance(m, Data) and (m.first_index, m.resent) in {(32, 0), (96, 0), (96, 1)}
            return None if lost else m

        mock.outgoing, values, stamps_s = disturb, [], []
        mock.take(640)
        while len(values) < 608:
            more = inlet.pull_chunk(30, 608 - len(values))
            assert more[1]
            values, stamps_s = values + more[0], stamps_s + more[1]
        mock.free_running = True
        recording.join(60)
    kept = np.delete(np.arange(640), np.s_[96:128])
    truth = made(0, 640)[kept] * np.append(np.full(32, 2.45e6 / 65536 / 192), 1)
    np.testing.assert_allclose(values, truth, rtol=1e-6)
    np.testing.assert_allclose(np.diff(stamps_s) * 2048, np.diff(kept), rtol=1e-3)
    assert 0 < pylsl.local_clock() - stamps_s[0] < 200
    assert wbsn_file.read_all(out)[0].gaps == (Gap(96, 32, "link"),)


class Amplifier:
    """Somebody else's: sample n has the value n, and every 100 samples 7 are lost."""

    def __init__(self, pylsl, name):
        info = pylsl.StreamInfo(name, "EEG", 4, 1000, "int32", "amp-17")
        info.set_channel_labels(["Fp1", "Fp1", "x", "Trigger"])
        info.set_channel_units(["millivolts", "µV", "counts", "none"])
        self.outlet, self.clock = pylsl.StreamOutlet(info), pylsl.local_clock
        self.start_s, self.sending, self.running = self.clock(), True, True
        self.thread = threading.Thread(target=self.run, daemon=True)
        self.thread.start()

    def run(self):
        sent = 0
        while self.running:
            time.sleep(0.02)
            due = int((self.clock() - self.start_s - 0.05) * 1000)  # 50 ms on their way
            for n in range(sent, due):
                if self.sending and n % 100 >= 7:
                    self.outlet.push_sample([n] * 4, self.start_s + n / 1000)
            sent = max(sent, due)
        del self.outlet


@pytest.mark.slow
@isolated
def test_another_vendors_stream_is_a_source(tmp_path):
    import pylsl

    name = "Bob's amp"
    amplifier = Amplifier(pylsl, name)
    source = LslSource.open("lsl://Bob's%20amp", timeout_s=60)
    assert (source.name, source.serial, source.rate_hz) == (name, "amp-17", 1000)
    assert source.labels == ["Fp1", "Fp1#2", "x", "Trigger"]
    assert [c.unit for c in source.channels] == ["mV", "uV", "counts", ""]
    assert source.channels[3].kind is Kind.STATUS
    for length in (250, 101, 1):
        time.sleep(0.05)
        called = (pylsl.local_clock() - amplifier.start_s) * 1000
        recording = source.capture(samples=length)
        first = int(recording.counts[0, 0])
        assert first >= called - 2  # LSL's clock correction is good to about a millisecond
        numbers = np.arange(first, first + length)
        expected = np.where(numbers % 100 >= 7, 1000.0 * numbers, np.nan)
        np.testing.assert_array_equal(recording.microvolts(["Fp1"])[:, 0], expected)

    amplifier.sending, source._timeout_s = False, 0.2
    with pytest.raises(LinkError, match="stalled"):
        source.capture(1000)
    amplifier.running, source._timeout_s = False, 60
    amplifier.thread.join()
    with pytest.raises(LinkError, match="lost LSL stream"):
        source.capture(1000)
    with pytest.raises(LinkError, match="closed"):
        source.capture(1)

    Amplifier(pylsl, "My amplifier")
    page = Page("lsl")
    page.swap = {"timeout_s=10": 'timeout_s=60, unit="µV"', "seconds=2": "seconds=0.02"}
    assert page.python("LslSource").startswith("amp-17 1000.0 ['Fp1', ")
    assert page.names["microvolts"].shape == (20, 3)


@isolated
def test_streams_that_cannot_be_a_source_are_named(tmp_path):
    import pylsl

    infos = [("marks", 0, "string"), ("repeated", 100, "int16"), ("repeated", 100, "int16")]
    _outlets = [pylsl.StreamOutlet(pylsl.StreamInfo(n, "", 1, r, f, "")) for n, r, f in infos]

    def fails(name, kind, text):
        try:
            LslSource.open(f"lsl://{name}", timeout_s=1).close()
        except WbsnError as error:
            return type(error) is kind and text in str(error)
        return False  # in so short a time, it may have found only one of the two

    cases = [
        ("marks", InputError, "holds markers"),
        ("x' or '1'='1", LinkError, "found only 'marks'"),
        ("repeated", RigError, "2 LSL streams"),
    ]
    with ThreadPoolExecutor() as pool:  # since each listens for a second
        assert all(pool.map(lambda case: until(lambda: fails(*case)), cases))
