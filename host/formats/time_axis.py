"""From a column of times to a sample rate and gaps, through rounding and jitter."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
_JITTER = 0.3  # of a step. One lost sample moves times half a step from a line through them.
_WINDOW = 64


@dataclass(frozen=True)
class SampleGrid:
    """Evenly spaced samples, of which `lost[i]` are missing before row `rows[i]`."""

    origins: Floats  # for each run, the time at which its line passes sample 0
    step: float
    rows: NDArray[np.int64]
    lost: NDArray[np.int64]
    scatter: float  # the furthest that a time lies from the line through its run
    slip: float  # the furthest that a run lies from the grid, in steps

    def positions(self, times: Floats) -> Floats:
        """The sample, with its fraction, that each time falls on."""
        later_runs = self.origins[1:] + (self.rows + np.cumsum(self.lost)) * self.step
        return (times - self.origins[np.searchsorted(later_runs, times)]) / self.step

    def rate_hz(self, seconds_per_unit: float, samples: int) -> float:
        """The simplest rate that the times cannot tell from the fitted one."""
        step_s = self.step * seconds_per_unit
        doubt = max(2 * self.scatter / (self.step * samples), 1e-12)
        for digits in range(12):
            for rate_hz in (float(f"{1 / step_s:.{digits}e}"), 1 / float(f"{step_s:.{digits}e}")):
                if abs(rate_hz * step_s - 1) <= doubt:
                    return float(f"{rate_hz:.15g}")
        return 1 / step_s


def find_grid(times: Floats, *, rounded: bool = True) -> SampleGrid | None:
    """None if the times, which never decrease, are not evenly spaced, even if `rounded`."""
    if len(times) < 2 or times[-1] <= times[0]:
        return None
    resolution = max(_resolution(times[:1000]), _resolution(times[-1000:])) if rounded else 0.0
    for jumps, rounding in _readings(np.diff(times), resolution):
        grid = fit(times, jumps)
        if grid and grid.scatter <= max(_JITTER * grid.step, rounding):
            on_grid = grid.slip <= 0.1 + rounding / grid.step + grid.scatter / grid.step
            if len(jumps) <= len(times) * (0.4 if on_grid else 0.02):
                return grid
    return None


def jittered_grid(times: Floats, step: float) -> SampleGrid | None:
    """For times stamped on arrival: a jump counts if later samples never make up for it."""
    from scipy.ndimage import maximum_filter1d  # late: most files never need it

    if len(times) < 2 or not np.isfinite(times).all():
        return None
    near, steps = 4 * _WINDOW, np.diff(times)
    lag = times - np.arange(len(times)) * step
    longest = (steps > 1.5 * step) & (steps == maximum_filter1d(steps, 2 * near))
    jumps = []
    for row in (np.flatnonzero(longest) + 1).tolist():
        before, after = lag[max(row - near, 0) : row], lag[row : row + near]
        spread = max(np.ptp(before), np.ptp(after))
        if np.median(after) - np.median(before) > max(step, 1.5 * spread) / 2:
            jumps.append(row)
    return fit(times, np.array(jumps, np.int64))


def fit(times: Floats, jumps: NDArray[np.int64]) -> SampleGrid | None:
    """One slope through all runs of rows, each run starting at one of `jumps`."""
    starts = np.append(0, jumps)
    lengths = np.diff(starts, append=len(times))
    centres = starts + (lengths - 1) / 2
    apart = times - times[0]
    means = np.add.reduceat(apart, starts) / lengths
    apart -= np.repeat(means, lengths)
    rows = np.arange(len(times), dtype=np.float64)
    rows -= np.repeat(centres, lengths)
    spread = float(rows @ rows)
    step = float(rows @ apart) / spread if spread else 0.0
    if not step > 0:
        return None
    rows *= step
    apart -= rows
    missing = np.diff(means) / step - np.diff(centres)
    if (missing < -0.5).any() or missing.sum() > 2**53:
        return None
    lost = np.rint(missing).astype(np.int64)
    slip = float(np.abs(np.cumsum(missing - lost)).max(initial=0))
    origins = times[0] + means - (centres + np.append(0, np.cumsum(lost))) * step
    return SampleGrid(origins, step, jumps, lost, float(max(apart.max(), -apart.min())), slip)


def _resolution(times: Floats) -> float:
    """The last decimal place that the times use."""
    for decimals in range(16):
        scaled = times * 10.0**decimals
        if np.abs(scaled).max() >= 0.5 and np.abs(scaled - np.rint(scaled)).max() < 1e-3:
            return 10.0**-decimals
    return 0.0


def _typical_step(steps: Floats) -> float:
    whole = len(steps) // _WINDOW * _WINDOW
    means = steps[:whole].reshape(-1, _WINDOW).mean(axis=1) if whole else steps.mean()
    return float(np.median(means))


def _readings(steps: Floats, resolution: float) -> Iterator[tuple[NDArray[np.int64], float]]:
    """Which rows may follow a gap, with how far rounding may then have moved a time."""
    median = float(np.median(steps[:: len(steps) // 100_000 | 1]))
    jumps = np.flatnonzero(steps > 1.5 * median) + 1
    # 800 Hz in whole milliseconds looks like 1000 Hz with every fifth sample lost.
    spacing = np.diff(jumps)
    beats = len(jumps) >= 8 and np.mean(np.abs(spacing - np.median(spacing)) <= 1) > 0.8
    if median > 0 and not (beats and np.median(steps[jumps - 1]) < 2.5 * resolution):
        yield jumps, 0.0
    step = _typical_step(steps)
    if 0 < resolution <= 100 * step:
        yield np.flatnonzero(steps > step + 1.001 * resolution) + 1, 0.6 * resolution
