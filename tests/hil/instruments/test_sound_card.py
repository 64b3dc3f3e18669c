"""The sound card's driver, measured on what the real PortAudio played."""

import sys

import numpy as np
import pytest

from tests.cheap_bench import CARD, recorded_card, sine_in
from wbsn.errors import InputError, RigError
from wbsn.hil.instruments import Arbitrary, Pulses, Sine, TwoTone, Unsupported, open_generator


@pytest.fixture
def recorder(tmp_path, monkeypatch, lacking):
    with recorded_card(tmp_path, monkeypatch, lacking) as recorder:
        yield recorder


@pytest.mark.parametrize(
    ("waveform", "tones_hz", "peak"),
    [(Sine(37.03, 3.0), [37.03], 0.5), (TwoTone((39, 41), 1.2), [39, 41], 0.1)],
)
def test_a_waveform_is_steady_once_play_returns_and_gone_once_off_returns(
    recorder, waveform, tones_hz, peak
):
    with open_generator(CARD) as card:
        assert card.identity == "sound card,Test card,channel 1"
        card.play(waveform)
        frames = recorder.next_seconds(1)
        card.require_unbroken()
        card.off()
        assert not recorder.next_seconds(0.2).any()
    peaks, rest = sine_in(frames[:, 0], recorder.rate_hz, tones_hz)
    assert peaks == pytest.approx(peak, rel=1e-6)
    assert rest < 1e-7  # so there is no distortion, and no seam between blocks
    assert not frames[:, 1].any()


def test_the_address_chooses_the_channel(recorder):
    with open_generator(f"{CARD}?channel=2") as card:
        card.play(Sine(40, 3))
        left, right = recorder.next_seconds(0.1).T
    assert (left.max(), right.max()) == (0, pytest.approx(0.5, rel=1e-4))


def test_changing_and_closing_leave_no_step_and_no_charge_in_the_coupling(recorder):
    with open_generator(CARD) as card:
        card.play(Sine(43.3, 3))
        card.play(Sine(37, 1))
    played = recorder.frames()[:, 0].astype(float)
    assert played[0] == played[-1] == 0
    assert np.abs(np.diff(played)).max() < 1.001 * 0.5 * 2 * np.pi * 43.3 / recorder.rate_hz
    of_a_sudden_start = 0.5 / (2 * np.pi * 43.3)
    assert abs(played.sum() / recorder.rate_hz) < 0.01 * of_a_sudden_start


@pytest.mark.parametrize(
    ("waveform", "reason"),
    [
        (Pulses(0.01, 0.002, 3.3), "cannot play pulses"),
        (Arbitrary(np.array([-1.0, 1.0]), 0.01, 1), "AC coupling changes the shape"),
        (Sine(0.5, 1), "cannot play 0.5 Hz"),
        (TwoTone((40, 30_000), 1), "cannot play 30000 Hz"),
        (Sine(40, 5.9), "Turn its volume up"),
        (Sine(40, 0.001), "Turn its volume down"),
    ],
)
def test_what_a_card_cannot_play_is_refused_with_the_reason(recorder, waveform, reason):
    with open_generator(CARD) as card, pytest.raises(Unsupported, match=reason):
        card.play(waveform)
    assert not recorder.frames().any()


def test_an_underrun_is_an_error_only_while_a_waveform_plays(recorder, monkeypatch):
    stream = sys.modules["sounddevice"].OutputStream
    write, underruns = stream.write, [True]
    # ALSA's null device has no clock, so it cannot run dry by itself.
    monkeypatch.setattr(stream, "write", lambda *given: write(*given) or bool(underruns))
    with open_generator(CARD) as card:
        card.require_unbroken()
        underruns.clear()
        card.play(Sine(40, 1))
        card.require_unbroken()
        underruns.append(True)
        with pytest.raises(RigError, match=r"an underrun.*Close other busy programs"):
            card.require_unbroken()


def test_a_card_that_stalls_meets_a_deadline(recorder):
    with open_generator(CARD, timeout_s=0.05) as card:
        recorder.stalled = True
        with pytest.raises(RigError, match=r"stopped playing \(it accepted no samples"):
            card.play(Sine(40, 1))
        recorder.stalled = False
    card._writer.join()


def test_a_card_that_is_unplugged_says_so_and_still_closes(recorder, monkeypatch):
    with open_generator(CARD) as card:
        card.play(Sine(40, 1))
        portaudio = sys.modules["sounddevice"]

        def unplugged(*_):
            raise portaudio.PortAudioError("Unanticipated host error")

        monkeypatch.setattr(portaudio.OutputStream, "write", unplugged)
        with pytest.raises(RigError, match=r"host error.*plugged in"):
            card.off()
    with pytest.raises(RigError, match="is closed"):
        card.play(Sine(40, 1))


@pytest.mark.parametrize(
    ("address", "kind", "message"),
    [
        ("audio://Scarlett", RigError, r"no sound card is called 'Scarlett' \(found: 'Test card"),
        ("audio://", InputError, "name one sound card.*'Test card, ALSA'"),
        ("audio://test?side=left", InputError, "write audio://NAME"),
        ("audio://test?channel=0", InputError, "write audio://NAME"),
    ],
)
def test_a_wrong_address_gets_one_line(recorder, address, kind, message):
    with pytest.raises(kind, match=message) as raised:
        open_generator(address)
    assert "\n" not in str(raised.value)


def test_a_busy_card_gets_one_line(recorder, monkeypatch):
    portaudio = sys.modules["sounddevice"]

    def busy(**_):
        raise portaudio.PortAudioError("Error opening OutputStream: Device unavailable", -9985)

    monkeypatch.setattr(portaudio, "OutputStream", busy)
    with pytest.raises(RigError, match=r"Device unavailable.*Close any other program"):
        open_generator(CARD)


def test_a_missing_extra_or_library_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    with pytest.raises(InputError, match=r'pip install "wbsn\[audio\]"'):
        open_generator(CARD)
    monkeypatch.delitem(sys.modules, "sounddevice")
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match="apt install libportaudio2"):
        open_generator(CARD)
