"""How often the signal monitor finds an anomaly on a healthy board, using made noise.

Run `python -m tests.sweeps.false_alarms`.
"""

import argparse
from collections import Counter

import numpy as np

from tests.made_captures import MadeBoard
from wbsn.hil.steps.integrity import SignalMonitor

DEVICES = {
    "rhd2132": {},
    "slow": {"channels": 8, "rate_hz": 250.0, "noise_uv": 0.14, "step_uv": 0.02235, "bits": 24}
    | {"low_hz": 0.0, "offset_uv": 20_000.0, "drift_uv_s": 2.0},
    "fast": {"channels": 4, "rate_hz": 30_000.0},
    "single": {"channels": 1},
    "coarse": {"channels": 8, "step_uv": 4.0},
}


def anomalies_of(seed, device="rhd2132"):
    """Return the anomalies in one production run, with hum of up to 15 times the noise."""
    rng, figures = np.random.default_rng([seed, 1]), DEVICES[device]
    hum_uv = figures.get("noise_uv", 2.0) * rng.choice([0, 0.1, 0.5, 1, 3, 15])
    mains_hz = rng.choice([50, 60]) + rng.normal(0, 0.1)
    board = MadeBoard(seed, hum_uv=hum_uv, mains_hz=mains_hz, **figures)
    return SignalMonitor().inspect(list(board.production())).anomalies


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boards", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--device", choices=DEVICES, default="rhd2132")
    options = parser.parse_args()
    origins = Counter()
    for seed in range(options.first, options.first + options.boards):
        found = anomalies_of(seed, options.device)
        origins.update({each.origin for each in found})
        for each in found:
            print(f"seed {seed}: {each.origin}: {each.text}", flush=True)
    counts = ", ".join(f"{name} {origins[name]}" for name in ("board", "bench", "either"))
    print(f"Of {options.boards} healthy boards, those with an anomaly, by origin: {counts}")


if __name__ == "__main__":
    main()
