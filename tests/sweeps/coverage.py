"""How often a run's stated uncertainties hold the simulated board's true values."""

import argparse
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import signal

from tests.benches import bench_of
from wbsn.hil.runs import run_plan
from wbsn.hil.sim import SimulatedBench


def response(truth, band, index, frequency_hz):
    low_hz, high_hz = truth.cutoff_low_hz(band)[index], truth.cutoff_high_hz(band)[index]
    low_pass = signal.freqs(*signal.butter(3, high_hz, analog=True), [frequency_hz])[1][0]
    return abs(low_pass) / np.hypot(1, low_hz / frequency_hz)


def skew_us(truth, band):
    delays_us = truth.group_delay_us(40, band)
    return delays_us - np.sort(delays_us)[(len(delays_us) - 1) // 2]


def true_value(row, truth):
    band, frequency_hz = row.conditions.get("band"), row.conditions.get("frequency_hz")
    if row.channel is None:
        return {
            "gain_mean": truth.gain.mean(),
            "gain_spread": 100 * truth.gain.std(ddof=1) / truth.gain.mean(),
            "clock_error": truth.clock_error_ppm,
            "sync_input_delay": 0.0,
        }.get(row.name)
    if row.name == "supply_current":
        return 1e3 * truth.supply_amps[row.channel.replace("sensor", "unit")]
    if row.name in ("sync_latency", "sync_jitter"):
        values = truth.radio.latency_us if row.name == "sync_latency" else truth.radio.jitter_us
        return values[int(row.channel[2:]) - 1]
    if not row.channel.isdigit():
        return None
    i = int(row.channel) - 1
    sine = row.conditions.get("input_vpp"), frequency_hz, band
    known = {
        "noise_rms": lambda: truth.band_noise_uv(band)[i],
        "input_offset": lambda: truth.offset_uv[i],
        "snr": lambda: truth.snr_db(*sine)[i],
        "channel_skew": lambda: skew_us(truth, band)[i],
        "leakage": lambda: truth.crosstalk_db[max(i - 1, 0) : i + 1].max(),
        "gain": lambda: truth.gain[i],
        "gain_error": lambda: 100 * (truth.gain[i] / 192 - 1),
        "response": lambda: truth.gain[i] * response(truth, band, i, frequency_hz),
        "cutoff_low": lambda: truth.cutoff_low_hz(band)[i],
        "cutoff_high": lambda: truth.cutoff_high_hz(band)[i],
        "thd": lambda: truth.thd_percent_at(*sine)[i] if frequency_hz >= 10 else None,
        "cmrr": lambda: truth.cmrr_db[i],
        "crosstalk": lambda: truth.crosstalk_db[max(i - 1, 0) : i + 1].max(),
        "input_capacitance": lambda: truth.capacitance_pf[i],
        "electrode_impedance": lambda: 1.0,
        "electrode_phase": lambda: 0.0,
        "trigger_offset": lambda: truth.trigger_offset_us[i],
    }
    return known[row.name]() if row.name in known else None


def coverage(record, truth):
    """For each measurement, whether each of its rows holds the truth."""
    hits = defaultdict(list)
    for row in record.measurements:
        if row.value is None or (true := true_value(row, truth)) is None:
            continue
        if row.bound:
            hits[row.name].append(true <= row.value if row.bound == "upper" else true >= row.value)
        else:
            hits[row.name].append(abs(row.value - true) <= row.uncertainty)
    return hits


def one_board(seed):
    with SimulatedBench(seed=seed) as simulated:
        record = run_plan("characterize", bench_of(simulated)).record
    return coverage(record, simulated.truth)


def show_coverage(boards):
    """Print a table of what `coverage` gave for each board, and return the lowest share."""
    totals = defaultdict(list)
    for hits in boards:
        for name, each in hits.items():
            totals[name] += each
    print("| Measurement | Values | Covered (%) |\n|---|---|---|")
    for name, hits in totals.items():
        print(f"| `{name}` | {len(hits)} | {100 * np.mean(hits):.1f} |")
    return min(map(np.mean, totals.values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--characterize", type=int, default=6, help="boards")
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        show_coverage(pool.map(one_board, range(1000, 1000 + options.characterize)))


if __name__ == "__main__":
    main()
