"""Figures that the results of both runs and files include."""

import numpy as np

from wbsn.hil.metrology import Spectrum, Tone
from wbsn.hil.results.record import Figure, Series


def spectrum_figure(
    spectrum: Spectrum, labels: list[str], rms_uv: list[float], band: str
) -> Figure:
    worst = int(np.argmax(np.nan_to_num(rms_uv)))
    curves = {
        f"channel {labels[worst]}, the noisiest": spectrum.densities[:, worst],
        "median channel": np.median(spectrum.densities, axis=1),
    }
    x = spectrum.frequencies_hz.round(3).tolist()
    return Figure(
        title=f"Noise spectrum, {band.upper()}",
        kind="lines",
        x_label="frequency (Hz)",
        y_label="nV/√Hz",
        series=[
            Series(label=label, x=x, y=(curve * 1e3).round(2).tolist())
            for label, curve in curves.items()
        ],
        log_x=True,
        log_y=True,
        measurement="noise_rms",
    )


def harmonics_figure(title: str, tones: dict[str, Tone]) -> Figure:
    ratios = np.array(
        [[h.value / tone.amplitude_pp.value for h in tone.harmonics_pp] for tone in tones.values()]
    )
    percents = 100 * np.nan_to_num(ratios)
    worst = int(np.linalg.norm(percents, axis=1).argmax())
    orders = list(map(float, range(2, 2 + ratios.shape[1])))
    return Figure(
        title=title,
        kind="bars",
        x_label="harmonic",
        y_label="% of the fundamental",
        series=[
            Series(label="median channel", x=orders, y=np.median(percents, axis=0).tolist()),
            Series(
                label=f"channel {list(tones)[worst]}, the worst",
                x=orders,
                y=percents[worst].tolist(),
            ),
        ],
        measurement="thd",
    )
