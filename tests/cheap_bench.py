"""A sound card and a logic analyser for tests, behind the real PortAudio and sigrok-cli."""

import contextlib
import fcntl
import os
import select
import shutil
import subprocess
import tempfile
import threading
import time
from collections import deque

import numpy as np

from wbsn.hil.instruments import Sine
from wbsn.hil.instruments.sound_card import SoundCard
from wbsn.hil.sim.frontend.truth import ATTENUATOR_RATIO
from wbsn.hil.sim.signals import Tones

CARD = "audio://test card"
_PIPE_BYTES = 8192  # 23 ms, which is like the delay of a real card
# PortAudio 19.6 fails an assertion unless some device cannot be opened, hence the first one.
_ALSA = """
pcm.unusable {{ type plug slave.pcm "absent" }}
pcm."Test card" {{
    type file
    slave.pcm {{ type null }}
    file "{path}"
    format raw
    hint {{ show on description "for tests" }}
}}
"""


class Recorder:
    """Reads what ALSA's file plug-in writes to a pipe. The pipe stands for the card's clock."""

    def __init__(self, path, rate_hz):
        self.rate_hz, self.stalled = rate_hz, False
        self._pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)
        fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self._chunks, self._dropped, self._stopping = deque(), 0, False
        self._lock = threading.Lock()
        self._thread = threading.Thread(target=self._read)
        self._thread.start()

    def frames(self):
        """The latest several seconds, as frames by channels."""
        with self._lock:
            data, skip = b"".join(self._chunks), -self._dropped % 8
        return np.frombuffer(data, "<f4", (len(data) - skip) // 8 * 2, skip).reshape(-1, 2)

    def clear(self):
        with self._lock:
            self._dropped += sum(map(len, self._chunks))
            self._chunks.clear()

    def next_seconds(self, seconds):
        """What is played from now on."""
        self.clear()
        count, deadline = round(seconds * self.rate_hz), time.monotonic() + 60
        while len(frames := self.frames()) < count:
            assert time.monotonic() < deadline, "nothing is playing"
            time.sleep(0.005)
        return frames[:count].astype(float)

    def close(self):
        self._stopping = True
        self._thread.join()
        os.close(self._pipe)

    def _read(self):
        while not self._stopping:
            time.sleep(0.0005)  # which holds the card to about 30 times real time
            if not self.stalled and select.select([self._pipe], [], [], 0.02)[0]:
                with self._lock:
                    self._chunks.append(os.read(self._pipe, _PIPE_BYTES))
                    if len(self._chunks) > 1000:
                        self._dropped += len(self._chunks.popleft())


@contextlib.contextmanager
def recorded_card(folder, monkeypatch, lacking):
    """Make `CARD` the only ALSA device, and yield the recorder of what it plays."""
    os.mkfifo(folder / "played")
    (folder / "alsa.conf").write_text(_ALSA.format(path=folder / "played"))
    monkeypatch.setenv("ALSA_CONFIG_PATH", str(folder / "alsa.conf"))
    # Parallel tests each have a card of this name, so they must not share the bench's locks.
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    with contextlib.closing(Recorder(folder / "played", None)) as recorder:
        try:
            import sounddevice
        except (ImportError, OSError):
            lacking("sounddevice or PortAudio is not installed")
        sounddevice._terminate()  # PortAudio lists the devices only when it starts
        sounddevice._initialize()
        recorder.rate_hz = sounddevice.query_devices("Test card")["default_samplerate"]
        yield recorder


def sine_in(samples, rate_hz, frequencies_hz):
    """The peak of each tone, and the largest sample that they leave unexplained."""
    turns = 2 * np.pi * np.outer(np.arange(len(samples)) / rate_hz, frequencies_hz)
    basis = np.hstack([np.cos(turns), np.sin(turns)])
    fit = np.linalg.lstsq(basis, samples)[0]
    return np.hypot(*fit.reshape(2, -1)), np.abs(samples - basis @ fit).max()


class AnalogOutput:
    """Passes what PortAudio played to a simulated bench, as a card with these errors would."""

    def __init__(self, recorder, monkeypatch):
        self.simulated = None
        self.full_scale_vpp, self.coupling_hz, self.ohms, self.ppm = 2.8, 7.0, 300.0, 60.0
        self.ratio = 101  # of the divider, which takes the place of the simulator's
        self.largest_vpp = 0.0  # at the inputs
        play, off = SoundCard.play, SoundCard.off

        def playing(card, waveform):
            play(card, waveform)
            hz = np.array(
                [waveform.frequency_hz] if isinstance(waveform, Sine) else waveform.frequencies_hz
            )
            peaks, rest = sine_in(recorder.next_seconds(0.2)[:, 0], recorder.rate_hz, hz)
            assert rest < 1e-6
            peaks_v = peaks * self.loaded_vpp(hz) / 2
            self.largest_vpp = max(self.largest_vpp, 2 * peaks_v.sum() / self.ratio)
            # The simulator applies the loading of a 50 Ω generator, and its own attenuator.
            peaks_v *= 1.005 * ATTENUATOR_RATIO / self.ratio
            self._output(Tones(hz * (1 + self.ppm / 1e6), -1j * peaks_v))

        def silent(card):
            off(card)
            self._output(None)

        monkeypatch.setattr(SoundCard, "play", playing)
        monkeypatch.setattr(SoundCard, "off", silent)

    def loaded_vpp(self, hz):
        """Full scale across the divider's 10 kΩ."""
        return self.full_scale_vpp * 1e4 / (1e4 + self.ohms) * hz / np.hypot(hz, self.coupling_hz)

    def reading_vrms(self):
        """What a perfect meter shows while `wbsn calibrate` asks for a reading."""
        return self.loaded_vpp(40) / 2 / np.sqrt(8)

    def _output(self, tones):
        if bench := self.simulated:
            bench._call(lambda: bench._settled().set_generator(tones))


def require_sigrok(lacking):
    if not shutil.which("sigrok-cli"):
        lacking("sigrok-cli is not installed")


def feed_sigrok(monkeypatch, folder, make_samples):
    """Make the real sigrok-cli record `make_samples(rate_hz, count)`, through its input module."""
    run = subprocess.run

    def from_file(command, **options):
        if command[0] != "sigrok-cli" or "--samples" not in command:
            return run(command, **options)
        given = dict(zip(command[2::2], command[3::2], strict=True))
        rate_hz = int(given["--config"].removeprefix("samplerate="))
        make_samples(rate_hz, int(given["--samples"])).astype(np.uint8).tofile(folder / "made.bin")
        labels = ",".join(f"{label[1:]}={label}" for label in given["--channels"].split(","))
        source = "-I", f"binary:numchannels=8:samplerate={rate_hz}", "-i", folder / "made.bin"
        output = "-O", given["--output-format"], "-o", given["--output-file"]
        return run(["sigrok-cli", "--dont-scan", *source, "-C", labels, *output], **options)

    monkeypatch.setattr(subprocess, "run", from_file)


def probes_of(simulated):
    """A `make_samples` that samples the simulated bench's four probes."""

    def sample(rate_hz, count):
        model = simulated._settled()
        start_s, stop_s = model.now_s, model.now_s + count / rate_hz
        flips = np.zeros(count + 1, np.uint8)
        for bit in range(4):
            trace = model.probe(bit + 1, start_s, stop_s)
            at = np.minimum(np.ceil((trace.toggles_s - start_s) * rate_hz).astype(int), count)
            np.bitwise_xor.at(flips, np.append(at, 0) if trace.starts_high else at, 1 << bit)
        model.advance_to(stop_s)
        return np.bitwise_xor.accumulate(flips[:count])

    return lambda rate_hz, count: simulated._call(lambda: sample(rate_hz, count))
