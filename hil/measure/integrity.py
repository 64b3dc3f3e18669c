"""The rig's tests for anomalies, applied to a recording one piece at a time."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from wbsn.hil.measure.chunks import RecordingChunks
from wbsn.hil.measure.selection import ChannelSelection
from wbsn.hil.metrology import Estimate
from wbsn.hil.metrology.dropouts import find_dropouts
from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.signal_model import SignalModel
from wbsn.hil.results.anomalies.evidence import with_few_figures
from wbsn.hil.results.anomalies.finder import AnomalyFinder
from wbsn.hil.results.anomalies.observation import Observation
from wbsn.hil.results.record import Anomaly, Figure

_PIECE_CELLS = 1 << 19  # the tests need many times the memory of what they are given
_FEWEST_ROWS = 1 << 12
_MOST_ANOMALIES = 1000  # different ones, so that memory is bounded on a file that is full of them
_MOST_WARNINGS = 5
_EDGE_SAMPLES = 3  # at each end of a file, where the recorder causes artifacts


class FileMonitor:
    """Examines the chunks of one selection, and adds what it finds to that selection."""

    def __init__(self, chosen: ChannelSelection) -> None:
        self._chosen, self._finder = chosen, AnomalyFinder()
        self._anomalies: dict[tuple[str, str, tuple[str, ...]], Anomaly] = {}
        self._figures: list[Figure] = []
        self._minor: list[str] = []
        self._hum_powers: dict[str, list[float]] = {}

    def examined(
        self, chunks: RecordingChunks, tone_hz: float | None = None, thd_percent: float = 0.0
    ) -> Iterator[Floats]:
        """Examine each chunk and yield it, without its mains hum if the file is being judged."""
        model = SignalModel(chunks.rate_hz, (tone_hz,) if tone_hz else ())
        details, first = chunks.recording.details if chunks.stride == 1 else {}, 0
        length = chunks.recording.length // chunks.stride
        for chunk in chunks:
            rows = max(_PIECE_CELLS // chunk.shape[1], _FEWEST_ROWS)
            channels = chunks.channels_in(chunk)
            for piece in np.array_split(chunk, max(math.ceil(len(chunk) / rows), 1)):
                seen = Observation(
                    piece,
                    channels,
                    model,
                    mode=tone_hz,
                    first_index=first,
                    start_s=first / chunks.rate_hz,
                    frame=details.get("samples_per_frame"),
                    source_tolerance=thd_percent / 100,
                    from_file=True,
                    edges=(
                        _EDGE_SAMPLES * (first == 0),
                        _EDGE_SAMPLES * (first + len(piece) >= length),
                    ),
                )
                self._examine(seen)
                first += len(piece)
            yield chunk

    def skip(self, labels: Sequence[str], reason: str) -> None:
        """Note that these channels are not examined."""
        self._minor.append(f"the tests for anomalies left out {', '.join(labels)}, since {reason}")

    def _examine(self, seen: Observation) -> None:
        found, labels = self._finder.examine(seen), [each.label for each in seen.channels]
        if found.checked:
            self._chosen.monitored |= dict.fromkeys(labels)
        for each in found.anomalies:
            if len(self._anomalies) < _MOST_ANOMALIES:
                self._anomalies.setdefault((each.kind, each.origin, each.channels), each)
        self._minor = [*self._minor, *found.warnings][:_MOST_WARNINGS]
        if found.anomalies:
            candidates = [*self._figures, *found.figures]
            self._figures = with_few_figures(list(self._anomalies.values()), candidates)[1]
        if found.fit and self._chosen.mode:
            # Once the hum is subtracted, filled-in samples can no longer be recognised.
            dropouts = find_dropouts(np.ascontiguousarray(seen.microvolts.T))
            for channel, filled_in in dropouts.items():
                seen.microvolts[filled_in, channel] = np.nan
            np.subtract(seen.microvolts, found.fit.interference.T, out=seen.microvolts)
            for label, hum_uv in zip(labels, found.fit.hum_rms.tolist(), strict=True):
                self._hum_powers.setdefault(label, []).append(hum_uv**2)

    def finish(self) -> None:
        """Report the anomalies: for the verdict if the file is being judged, or as warnings."""
        chosen = self._chosen
        anomalies, figures = with_few_figures(list(self._anomalies.values()), self._figures)
        chosen.figures += figures
        stream = f"in {chosen.recording.name}, " if chosen.prefix else ""
        chosen.warnings += [stream + each for each in self._minor]
        if chosen.mode:
            chosen.anomalies += anomalies
            if self._hum_powers:
                largest = math.sqrt(max(map(np.mean, self._hum_powers.values())))
                chosen.add("hum_rms", None, Estimate(largest), "uV", {"statistic": "max"})
            return
        anomalies.sort(key=lambda each: each.origin != "board")
        chosen.warnings += [stream + each.text for each in anomalies[:_MOST_WARNINGS]]
        if (more := len(anomalies) - _MOST_WARNINGS) > 0:
            chosen.warnings.append(
                f"{more} more anomalies are not listed; physiological signals cause them too"
            )
