"""A sound card as the generator, through PortAudio.

The card's real level follows its volume control, so the volts in this file are nominal: digital
full scale counts as `max_vpp`. The rig measures the true scale.
"""

import contextlib
import re
import threading
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn._util.extras import require
from wbsn._util.shutdown import wait_for
from wbsn.errors import InputError, RigError
from wbsn.hil.config.bench import LINE_OUTPUT_VPP
from wbsn.hil.instruments.generator_base import validate_waveform
from wbsn.hil.instruments.interfaces import (
    Arbitrary,
    Generator,
    GeneratorSpec,
    Pulses,
    Sine,
    Unsupported,
    Waveform,
)
from wbsn.hil.instruments.trace import Trace, Tracer, printable

_ADDRESS = re.compile(r"audio://([^?]*)(?:\?channel=([1-9]\d?))?", re.IGNORECASE)
_ALSA_NUMBER = re.compile(r" \(hw:\d+,\d+\)$")  # changes when the card is plugged in again
_LOWEST_HZ = 5.0
_PEAK = 0.95  # of full scale, which leaves room for a mixer's resampling
_BLOCK_FRAMES = 2048
_BUFFER_S = 0.25  # how long other threads may hold up the writer
_PATH_DELAY_S = 0.1  # from the buffer to the socket, which PortAudio may not know of
# A sudden start or stop would leave a slow tail in the card's coupling capacitor.
_FADE_S = 0.2


class _FadedTones:
    """Equal sines that fade in from frame `start`, and fade out from frame `stop`."""

    def __init__(self, cycles: NDArray[np.float64], peak: float, start: int, fade: int) -> None:
        self._cycles, self._peak, self._fade = cycles, peak, fade  # cycles for each frame
        self.start = start
        self.stop: int | None = None

    def samples(self, frames: NDArray[np.int64]) -> NDArray[np.float64]:
        phases = 2 * np.pi * np.outer(frames - self.start, self._cycles)
        envelope = self._ramp(frames - self.start)
        if self.stop is not None:
            envelope *= 1 - self._ramp(frames - self.stop)
        return np.asarray(self._peak * envelope * np.sin(phases).mean(axis=1))

    def _ramp(self, frames: NDArray[np.int64]) -> NDArray[np.float64]:
        done = np.clip(frames / self._fade, 0, 1)
        return np.asarray(done - np.sin(2 * np.pi * done) / (2 * np.pi))


class SoundCard(Generator):
    """Plays sines on one output. The stream stays open when it is off, since opening it clicks."""

    # These are limits that an ordinary line output should meet, not any one data sheet's.
    spec = GeneratorSpec(
        min_vpp=1e-3 * LINE_OUTPUT_VPP,
        max_vpp=LINE_OUTPUT_VPP,
        level_percent=0.1,  # of one level against another
        level_floor_vpp=0.0,
        thd_percent=0.05,
        timebase_ppm=100.0,
        output_ohms=500.0,
        coupling_hz=20.0,
        has_volume_control=True,
    )

    def __init__(self, address: str, timeout_s: float, trace: Trace | None) -> None:
        if not (parts := _ADDRESS.fullmatch(address.strip())):
            raise InputError(
                f"{address!r} is not a sound card's address; "
                "write audio://NAME or audio://NAME?channel=2"
            )
        self._channel, self._timeout_s = int(parts[2] or 1), timeout_s
        self._tracer = Tracer(address, trace)
        portaudio = _load_portaudio()
        device = _find_output(portaudio, parts[1].strip())
        self._name = printable(_ALSA_NUMBER.sub("", device["name"]))
        self.identity = f"sound card,{self._name},channel {self._channel}"
        self._stream = self._open_stream(portaudio, device)
        self._rate_hz = float(self._stream.samplerate)
        self._changed = threading.Condition()  # guards all that follows
        self._tones: _FadedTones | None = None
        self._made = self._written = self._underruns = 0
        self._failure: Exception | None = None
        self._closing = False
        self._writer = threading.Thread(target=self._write_blocks, name="sound card", daemon=True)
        self._writer.start()

    def check(self, waveform: Waveform) -> None:
        self._frequencies_hz(waveform)

    def play(self, waveform: Waveform) -> None:
        frequencies_hz = self._frequencies_hz(waveform)
        self.off()
        peak, fade = waveform.vpp / self.spec.max_vpp, round(_FADE_S * self._rate_hz)
        tones = " + ".join(f"{each:g}" for each in frequencies_hz)
        self._tracer.sent(f"{tones} Hz at {peak:.6f} of full scale".encode())
        with self._changed:
            self._tones = _FadedTones(frequencies_hz / self._rate_hz, peak, self._made, fade)
            self._wait_for_fade()
            self._underruns = 0  # earlier underruns did not interrupt a steady signal

    def off(self) -> None:
        with self._changed:
            if self._tones is not None:
                self._tracer.sent(b"silence")
                if self._tones.stop is None:
                    self._tones.stop = self._made
                self._wait_for_fade()
                self._tones = None

    def require_unbroken(self) -> None:
        with self._changed:
            # A write reports the underrun before it, so one has to begin after this call.
            self._wait_until_written(self._made + _BLOCK_FRAMES)
            if self._tones is None or not self._underruns:
                return
        self._tracer.note("underrun")
        raise RigError(
            f"the sound card {self._name} ran out of samples (an underrun), so the stimulus had a "
            "gap. Close other busy programs, and run again."
        )

    def close(self) -> None:
        with contextlib.suppress(RigError):
            self.off()
        with self._changed:
            closed, self._closing = self._closing, True
        self._writer.join(0 if closed else self._timeout_s)

    def _frequencies_hz(self, waveform: Waveform) -> NDArray[np.float64]:
        """Return the waveform's tones, or raise Unsupported if the card cannot play it."""
        validate_waveform(waveform)
        if isinstance(waveform, Pulses | Arbitrary):
            what = "pulses" if isinstance(waveform, Pulses) else "an arbitrary waveform"
            raise Unsupported(
                f"a sound card cannot play {what}, since its AC coupling changes the shape and "
                "its polarity is unknown. This needs a function generator."
            )
        tones = [waveform.frequency_hz] if isinstance(waveform, Sine) else waveform.frequencies_hz
        top_hz = 0.4 * self._rate_hz
        if outside := [each for each in tones if not _LOWEST_HZ <= each <= top_hz]:
            raise Unsupported(
                f"a sound card cannot play {outside[0]:g} Hz: its range is {_LOWEST_HZ:g} to "
                f"{top_hz:g} Hz. This needs a function generator."
            )
        if (share := waveform.vpp / self.spec.max_vpp) > _PEAK:
            raise Unsupported(
                f"this level needs {share:.0%} of the sound card's full scale, and the limit is "
                f"{_PEAK:.0%}. Turn its volume up and calibrate again, or use a lower "
                "attenuator ratio."
            )
        if waveform.vpp < self.spec.min_vpp:
            raise Unsupported(
                f"this level is only {share:.3%} of the sound card's full scale, which is too "
                "coarse. Turn its volume down and calibrate again, or use a higher "
                "attenuator ratio."
            )
        return np.array(tones, np.float64)

    def _open_stream(self, portaudio: ModuleType, device: dict[str, Any]) -> Any:
        if self._channel > (outputs := device["max_output_channels"]):
            raise InputError(
                f"the sound card {self._name} has {outputs} channels, so it has no channel "
                f"{self._channel}. Correct the generator's address."
            )
        try:
            with contextlib.ExitStack() as on_failure:
                stream = portaudio.OutputStream(
                    device=device["index"],
                    samplerate=device["default_samplerate"],  # at which nothing has to resample
                    channels=max(self._channel, min(outputs, 2)),  # mono would go to both sides
                    dtype="float32",
                    latency=_BUFFER_S,
                )
                on_failure.callback(stream.close)
                stream.start()
                on_failure.pop_all()
        except portaudio.PortAudioError as error:
            raise RigError(
                f"cannot open the sound card {self._name} ({printable(str(error))}). "
                "Close any other program that is using it."
            ) from error
        return stream

    def _wait_for_fade(self) -> None:
        """Wait until a fade that begins with the next block has left the card."""
        seconds = _FADE_S + self._stream.latency + _PATH_DELAY_S
        self._wait_until_written(self._made + round(seconds * self._rate_hz))

    def _wait_until_written(self, frame: int) -> None:
        if self._closing:
            raise RigError(f"the sound card {self._name} is closed. Open it again.")
        deadline_s = self._timeout_s + (frame - self._written) / self._rate_hz
        wait_for(self._changed, lambda: self._written >= frame or self._failure, deadline_s)
        if self._written >= frame and not self._failure:
            return
        cause = printable(str(self._failure or f"it accepted no samples for {self._timeout_s:g} s"))
        self._tracer.note(cause)
        raise RigError(
            f"the sound card {self._name} stopped playing ({cause}). Check that it is plugged in."
        )

    def _write_blocks(self) -> None:
        """Feed the stream until closing. Only this thread uses it, so it also closes it."""
        block = np.zeros((_BLOCK_FRAMES, self._stream.channels), np.float32)
        try:
            while not self._closing:
                with self._changed:
                    frames = self._made + np.arange(_BLOCK_FRAMES)
                    block[:, self._channel - 1] = self._tones.samples(frames) if self._tones else 0
                    self._made += _BLOCK_FRAMES
                underrun = self._stream.write(block)
                with self._changed:
                    self._written += _BLOCK_FRAMES
                    self._underruns += bool(underrun)
                    self._changed.notify_all()
        except Exception as error:
            with self._changed:
                self._failure = error
                self._changed.notify_all()
        finally:
            self._stream.close()


def _load_portaudio() -> ModuleType:
    try:
        return require("sounddevice", "audio")
    except OSError as error:
        raise InputError(
            f"a sound card needs the PortAudio library ({error}); "
            "install it, on Debian with: apt install libportaudio2"
        ) from error


def _find_output(portaudio: ModuleType, name: str) -> dict[str, Any]:
    """Return the one output with this name, or else the one whose name contains it."""
    systems = [each["name"] for each in portaudio.query_hostapis()]
    outputs: dict[str, dict[str, Any]] = {
        f"{each['name']}, {systems[each['hostapi']]}": each
        for each in portaudio.query_devices()
        if each["max_output_channels"]
    }
    wanted = name.lower()
    exact = [key for key, each in outputs.items() if wanted in (key.lower(), each["name"].lower())]
    found = exact or [key for key in outputs if wanted in key.lower()]
    if name and len(found) == 1:
        return outputs[found[0]]
    listed = "; ".join(repr(printable(key)) for key in found or outputs) or "none"
    if found:  # the default output is never guessed, since it may be a loudspeaker
        raise InputError(f"name one sound card after audio:// in the address; found: {listed}")
    raise RigError(
        f"no sound card is called {name!r} (found: {listed}). Plug it in, and close any program "
        "that is using it, since a busy card may not be listed."
    )
