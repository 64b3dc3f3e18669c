"""`production` on healthy boards, on the simulator's own faults, and on broken benches."""

import functools
import re

import pytest

from tests.benches import failures, rows, simulate

# The fault; the measurement that must fail; the channels that may be named.
DEVICE_FAULTS = [
    ("noise:{c}=4.5", "noise_rms", "{c}"),
    ("gain:{c}=185", "gain", "{c}"),
    ("distortion:{c}=1.5", "thd", "{c}"),
    ("open:{c}", "wiring", "{c}"),
    ("short:{c}={d}", "wiring", "{c} {d}"),
    ("swap:{c}={d}", "wiring", "{c} {d}"),
    ("low-corner:{c}=1", "cutoff_low", "{c}"),
    ("high-corner:{c}=400", "cutoff_high", "{c}"),
    ("cmrr:{c}=60", "cmrr", "{c}"),
    ("stuck-bit={b}", "stuck_bits", ""),
    ("clock=550", "clock_error", ""),
    ("loss=1", "data_loss_proven", ""),
    ("sync-delay:{r}=20", "sync_skew", "rx{r}"),
    ("sync-jitter:{r}=10", "sync_jitter", "rx{r}"),
    ("sync-miss:{r}=5", "sync_missed", "rx{r}"),
]


def places(seed):
    channel = seed % 32 + 1
    other = channel % 32 + 1 if seed % 2 else (channel + 12) % 32 + 1
    return {"c": channel, "d": other, "r": seed % 3 + 1, "b": seed % 4}


def production(seed, *faults):
    return simulate("production", seed=seed, faults=faults).record


@pytest.mark.parametrize("seed", [0, 1])
def test_a_healthy_board_passes_in_ten_seconds(seed):
    record = production(seed)
    assert record.verdict == "pass"
    assert record.signal_seconds <= 10
    assert record.simulated
    (loss,) = rows(record, "data_loss")
    assert (loss.bound, loss.verdict) == ("upper", None)


# Faults that do not affect each other's measurements share a board. The sweep tests each alone.
BOARDS = [
    ("noise", "gain", "distortion", "low-corner", "high-corner", "cmrr"),
    ("open", "short", "swap", "sync-delay"),
    ("stuck-bit", "sync-jitter"),
    ("clock", "sync-miss"),
    ("loss",),
]
FAULTS = {re.match("[a-z-]+", each[0])[0]: each for each in DEVICE_FAULTS}
production_once = functools.cache(production)


def test_every_device_fault_is_on_a_board():
    assert sorted(kind for board in BOARDS for kind in board) == sorted(FAULTS)


@pytest.mark.parametrize(("seed", "kinds"), list(enumerate(BOARDS, 24)), ids=str)
def test_device_faults_fail_their_own_channels_and_no_other(seed, kinds):
    faults, expected = [], set()
    for index, kind in enumerate(kinds):
        (fault, name, channels), where = FAULTS[kind], places(seed + 5 * index)
        faults.append(fault.format(**where))
        expected |= {(name, each) for each in channels.format(**where).split() or [None]}
    record = production_once(seed, *faults)
    guilty = {channel for _, channel in expected}
    assert record.exit_status == 1
    names = {name for name, _ in expected}
    assert {each for each in failures(record) if each[0] in names} == expected
    if "stuck-bit" in kinds:  # all channels share the converter
        guilty |= set(map(str, range(1, 33)))
    assert {channel for _, channel in failures(record)} <= {*guilty, None}


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("generator-off", "no stimulus"),
        ("generator-load", "twice the voltage"),
        ("scope-unplugged", "scope: the instrument"),
        ("scope-unplugged:3", "scope channel 3 shows nothing"),
        ("relay-stuck:12", "reaches channel 12 with every relay open"),
    ],
)
def test_a_rig_fault_is_exit_3_with_its_cause(fault, cause):
    record = production(5, fault)
    assert record.exit_status == 3
    assert cause in record.error
    assert not failures(record) and not record.diagnosis


@pytest.mark.parametrize(
    ("fault", "cause"), [("generator-off", "no stimulus"), ("generator-load", "twice the voltage")]
)
def test_a_generator_fault_is_found_without_a_meter(fault, cause):
    record = simulate("production", faults=[fault], without=["meter"]).record
    assert record.exit_status == 3
    assert cause in record.error


@pytest.mark.slow
@pytest.mark.parametrize(
    "models",
    [
        {"generator": "33600a", "scope": "msox2000"},
        {"generator": "dg1000z", "scope": "ds1000z"},
        {"generator": "sdg", "fixture": "lcus"},
    ],
    ids=str,
)
def test_it_passes_on_other_instruments(models):
    assert simulate("production", **models).record.exit_status == 0


def test_a_scopes_own_generator_says_what_it_lacks():
    record = simulate("production", generator="wavegen", scope="msox2000").record
    reasons = {step.name: step.reason for step in record.steps if step.status == "skipped"}
    assert record.exit_status == 3 and not failures(record)
    assert "no arbitrary waveform memory" in reasons["corners eeg"]
    assert "another attenuator or generator" in reasons["distortion eeg"]


def test_one_seed_always_gives_the_same_values():
    first, second = (run(28, "loss=1").measurements for run in (production_once, production))
    assert first == second
