"""The signal monitor, on captures made from noise and sines."""

import numpy as np
import pytest

from tests.made_captures import MULTISINE_HZ, MadeBoard
from tests.sweeps.false_alarms import DEVICES, anomalies_of
from wbsn.hil import metrology
from wbsn.hil.rig.captures import Capture
from wbsn.hil.steps.integrity import SignalMonitor

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]

ALL = slice(None)
QUIET, SINE, LARGE, MULTISINE = (2,), (1, (40,), 1000), (0.5, (40,), 4000), (1, MULTISINE_HZ, 3000)


def inspect(stimulus, change=None, **options):
    """Inspect one capture that follows a healthy quiet one."""
    board, monitor = MadeBoard(seed=5, hum_uv=2), SignalMonitor()
    assert not monitor.inspect([board.capture(2)]).anomalies
    return monitor.inspect([board.capture(*stimulus, change=change, **options)])


def edit(rows, columns, new):
    def change(values):
        values[rows, columns] = new(values[rows, columns])

    return change


def add(rows, columns, amount):
    return edit(rows, columns, lambda old: (old.T + amount).T)


def noise(rows, columns, rms_uv):
    return edit(rows, columns, lambda old: np.random.default_rng(1).normal(old, rms_uv))


def line(columns, peak_uv, hz):
    return edit(
        ALL,
        columns,
        lambda x: (x.T + peak_uv * np.sin(2 * np.pi * hz / 2048 * np.arange(len(x)))).T,
    )


def skip(at, columns):
    return edit(slice(at, None), columns, lambda x: np.concatenate([x[1:], 2 * x[-1:] - x[-2:-1]]))


def copy_of(columns, source, share=1.0):
    def change(values):
        values[:, columns] += share * (values[:, source] - values[:, columns])

    return change


def repeat_frame(values):
    values[1000:1008] = values[992:1000]


def jitter(old):
    return old + np.gradient(old) * np.random.default_rng(1).normal(0, 0.03, len(old))


def shared_jitter(old):
    return old + np.gradient(old, axis=0) * np.random.default_rng(1).normal(0, 0.03, (len(old), 1))


BEACONS = np.round(np.arange(1, 19) * 209.7152).astype(int)
DIP = 1 - 0.5 * np.hanning(40)
KNOCK = 30 * np.exp(-np.arange(400) / 100) * np.sin(np.arange(400) / 18)
OF_THE_BOARD = {
    "a sharp drop on all": (SINE, edit(slice(900, 940), ALL, lambda x: 0.5 * x), "burst", []),
    "jitter on all": (LARGE, edit(ALL, ALL, shared_jitter), "noise", []),
    "an aliased harmonic": ((1, (230,), 1000), line(6, 9, 9 * 230 - 2048), "distortion", ["7"]),
    "spike": (QUIET, add(slice(900, 901), 6, 16), "spike", ["7"]),
    "spike in the last sample": (SINE, add(slice(-1, None), 6, 16), "spike", ["7"]),
    "burst": (QUIET, noise(slice(900, 930), 6, 7), "burst", ["7"]),
    "step": (QUIET, add(slice(2000, None), 6, 8), "step", ["7"]),
    "line": (QUIET, line(6, 1.5, 333), "line", ["7"]),
    "hum on one": (QUIET, line(6, 30, 50.03), "hum", ["7"]),
    "more noise": (SINE, noise(ALL, 6, 3), "noise", ["7"]),
    "more noise on all": (SINE, noise(ALL, ALL, 4), "noise", []),
    "jitter": (LARGE, edit(ALL, 6, jitter), "noise", ["7"]),
    "crossover": (SINE, edit(ALL, 6, lambda x: x - 20 * np.sign(x)), "distortion", ["7"]),
    "clipping": (LARGE, edit(ALL, 6, lambda x: x.clip(-3800, 3800)), "clipping", ["7"]),
    "offset to the rail": (LARGE, add(ALL, 6, 3000), "rail", ["7"]),
    "dead": (SINE, edit(ALL, 6, lambda x: 12.0), "flat", ["7"]),
    "zeros": (QUIET, edit(slice(900, 920), 6, lambda x: 0), "zeros", ["7"]),
    "a row of zeros": (QUIET, edit(900, ALL, lambda x: 0), "zeros", []),
    "hold": (QUIET, edit(slice(900, 915), 6, lambda x: x[0]), "hold", ["7"]),
    "a held row": (QUIET, edit(slice(900, 902), ALL, lambda x: x[0]), "hold", []),
    "a repeated frame": (QUIET, repeat_frame, "repeat", []),
    "a skipped row": (SINE, skip(1100, ALL), "slip", []),
    "a skip in one": (SINE, skip(1100, 6), "slip", ["7"]),
    "a copied channel": (QUIET, copy_of(6, 9), "copy", ["7", "10"]),
    "mixed channels": (QUIET, copy_of(6, 9, 0.5), "correlated", ["7", "10"]),
    "coarse steps": (QUIET, edit(ALL, 6, lambda x: np.rint(x / 0.585) * 0.585), "codes", ["7"]),
    "beacon spikes": (QUIET, add(BEACONS, ALL, 8), "spike", []),
    "frame-rate line": (QUIET, line(ALL, 2, 256), "line", []),
    "bursts on half": (QUIET, noise(slice(900, 940), slice(16), 15), "burst", range(1, 17)),
    "burst in a multisine": (MULTISINE, noise(slice(900, 930), 6, 12), "burst", ["7"]),
}


@pytest.mark.parametrize("name", OF_THE_BOARD)
def test_a_fault_gives_one_anomaly_with_its_channels_and_a_figure(name):
    stimulus, change, kind, channels = OF_THE_BOARD[name]
    found = inspect(stimulus, change)
    (anomaly,), (figure,) = found.anomalies, found.figures
    assert (anomaly.origin, anomaly.kind) == ("board", kind)
    assert anomaly.channels == tuple(map(str, channels))
    assert (anomaly.figure, figure.measurement) == (figure.title, "anomalies")
    assert 0 < sum(len(each.x) for each in figure.series) <= 600


@pytest.mark.parametrize(
    ("stimulus", "change", "origin", "channels"),
    [
        (SINE, edit(slice(150), 6, lambda x: x.mean() + np.sin(x * 1e3)), "bench", ("7",)),
        (SINE, edit(slice(60), ALL, lambda x: 0.5 * x), "bench", ()),
        (QUIET, add(slice(900, 903), ALL, 60), "either", ()),
        (QUIET, line(ALL, 4, 333), "either", ()),
        (SINE, edit(slice(900, 940), ALL, lambda x: (x.T * DIP).T), "either", ()),
        (QUIET, add(slice(900, 1300), slice(8), KNOCK), "either", tuple("12345678")),
        (QUIET, line(ALL, 4, 925), "either", ()),
    ],
)
def test_what_the_bench_could_cause_is_not_blamed_on_the_board(stimulus, change, origin, channels):
    (anomaly,) = inspect(stimulus, change).anomalies
    assert (anomaly.origin, anomaly.channels) == (origin, channels)


def test_a_line_beside_the_mains_is_not_locked_to_the_beacon():
    found = inspect(QUIET, line(ALL, 4, 5 / 0.1024))
    assert all(each.origin != "board" for each in found.anomalies)


def test_the_hum_of_one_channel_is_reported_at_its_full_size():
    (anomaly,) = inspect(QUIET, line(6, 60, 50.03)).anomalies
    assert anomaly.size_uv == pytest.approx(60 / 2**0.5, rel=0.1)


def test_shared_noise_in_a_quiet_capture_is_left_to_the_noise_step():
    shared = np.random.default_rng(0).normal(0, 5, 4096)
    assert not inspect(QUIET, add(ALL, ALL, shared)).anomalies


def test_a_gross_fault_does_not_get_its_neighbours_named():
    def change(values):
        error = np.zeros(len(values))
        error[500:540] = -2 * values[500:540, 6]
        values[:, 5:8] += np.outer(error, [4e-4, 1, 4e-4])

    assert [each.channels for each in inspect(LARGE, change).anomalies] == [("7",)]


def test_clipping_on_purpose_and_lost_samples_are_no_anomalies():
    assert not inspect((0.5, (40,), 6600), may_clip=True).anomalies
    assert not inspect(SINE, lost=range(800, 832)).anomalies
    beside_gap = inspect(SINE, add(slice(832, 833), 6, 25), lost=range(800, 832))
    assert [each.channels for each in beside_gap.anomalies] == [("7",)]


def test_the_lead_in_is_tested_for_repeats():
    board = MadeBoard()
    lead_in = board.capture(0.02, change=edit(slice(20, 22), ALL, lambda x: x[0])).recording
    capture = board.capture(1).model_copy(update={"lead_in": lead_in})
    (anomaly,) = SignalMonitor().inspect([capture]).anomalies
    assert (anomaly.kind, anomaly.origin) == ("hold", "board") and anomaly.time_s < 0
    assert "while it settled" in anomaly.text


@pytest.mark.parametrize(("hum_uv", "mains_hz"), [(0, 50), (0.5, 49.8), (3, 60.1), (40, 50.3)])
def test_noise_is_unbiased_once_the_hum_and_the_tail_are_removed(hum_uv, mains_hz):
    board = MadeBoard(seed=3, hum_uv=hum_uv, mains_hz=mains_hz)
    tail = np.outer(np.exp(-np.arange(8192) / 2048 / board.mode.tau_s), np.linspace(-9, 9, 32))
    found = SignalMonitor().inspect([board.capture(4, change=edit(ALL, ALL, lambda x: x + tail))])
    (capture,) = found.captures
    ratios = capture.clean_uv.std(axis=0) / board.own_noise.std(axis=0)
    assert not found.anomalies and ratios.mean() == pytest.approx(1, abs=0.005)
    offsets = board.offsets + (board.own_noise + tail).mean(axis=0)
    assert capture.clean_uv.mean(axis=0) == pytest.approx(offsets, abs=0.1)
    assert found.hum_rms_uv[0] == pytest.approx(1.04 * hum_uv * abs(board.pickup), 0.06, 0.15)
    assert found.tail_uv[0][[0, -1]] == pytest.approx(8.3, abs=2)


@pytest.mark.parametrize(("samples", "clipped"), [(10, False), (400, True)])
def test_removing_the_hum_neither_makes_a_flat_top_nor_hides_one(samples, clipped):
    def limit(values):
        return np.maximum(values, np.sort(values)[samples])

    capture = inspect(QUIET, edit(ALL, 6, limit)).captures[0]
    assert (capture.microvolts[:, 6] == capture.microvolts[:, 6].min()).sum() >= 8
    assert (capture.clean_uv[:, 6] == capture.microvolts[:, 6]).any() == clipped
    noises = metrology.measure_noise(capture.clean_uv, 2048)
    assert [n for n, each in enumerate(noises) if "clipped" in each.rms.flags] == [6] * clipped


def test_a_stimulus_near_the_mains_is_not_subtracted():
    capture = inspect((0.4, (55,), 4), common=True).captures[0]
    tones = metrology.fit_tone(capture.clean_uv, 2048, 55)
    assert np.mean([each.amplitude_pp.value for each in tones]) == pytest.approx(8, rel=0.02)


@pytest.mark.parametrize("change", [line(6, 30, 50.03), add(ALL, 6, np.linspace(0, 40, 4096))])
def test_a_bad_channel_does_not_look_better_for_the_removal(change):
    capture = inspect(QUIET, change).captures[0]
    assert capture.clean_uv[:, 6].std() > 0.95 * capture.microvolts[:, 6].std()


@pytest.mark.parametrize("device", DEVICES)
def test_healthy_boards_have_no_anomalies(device):
    seeds = range(1 if device == "fast" else 3)
    assert not [each for seed in seeds for each in anomalies_of(seed, device)]


@pytest.mark.parametrize("channels", [1, 2, 3, 256])
@pytest.mark.parametrize("samples", [1, 20, 64, 600])
@pytest.mark.parametrize("level_uv", [0, 1e5, None])
def test_no_input_raises(channels, samples, level_uv):
    board = MadeBoard(channels=channels)
    change = None if level_uv is None else edit(ALL, ALL, lambda x: level_uv)
    stimuli = ((), ((40,), 1000), (MULTISINE_HZ, 3000))
    captures = [board.capture(samples / 2048, *each, change=change) for each in stimuli]
    found = SignalMonitor().inspect([*captures, Capture()])
    assert len(found.captures) == len(found.hum_rms_uv) == len(found.tail_uv) == 4
    assert found.checked or samples < 64


def test_missing_codes_are_counted_for_each_channel():
    counts = np.rint(np.random.default_rng(0).normal(0, 10, (8192, 3)))
    counts[counts[:, 1] == 4, 1] = 5
    counts[:, 2] = counts[:, 2] // 2 * 2
    healthy, one, every_other = metrology.find_missing_codes(counts)
    assert (healthy, one) == (0, 1) and every_other > 15
