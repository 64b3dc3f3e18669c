"""The streaming decoder, which turns arbitrary chunks of bytes into sample blocks and frames."""

import functools
import math
import threading
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wbsn.cext._decoder import ffi, lib
from wbsn.cext.loading import build_types
from wbsn.errors import InputError
from wbsn.protocol.frames import Counters, Frame

build_types(ffi, lib)

Bytes = bytes | bytearray | memoryview


class Block(NamedTuple):
    """The samples of one or more consecutive DATA frames."""

    first_index: int  # 32 bits, as on the wire; a block may run across the wrap
    samples: NDArray[Any]  # samples × channels: int16 counts, or float32 µV
    digital: NDArray[np.bool_]  # the digital input at each sample
    stream: int
    resent: bool
    frames: int


def available_kernels() -> list[str]:
    """Return the names of the decoding kernels that this processor can run, slowest first."""
    names: list[str] = []
    while name := lib.wbsn_kernels_name(len(names)):
        names.append(ffi.string(name).decode())
    return names


@functools.cache
def _load_kernels(name: str | None) -> Any:
    names = available_kernels()
    if name is not None and name not in names:
        raise InputError(f"this processor has no {name!r} kernels; use one of {', '.join(names)}")
    kernels = ffi.new("wbsn_kernels *")
    lib.wbsn_kernels_init(kernels, names.index(name or names[-1]))
    return kernels


class Decoder:
    """Decodes one byte stream to int16 counts or, given `uv_per_count`, to float32 µV.

    The GIL is released during decoding, so separate decoders run in parallel.
    """

    def __init__(self, *, uv_per_count: float | None = None, kernels: str | None = None) -> None:
        if uv_per_count is not None and not (math.isfinite(uv_per_count) and uv_per_count > 0):
            raise InputError(f"uv_per_count must be a positive number, not {uv_per_count}")
        self._lock = threading.Lock()  # a second thread in the same C state would overrun `out`
        self._kernels = _load_kernels(kernels)
        self._state = ffi.new("wbsn_decoder *")
        lib.wbsn_decoder_init(self._state, self._kernels)
        self._state.as_float = uv_per_count is not None
        self._state.scale = uv_per_count or 0.0
        self._dtype = np.dtype(np.int16 if uv_per_count is None else np.float32)
        self._payloads = ffi.buffer(self._state.payloads)
        self._reserve_digital(lib.WBSN_MAX_FRAME)

    @property
    def counters(self) -> Counters:
        counters = self._state.counters
        return Counters(*(getattr(counters, field.name) for field in fields(Counters)))

    @property
    def pending_bytes(self) -> int:
        """The number of buffered bytes of an incomplete frame."""
        return int(self._state.held_bytes)

    def make_buffer(self, chunk_bytes: int) -> NDArray[Any]:
        """Return an `out` array that is large enough for any chunk of up to this size."""
        return np.empty((chunk_bytes + lib.WBSN_MAX_FRAME) // 2, self._dtype)

    def feed(self, chunk: Bytes, *, out: NDArray[Any] | None = None) -> list[Block | Frame]:
        """Return the blocks and frames that this chunk completes, in the order they were sent.

        With `out` (see `make_buffer`), the blocks' samples are views of that array, packed from its
        start. They stay valid until it is used again.
        """
        with self._lock:
            return self._decode(chunk, out, False)

    def flush(self) -> list[Block | Frame]:
        """Discard an incomplete frame, and return the intact frames buffered after its start.

        Call this at the end of a file, or when the link has gone silent. Feeding may continue.
        """
        with self._lock:
            return self._decode(b"", None, True)

    def _decode(self, chunk: Bytes, out: NDArray[Any] | None, last: bool) -> list[Block | Frame]:
        state = self._state
        source = chunk if type(chunk) is bytes else ffi.from_buffer("uint8_t[]", chunk)
        end = len(source)
        capacity = (state.held_bytes + end) // 2
        if out is None:
            out = np.empty(capacity, self._dtype)
        else:
            self._check_buffer(out, capacity)
        if capacity > len(self._digital):
            self._reserve_digital(capacity)

        values = ffi.from_buffer(out)
        found: list[Block | Frame] = []
        start = 0
        while True:
            start = lib.wbsn_decode(state, source, start, end, last, values, self._digital_c)
            for nth in range(state.item_count):
                found.append(self._to_python(state.items[nth], out))
            if not state.full:
                return found

    def _to_python(self, item: Any, out: NDArray[Any]) -> Block | Frame:
        start, length, channels = item.start, item.length, item.channels
        if not channels:
            return Frame(item.type, self._payloads[start : start + length])
        samples = out[start : start + length * channels].reshape(length, channels)
        first_row = item.first_row
        digital = self._digital[first_row : first_row + length].copy()
        return Block(item.first_index, samples, digital, item.stream, item.resent, item.frames)

    def _reserve_digital(self, rows: int) -> None:
        self._digital = np.empty(rows, np.bool_)
        self._digital_c = ffi.from_buffer("uint8_t[]", self._digital)

    def _check_buffer(self, out: NDArray[Any], capacity: int) -> None:
        if out.dtype != self._dtype or out.ndim != 1 or not out.flags.carray or out.size < capacity:
            raise InputError(
                f"out must be a flat, contiguous, writable {self._dtype} array of at least "
                f"{capacity} values; Decoder.make_buffer makes one"
            )
