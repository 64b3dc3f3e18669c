"""What an ordinary bench adds to an ideal one: hum, thermal EMF, settling and delays.

The figures are engineering estimates, listed in docs/simulator.md. None was chosen to suit the rig.
"""

from dataclasses import dataclass

import numpy as np

from wbsn.hil.sim.faults import Faults
from wbsn.hil.sim.rng import Floats, random_stream
from wbsn.hil.sim.signals import Complexes, turns

SWITCH_S = 0.020  # the time that the rig waits for relays
MAX_ROUND_TRIP_S = 0.005

_LONGEST_ROUND_TRIP = 5 / 3  # of a median that is slower than an ordinary one
_HUM_ORDERS = np.array([1, 2, 3, 5, 7])
_HUM_SHAPE = np.array([1.0, 0.03, 0.25, 0.12, 0.06])
_DRIFT_TERMS = 3
_RELAY_STEP_S = 1e-3  # relays that move in the same step share one solution of the circuit
_OTHER_RELAYS = 3  # common mode, series resistors and sync
_INSTRUMENTS = ("generator", "scope", "supply", "meter", "relays")


@dataclass(frozen=True, eq=False)
class SlowDrift:
    """A quantity that wanders around 0, as a sum of slow sines."""

    frequencies_hz: Floats
    phasors: Complexes

    def at(self, times_s: Floats) -> Floats:
        angles = times_s[:, None] * (2 * np.pi * self.frequencies_hz) + np.angle(self.phasors)
        return np.asarray(np.cos(angles) @ np.abs(self.phasors))

    def integral(self) -> "SlowDrift":
        return SlowDrift(self.frequencies_hz, self.phasors / (2j * np.pi * self.frequencies_hz))


@dataclass(frozen=True, eq=False)
class MainsHum:
    """The mains voltage that the fixture's lines pick up."""

    frequencies_hz: Floats  # the means, of the fundamental and of its harmonics
    phasors_v: Complexes  # harmonics by lines, at the mean level
    frequency_drift_hz: SlowDrift  # of the fundamental
    level_drift: SlowDrift  # as a fraction of the mean level

    @property
    def rms_uv(self) -> Floats:
        """Each line's RMS at the mean level, harmonics included."""
        return np.asarray(np.linalg.norm(self.phasors_v, axis=0) * 1e6 / np.sqrt(2))

    def volts(self, times_s: Floats, phasors_v: Complexes) -> Floats:
        """Return times by channels, for phasors that have passed each channel's filters.

        The drift is so slow that the filters' response at the mean frequencies applies.
        """
        cycles = self.frequencies_hz[0] * times_s + self.frequency_drift_hz.integral().at(times_s)
        waves = turns(cycles)[:, None] ** _HUM_ORDERS * (1 + self.level_drift.at(times_s))[:, None]
        return np.asarray(waves.real @ phasors_v.real - waves.imag @ phasors_v.imag)


@dataclass(frozen=True, eq=False)
class BenchEffects:
    """The true values of a bench's imperfections, with faults applied. Relays count from 0."""

    ordinary: bool
    stated_mains_hz: int  # as in the bench file
    mains_hz: float  # the true mean
    hum: MainsHum | None
    thermal_emf_uv: Floats  # rows for the open and the closed relay, by lines
    operate_s: Floats
    release_s: Floats
    bounce_s: Floats  # from the first touch until the contact stays; 0 for no bounce
    generator_late_s: float
    generator_shortfall: float  # the fraction of a new level that is missing at first
    settle_residue_uv: Floats  # the step on each channel when fast settle is released
    answer_s: dict[str, float]  # the time that each kind of instrument takes for a query
    round_trip_s: float  # the median of the device's network link

    def contact_moves(self, relay: int, closed: bool) -> list[tuple[float, bool]]:
        """Return the times after a command at which a contact moves, and whether it is closed."""
        if relay >= len(self.operate_s):  # a board's spare relay
            return [(SWITCH_S, closed)]
        first_s = float((self.operate_s if closed else self.release_s)[relay])
        if not (bounce_s := float(self.bounce_s[relay])):
            return [(first_s, closed)]
        last_s = first_s + bounce_s
        return [(first_s, closed), (last_s - _RELAY_STEP_S, not closed), (last_s, closed)]

    def generator_levels(self) -> list[tuple[float, float]]:
        """Return the times after a command at which the level steps, and its fraction from then."""
        errors = [self.generator_shortfall / 3**n for n in range(3) if self.generator_shortfall]
        return [(self.generator_late_s + 2e-3 * n, 1 - e) for n, e in enumerate([*errors, 0.0])]

    def draw_round_trip_s(self, rng: np.random.Generator) -> float:
        longest_s = max(MAX_ROUND_TRIP_S, _LONGEST_ROUND_TRIP * self.round_trip_s)
        return min(self.round_trip_s * rng.lognormal(0, 0.4), longest_s)


def draw_bench_effects(unit_seed: int, faults: Faults, lines: int, ordinary: bool) -> BenchEffects:
    """Draw a bench. One that is not `ordinary` has only the effects that the faults name."""

    def stream(name: str) -> np.random.Generator:
        return random_stream(unit_seed, "bench", name)

    def relay_times_s(name: str, median_s: float) -> Floats:
        drawn_s = median_s * stream(name).lognormal(0, 0.3, lines + _OTHER_RELAYS)
        times_s = np.where(ordinary, np.ceil(drawn_s / _RELAY_STEP_S) * _RELAY_STEP_S, SWITCH_S)
        for relay, milliseconds in faults.by_index("relay-slow").items():
            times_s[relay] = milliseconds * 1e-3
        return times_s

    stated_hz = int(stream("mains").choice([50, 60])) if ordinary else 50
    mains_hz = faults.value("mains", stated_hz)
    hum = None
    if ordinary or any(map(faults.of, ("hum", "mains", "unshielded"))):
        mains_hz += stream("mains error").normal(0, 0.02)
        rms_uv = faults.value("hum", stream("hum level").lognormal(0, 0.35))
        exposure = np.ones(lines)
        if faults.of("unshielded"):
            rms_uv = faults.value("unshielded", 0)
            # The outer wires of a bare ribbon screen those between them.
            from_edge = np.minimum(np.arange(lines), np.arange(lines)[::-1])
            exposure = (1 + 3 * 0.5**from_edge) * stream("exposure").lognormal(0, 0.3, lines)
        hum = _draw_hum(stream("hum"), mains_hz, rms_uv, exposure)

    residue_uv = stream("shared residue").normal(0, 2) + stream("residue").normal(0, 2, lines)
    drawn_uv = float(np.sqrt(np.mean(residue_uv**2)))
    late_ms = 4 * stream("generator delay").lognormal(0, 0.3) * ordinary
    return BenchEffects(
        ordinary=ordinary,
        stated_mains_hz=stated_hz,
        mains_hz=mains_hz,
        hum=hum,
        thermal_emf_uv=stream("emf").normal(0, [[0.5], [2.0]], (2, lines)) * ordinary,
        operate_s=relay_times_s("operate", 6.5e-3),
        release_s=relay_times_s("release", 3.5e-3),
        bounce_s=stream("bounce").integers(2, 4, lines + _OTHER_RELAYS) * _RELAY_STEP_S * ordinary,
        generator_late_s=faults.value("generator-late", late_ms) * 1e-3,
        generator_shortfall=stream("generator settling").uniform(0.01, 0.05) * ordinary,
        settle_residue_uv=residue_uv
        / drawn_uv
        * faults.value("settle-residue", drawn_uv * ordinary),
        answer_s={
            kind: faults.value("answer-time", stream(kind).uniform(1, 3) * ordinary) * 1e-3
            for kind in _INSTRUMENTS
        },
        round_trip_s=faults.value("round-trip", stream("network").uniform(1.5, 3) * ordinary)
        * 1e-3,
    )


def _draw_hum(
    rng: np.random.Generator, mains_hz: float, rms_uv: float, exposure: Floats
) -> MainsHum:
    """Draw hum whose RMS over all lines and harmonics is `rms_uv`. `exposure` scales each line."""
    orders, lines = len(_HUM_ORDERS), len(exposure)
    shared = _HUM_SHAPE * rng.lognormal(0, 0.4 * (_HUM_ORDERS > 1)) * turns(rng.random(orders))
    # A line's coupling scales all its harmonics alike, but each harmonic has its own phase.
    own = rng.lognormal(0, 0.2, lines) * turns(rng.normal(0, 20 / 360, (orders, lines)))
    phasors = shared[:, None] * own * exposure
    phasors *= rms_uv * 1e-6 / np.sqrt(np.sum(np.abs(phasors) ** 2) / 2 / lines)
    return MainsHum(
        frequencies_hz=mains_hz * _HUM_ORDERS.astype(float),
        phasors_v=phasors,
        frequency_drift_hz=_draw_drift(rng, 0.015, (30.0, 300.0)),
        level_drift=_draw_drift(rng, 0.05, (10.0, 100.0)),
    )


def _draw_drift(rng: np.random.Generator, sd: float, periods_s: tuple[float, float]) -> SlowDrift:
    shortest, longest = np.log(periods_s)
    frequencies_hz = np.exp(-rng.uniform(shortest, longest, _DRIFT_TERMS))
    peak = sd * np.sqrt(2 / _DRIFT_TERMS)
    return SlowDrift(frequencies_hz, peak * turns(rng.random(_DRIFT_TERMS)))
