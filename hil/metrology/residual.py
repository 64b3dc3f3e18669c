"""Tests of whether a residual is a channel's own noise and nothing else.

A detection must be both unlikely under Gaussian noise of the channel's own colour, and larger than
a floor that is stated in units of that noise. Arrays are channels by samples.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import special

from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.signal_model import Mask, ModelFit, periodogram, rank, rms

Indices = NDArray[np.intp]

TESTS = 16  # the false-alarm rate of a capture is split into this many equal parts
EVENTS = ("spike", "burst", "step")
FEWEST_PEERS = 3  # with fewer channels on one stimulus, none can be said to be unlike the rest

# The floors, in units of the channel's noise.
_FLOORS = {"spike": 2.5, "burst": 0.6, "step": 1.5, "line": 0.3, "distortion": 1.0, "drift": 2.0}
_MORE_NOISE, _LESS_NOISE, _MORE_THAN_PEERS = 1.3, 0.65, 2.5
_LEAST_CORRELATION = 0.4
_STANDS_OUT = 9.0  # in power, over what the other channels have at the same time and frequency
_CROSSTALK = 2e-3  # a residual this far below another channel's may be its crosstalk
_ORDER = 12  # of the filter that whitens the noise
_OWN_FILTER_SAMPLES = 1000  # with fewer, the channels share one filter
_EVENT_GAP = 24  # samples between two events that count as separate


@dataclass(frozen=True)
class Detection:
    """Something in one channel, or in most of them, that noise does not explain."""

    kind: str
    channel: int  # if it is shared, a channel that shows it
    size: float  # in the samples' unit
    start: int = 0
    stop: int = 0  # 0 if it lasts throughout
    shared: bool = False
    alone: bool = False  # too few channels carry its stimulus to say whether it is shared
    margin: float = math.inf  # the size over its floor
    frequency_hz: float | None = None
    times: tuple[float, ...] = ()  # the sample at the middle of each occurrence
    other: float = 0.0  # what the size is compared with, or a count, depending on the kind


@dataclass(frozen=True, eq=False)
class QuietNoise:
    """Each channel's noise with no stimulus."""

    cycles: Floats  # frequencies, in cycles per sample
    power_above: Floats  # channels by frequencies
    samples: int

    @classmethod
    def of(cls, fit: ModelFit) -> "QuietNoise":
        spectra = np.fft.rfft(fit.residual)
        count = int(fit.valid.sum())
        power = (spectra.real**2 + spectra.imag**2) * (2 / len(fit.valid) / (count - fit.terms))
        above = np.cumsum(power[:, ::-1], axis=1)[:, ::-1]
        return cls(np.fft.rfftfreq(len(fit.valid)).astype(float), above, count)

    def without(self, faulty: list[int]) -> "QuietNoise":
        """Return a copy in which these channels have the others' typical noise."""
        above = self.power_above.copy()
        if 0 < len(faulty) < len(above):
            above[faulty] = np.median(np.delete(above, faulty, axis=0), axis=0)
        return replace(self, power_above=above)

    def above(self, cycles: float) -> Floats:
        return self.power_above[:, int(np.searchsorted(self.cycles[:-1], cycles))]


def robust_rms(rows: Floats) -> Floats:
    """Return the RMS of Gaussian noise, which a minority of large samples does not change."""
    sizes = np.abs(rows)
    rough = rank(sizes[:, :: max(rows.shape[1] // 1024, 1) | 1], 0.5, axis=1) / 0.6745
    inside = sizes <= 3 * rough[:, None]
    return np.asarray(rms(rows * inside) / np.sqrt(inside.mean(axis=1)) / 0.9866)


def whiten(rows: Floats, valid: Mask) -> Floats:
    """Return the errors of a linear prediction of each sample from those before it.

    Where those are missing it is predicted from those after it, so that no sample is left out.
    """
    count = rows.shape[1]
    order = min(_ORDER, count // 16)
    lags = np.array(
        [np.einsum("cn,cn->c", rows[:, k:], rows[:, : count - k]) for k in range(order + 1)]
    ).T
    lags /= np.maximum(lags[:, :1], 1e-300)
    if count < _OWN_FILTER_SAMPLES and len(rows) > FEWEST_PEERS:
        distance = np.linalg.norm(lags - np.median(lags, axis=0), axis=1)
        lags[:] = lags[distance <= np.median(distance)].mean(axis=0)
    lags[:, 0] = 1 + 1e-9
    apart = np.abs(np.subtract.outer(np.arange(order), np.arange(order)))
    weights = np.linalg.solve(lags[:, apart], lags[:, 1:, None])[:, :, 0]
    taps = np.column_stack([np.ones(len(rows)), -weights])
    white = np.zeros_like(rows)
    for row, own, out in zip(rows, taps, white, strict=True):
        out[order:] = np.convolve(row, own, "valid")
    whole = np.convolve(valid, np.ones(order + 1)) > order + 0.5
    no_past, has_future = valid & ~whole[:count], whole[order:]
    places = np.flatnonzero(no_past & has_future)
    white[:, places] = np.einsum(
        "cpk,ck->cp", rows[:, places[:, None] + np.arange(order + 1)], taps
    )
    gain = np.sqrt(np.maximum(np.einsum("ck,ck->c", taps, lags), 0))
    white[:, no_past & ~has_future] = rows[:, no_past & ~has_future] * gain[:, None]
    white[:, ~valid] = 0
    return white


def _power_threshold(dof: float, reference_dof: float, chance: float) -> float:
    """Return the ratio of two estimates of one variance that is exceeded with this chance."""
    share = float(special.betaincinv(reference_dof / 2, dof / 2, chance))
    return (1 - share) / share * reference_dof / dof


def _window_sums(rows: Floats, width: int, hop: int) -> Floats:
    """Return sums over windows that start every `hop` samples. `width` is a multiple of it."""
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % hop)))
    blocks = padded.reshape(len(rows), -1, hop) @ np.ones(hop)
    count = blocks.shape[1] - width // hop + 1
    return np.asarray(sum(blocks[:, k : k + count] for k in range(width // hop)))


class ResidualTests:
    """Tests the channels that carry the same stimulus. Their median is tested as one more row.

    `tolerance` is the error of the model that is accepted, as a share of the signal, and
    `source_tolerance` the same for what all channels share. `steps` are the converter's.
    """

    def __init__(
        self,
        fit: ModelFit,
        members: Indices,
        false_alarm: float,
        steps: Floats,
        tolerance: float,
        source_tolerance: float,
    ) -> None:
        self._fit, self._members, self._valid = fit, members, fit.valid
        self._count = int(fit.valid.sum())
        rows = fit.residual[members]
        self._peers = len(rows)
        if self._peers >= FEWEST_PEERS:
            ordered = np.sort(rows, axis=0)
            rows = np.vstack([rows, ordered[self._peers // 3 : -(self._peers // 3)].mean(axis=0)])
        self._rows = rows
        self._chance = false_alarm / TESTS / (len(fit.residual) + 2)
        self._dof = 0.6 * max(self._count - fit.terms, 4)  # of a robust estimate of the variance
        least = self._with_median(np.maximum(steps / 2, fit.least_noise)[members]) + 1e-12
        self._noise = np.maximum(robust_rms(rows[:, fit.valid]), least)
        white = whiten(rows, fit.valid)
        self._white_noise = np.maximum(robust_rms(white[:, fit.valid]), least)
        self._white = white / self._white_noise[:, None]
        self._squares = self._white**2
        signal = self._with_median(rms(fit.signal[members]))
        self._model_error = np.maximum(tolerance * signal, _CROSSTALK * rms(fit.residual).max())
        self._source_error = np.maximum(self._model_error, source_tolerance * signal)
        self._typical = self._with_median(self._noise[: self._peers])

    @cached_property
    def own_noise(self) -> Floats:
        """The part of each sample that neither earlier samples nor other channels predict."""
        white = (self._white * self._white_noise[:, None])[:, self._valid]
        own = robust_rms(white[: self._peers])
        if self._peers > 1:
            own = np.minimum(
                own, robust_rms(white[: self._peers] - np.roll(white, 1, 0)[: self._peers])
            )
        return np.asarray(own)

    @property
    def noise(self) -> Floats:
        return self._noise[: self._peers]

    def run(self, quiet: QuietNoise | None, *, levels: bool, drift: bool) -> list[Detection]:
        """Return every detection, with the one that describes a channel best before its others.

        With `levels`, the noise is compared with the `quiet` noise, or else between the channels.
        """
        events = [*self._events()]
        lasting = [*self._dependence(), *self._lines()]
        lasting += self._levels(quiet) if levels else []
        found = [each for each in events if not self._is_steady(each.channel)] + lasting
        found += [each for each in events if self._is_steady(each.channel)]
        found += self._heavy_tails()
        found += [*self._hum(), *(self._drift() if drift else ())]
        if not found:
            found += self._correlation()
        own = {each.channel for each in found if not each.shared}
        if len(own) >= self._peers / 3:  # so many faulty channels move the median
            found = [each for each in found if each.channel < self._peers]
        typical = int(np.argsort(rms(self._rows[: self._peers]))[self._peers // 2])
        channels = [*self._members.tolist(), int(self._members[typical])]
        found.sort(key=lambda each: each.channel < self._peers)
        if self._peers < FEWEST_PEERS:
            found = [replace(each, shared=False, alone=each.shared) for each in found]
        return [replace(each, channel=channels[each.channel]) for each in found]

    def _with_median(self, values: Floats) -> Floats:
        return np.append(values, np.median(values))[: len(self._rows)]

    def _judged(self, found: Detection, size: float | None = None) -> Iterator[Detection]:
        """Yield the detection if it is over its floor."""
        row = found.channel
        error = (self._source_error if found.shared else self._model_error)[row]
        floor = _FLOORS[found.kind] * math.hypot(self._typical[row], 2 * error)
        floor = max(floor, error)
        if found.kind in EVENTS:
            window = self._fit.residual[:, found.start : found.stop]
            floor = max(floor, _CROSSTALK * float(np.abs(window).max()))
        if (margin := (found.size if size is None else size) / floor) >= 1:
            yield replace(found, margin=margin)

    def _hits(
        self, power: Floats, unit: Floats, threshold: float
    ) -> Iterator[tuple[int, int, bool]]:
        """Yield each row's strongest cell if it is over the threshold, and whether it is shared.

        `power` is rows by cells, with a mean of 1 in noise, and `unit` is what 1 stands for.
        """
        for row in np.flatnonzero(power.max(axis=1) > threshold).tolist():
            cell = int(power[row].argmax())
            shared = row == self._peers or self._peers < FEWEST_PEERS
            if not shared:
                excess = (power[:, cell] - 1) * np.broadcast_to(unit, power.shape)[:, cell]
                shared = bool(excess[row] < _STANDS_OUT * rank(excess[: self._peers], 0.4))
            yield row, cell, shared

    def _is_steady(self, row: int) -> bool:
        """Return whether a row's power is spread over the whole capture."""
        lines_hz, length = self._fit.model.lines_hz, len(self._valid)
        cycle = self._fit.model.rate_hz / max(lines_hz) if lines_hz else 0
        parts = np.array_split(self._rows[row], int(np.clip(length / max(cycle, 32), 2, 64)))
        powers = np.array([part @ part for part in parts])
        return bool(np.median(powers) > 0.7 * powers.mean())

    def _events(self) -> Iterator[Detection]:
        found: dict[tuple[int, bool], Detection] = {}
        steps = list(self._steps())
        for each in (*self._peaks(), *self._bursts(), *self._tone_bursts(), *steps):
            found.setdefault((each.channel, each.shared), each)
        lasting = {each.channel: each for each in steps if each.other}
        for (row, _), each in found.items():
            described = self._described(each)
            if (step := lasting.get(row)) and step.size > 0.5 * described.size:
                middle = (step.start + step.stop) // 2
                described = replace(described, kind="step", size=step.size)
                if not described.start - step.other <= middle <= described.stop + step.other:
                    described = replace(described, start=middle, stop=middle + 1)
            yield described

    def _described(self, found: Detection) -> Detection:
        """Return the event with its extent, its peak and the times at which it recurs."""
        row, squares = self._rows[found.channel], self._squares[found.channel]
        energy = np.convolve(squares, np.ones(8) / 8, "same")
        places = np.flatnonzero(energy > max(5.0, 0.05 * energy.max()))
        groups = np.split(places, np.flatnonzero(np.diff(places) > _EVENT_GAP) + 1)
        times = tuple(float(np.average(g, weights=energy[g])) for g in groups if len(g))
        start, stop = found.start, found.stop
        for group in groups:
            if len(group) and group[0] < found.stop and group[-1] >= found.start:
                start, stop = min(start, int(group[0])), max(stop, int(group[-1]) + 1)
        sizes = np.abs(row[start:stop])
        least = np.clip(3.5 * self._noise[found.channel], 0.3 * sizes.max(), 0.6 * sizes.max())
        large = start + np.flatnonzero(sizes >= least)
        # A burst of noise may have one sample that stands out, but it has many that are raised.
        first = max(int(large[0]) - 16, 0)
        least = max(3 * self._noise[found.channel], 0.25 * sizes.max())
        raised = first + np.flatnonzero(np.abs(row[first : large[-1] + 17]) > least)
        if large[-1] - large[0] < 3 and len(raised) >= 5:
            large = raised
        start, stop = int(large[0]), int(large[-1]) + 1
        kind = "spike" if stop - start <= 3 else "burst"
        return replace(
            found, kind=kind, size=float(sizes.max()), start=start, stop=stop, times=times
        )

    def _peaks(self) -> Iterator[Detection]:
        threshold = _power_threshold(1, self._dof, self._chance / self._count)
        for row, at, shared in self._hits(self._squares, self._white_unit, threshold):
            start = max(at - 2, 0)
            size = float(np.abs(self._rows[row, start : at + 3]).max())
            yield from self._judged(Detection("spike", row, size, start, at + 3, shared))

    @property
    def _white_unit(self) -> Floats:
        return self._white_noise[:, None] ** 2

    def _burst(self, row: int, start: int, stop: int, shared: bool) -> Iterator[Detection]:
        excess = float(rms(self._rows[row, start:stop])) ** 2 - self._noise[row] ** 2
        size = math.sqrt(max(excess, 0))
        return self._judged(Detection("burst", row, size, start, stop, shared))

    def _bursts(self) -> Iterator[Detection]:
        for width in (4, 16, 64, 256, 1024):
            if 3 * width > len(self._valid):
                return
            power = _window_sums(self._squares, width, hop := max(width // 4, 2)) / width
            # The whitening is not perfect, which costs some degrees of freedom.
            threshold = _power_threshold(0.9 * width, self._dof, self._chance / 5 / power.shape[1])
            for row, cell, shared in self._hits(power, self._white_unit, threshold):
                yield from self._burst(row, cell * hop, cell * hop + width, shared)

    def _tone_bursts(self) -> Iterator[Detection]:
        for width in (32, 128, 512):
            if 6 * width > len(self._valid):
                return
            window = np.hanning(width + 2)[1:-1].astype(np.float32)
            frames = sliding_window_view(self._white.astype(np.float32), width, axis=1)
            spectra = np.fft.rfft(frames[:, :: width // 2] * (window / np.linalg.norm(window)))
            power = (spectra.real**2 + spectra.imag**2)[:, :, 1:-1]
            threshold = _power_threshold(2, self._dof / 2, self._chance / 3 / power[0].size)
            if power.max() <= threshold:
                continue
            # A steady line, or noise that the whitening missed, is there in most frames.
            usual = np.maximum(rank(power.astype(float), 0.5, axis=1) / math.log(2), 1)[:, None]
            unit = np.broadcast_to(usual * self._white_unit[:, None], power.shape)
            flat = (power / usual).reshape(len(power), -1)
            for row, cell, shared in self._hits(flat, unit.reshape(flat.shape), threshold):
                start = cell // power.shape[2] * width // 2
                yield from self._burst(row, start, start + width, shared)

    def _steps(self) -> Iterator[Detection]:
        """Compare the means of adjacent windows. The widest ones set `other` to their width."""
        widths = [width for width in (4, 16, 64, 256) if 12 * width <= len(self._valid)]
        for width in widths:
            hop = width // 4 if width > 4 else 2
            sums = _window_sums(self._rows, width, hop)
            whole = _window_sums(self._valid[None].astype(float), width, hop)[0] == width
            apart = width // hop
            usable = whole[apart:] & whole[:-apart]
            if usable.sum() < 8:
                continue
            change = (sums[:, apart:] - sums[:, :-apart]) / width * usable
            # 1/f noise differs between channels, so the larger of two estimates is used.
            own = robust_rms(change[:, usable]) / self._noise
            scale = np.maximum(own, np.median(own[: self._peers])) * self._noise + 1e-12
            dof = min(self._count / width * min(self._peers, 4), self._dof)
            threshold = _power_threshold(1, dof, self._chance / 4 / change.shape[1])
            unit = scale[:, None] ** 2
            for row, cell, shared in self._hits(change**2 / unit, unit, threshold):
                size, start = abs(float(change[row, cell])), cell * hop
                lasts = width if width >= 64 else 0
                step = Detection("step", row, size, start, start + 2 * width, shared, other=lasts)
                yield from self._judged(step)

    def _heavy_tails(self) -> Iterator[Detection]:
        counts = np.count_nonzero(self._squares > 3.5**2, axis=1)
        rate = 2 * special.stdtr(self._dof / 8, -3.5) * 1.5
        unlikely = special.bdtrc(counts - 1, self._count, rate) < self._chance
        for row in np.flatnonzero(unlikely).tolist():
            places = np.flatnonzero(self._squares[row] > 3.5**2)
            size = float(np.median(np.abs(self._rows[row, places])))
            elsewhere = rank(self._squares[: self._peers, places].mean(axis=1), 0.4)
            shared = row == self._peers or bool(elsewhere > 2)
            at = int(self._squares[row].argmax())
            times = tuple(places[np.diff(places, prepend=-9) > 3].astype(float).tolist())
            yield from self._judged(Detection("spike", row, size, at, at + 1, shared, times=times))

    def _lines(self) -> Iterator[Detection]:
        length, model = len(self._valid), self._fit.model
        power = periodogram(self._rows)
        bins = power.shape[1]
        if bins < 48 or 6 * self._fit.terms > self._count:  # the fit leaves holes in the floor
            return
        # The floor is a median over blocks that widen with frequency, as 1/f noise flattens.
        edges = [3]
        while edges[-1] < bins:
            edges.append(edges[-1] + int(np.clip(edges[-1], 16, max(48, bins // 32))))
        edges[-2:] = [bins]
        blocks = [slice(a, b) for a, b in pairwise(edges)]
        medians = np.array([rank(power[:, each], 0.5, axis=1) for each in blocks]).T / math.log(2)
        medians[:, 1:] = np.maximum(medians[:, 1:], np.sqrt(medians[:, 1:] * medians[:, :-1]))
        medians = np.maximum(medians, 0.05 * np.median(medians, axis=1, keepdims=True))
        widths = np.diff(edges)
        limits = [_power_threshold(2, 0.6 * each, self._chance / bins) for each in widths.tolist()]
        floor = np.repeat(medians, widths, axis=1) + 1e-30
        floor[:, : widths[0]] *= (edges[1] / np.arange(3, edges[1])) ** 2
        ratio = power[:, 3:] / floor
        significant = np.where(ratio > np.repeat(limits, widths), power[:, 3:], 0)
        for row in np.flatnonzero(significant.any(axis=1)).tolist():
            peak = 3 + int(significant[row].argmax())
            near = slice(peak - 2, peak + 3)
            excess = power[:, near].sum(axis=1) - 5 * floor[:, peak - 3]
            shared = row == self._peers or self._peers < FEWEST_PEERS
            # Pickup differs widely between inputs, so a line that many show weakly is shared.
            factor = _STANDS_OUT * (4 if self._peers >= 8 else 1)
            shared = shared or bool(excess[row] < factor * rank(excess[: self._peers], 0.4))
            place = float(np.average(np.arange(bins)[near], weights=power[row, near]))
            place = length / 2 if peak >= length / 2 - 0.5 else place
            size = math.sqrt(2 * max(excess[row], 0) / self._count)
            line_hz = place * model.rate_hz / length
            for each in self._judged(
                Detection("line", row, size, shared=shared, frequency_hz=line_hz)
            ):
                played_hz = model.lines_hz[0] * model.clock_ratio if model.lines_hz else math.inf
                off_bins = abs(math.remainder(line_hz, played_hz)) * length / model.rate_hz
                harmonic = len(model.lines_hz) == 1 and off_bins < 0.5 and line_hz > 1.5 * played_hz
                yield replace(each, kind="distortion") if harmonic else each

    def _dependence(self) -> Iterator[Detection]:
        """Test whether the residual is larger at some levels of the signal, or at some slopes."""
        signal = self._fit.signal[self._members]
        strongest = signal[np.argsort(rms(signal))[self._peers // 2]]
        parts = min(self._count // 48, 16)
        if parts < 4 or not rms(strongest) > 10 * self._typical[-1]:
            return
        sizes = np.abs(self._rows[:, self._valid])
        for key in (strongest, np.abs(np.gradient(strongest))):
            order = np.argsort(key[self._valid])[self._count % parts :].reshape(parts, -1)
            power = (rank(sizes[:, order], 0.5, axis=2) / 0.6745) ** 2
            usual = np.maximum(rank(power, 0.25, axis=1), self._noise**2 / 4)[:, None]
            dof = 0.25 * order.shape[1]  # a median of coloured noise
            threshold = 1.5 * _power_threshold(dof, 4 * dof, self._chance / 2 / parts)
            for row, cell, shared in self._hits(power / usual, usual, threshold):
                size = math.sqrt(power[row, cell] - usual[row, 0])
                yield from self._judged(Detection("distortion", row, size, shared=shared))

    def _levels(self, quiet: QuietNoise | None) -> Iterator[Detection]:
        fit, members = self._fit, self._members
        lowest = max(3 / len(self._valid), 3 / quiet.samples if quiet else 0)
        now = QuietNoise.of(replace(fit, residual=self._rows))
        power = now.above(lowest)[: self._peers]
        usual = quiet.above(lowest)[members] if quiet else np.full(self._peers, np.median(power))
        usual = np.maximum(usual, 1e-30)
        bins = -np.diff(now.power_above[: self._peers, now.cycles >= lowest], axis=1)
        dof = float(np.median(4 * bins.sum(axis=1) ** 2 / ((bins**2).sum(axis=1) + 1e-300)))
        dof = max(0.7 * min(dof, self._count - fit.terms), 2)
        usual_dof = dof * (quiet.samples / self._count if quiet else self._peers / 2)
        high = _power_threshold(dof, usual_dof, self._chance)
        high = max(high, (_MORE_NOISE if quiet else _MORE_THAN_PEERS) ** 2)
        low = min(1 / _power_threshold(usual_dof, dof, self._chance), _LESS_NOISE**2)
        ratio, few = power / usual, self._peers < FEWEST_PEERS
        common = 1.0 if few else float(rank(ratio, 0.4))
        error = 2 * (self._source_error if few else self._model_error)[: self._peers]
        for row in range(self._peers):
            sizes = math.sqrt(power[row]), math.sqrt(usual[row])
            if power[row] > high * max(common, 1) * usual[row] + error[row] ** 2:
                yield Detection("noise", row, sizes[0], shared=few, other=sizes[1])
            elif quiet and ratio[row] < low * min(float(rank(ratio, 0.6)), 1):
                yield Detection("low_noise", row, sizes[0], other=sizes[1])
        if few or not quiet:
            return
        typical = float(np.median(usual))
        sizes = math.sqrt(common * typical), math.sqrt(typical)
        excess = (common - 1) * typical
        if common > high and excess > (2 * self._source_error[-1]) ** 2:
            # The bench drives all inputs from one source, so it cannot add noise that differs.
            coherent = now.above(lowest)[-1] > 0.3 * excess
            kind = "noise" if coherent else "own_noise"
            yield Detection(kind, self._peers // 2, sizes[0], shared=True, other=sizes[1])
        elif rank(ratio, 0.6) < low and 8 * fit.terms < self._count:
            yield Detection("low_noise", self._peers // 2, sizes[0], shared=True, other=sizes[1])

    def _hum(self) -> Iterator[Detection]:
        fit = self._fit
        for row, channel in enumerate(self._members.tolist()):
            size = float(fit.hum_rms[channel])
            # Strong distortion has products on the mains too.
            least = max(rms(self._rows[row]), 20 * self._model_error[row])
            if fit.hum_outlier[channel] and size > least:
                others = float(np.median(fit.hum_rms))
                yield Detection("hum", row, size, frequency_hz=fit.model.mains_hz, other=others)

    def _drift(self) -> Iterator[Detection]:
        wander = self._fit.wander_rms[self._members]
        if self._peers >= FEWEST_PEERS and len(self._valid) > 0.1 * self._fit.model.rate_hz:
            for row in np.flatnonzero(wander > 8 * rank(wander, 0.6)).tolist():
                yield from self._judged(Detection("drift", row, float(wander[row])))

    def _correlation(self) -> Iterator[Detection]:
        """Find pairs of channels whose noise agrees far better than that of other pairs."""
        if self._peers < 2 * FEWEST_PEERS:
            return
        white = np.clip(self._white[: self._peers], -4, 4)
        white /= rms(white)[:, None] * math.sqrt(white.shape[1]) + 1e-30
        matrix = np.abs(white @ white.T)
        np.fill_diagonal(matrix, 0)
        scores = np.arctanh(np.minimum(matrix, 0.999))
        usual = rank(scores, 0.6, axis=1)
        beyond = scores - 2 * np.maximum.outer(usual, usual)
        limit = -special.ndtri(self._chance / self._peers) / math.sqrt(self._dof)
        for row in np.flatnonzero(beyond.max(axis=1) > max(limit, _LEAST_CORRELATION)).tolist():
            yield Detection("correlated", row, float(self._noise[row]), other=matrix[row].max())
