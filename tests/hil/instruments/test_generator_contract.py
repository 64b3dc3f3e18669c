import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from wbsn.errors import InputError, RigError
from wbsn.hil.instruments import Arbitrary, Pulses, Sine, TwoTone, Unsupported, open_generator
from wbsn.hil.instruments.generators import Sdg, codes_without_line_feed

WITH_ARBS = ["33500b", "33600a", "dg1000z", "sdg", "msox3000"]
MODELS = [*WITH_ARBS, "msox2000"]
LEFT_BEHIND = {
    "33": "OUTP:LOAD 50;:VOLT:UNIT VRMS;OFFS 4.5;:SUM:AMPL 80;STAT ON;:BURS:STAT ON;:OUTP ON;BAD",
    "dg": ":OUTP:IMP 50;:VOLT:UNIT VRMS;OFFS 4.5;:SUM:AMPL 80;STAT ON;:BURS ON;:OUTP ON;BAD",
    "sd": "C1:OUTP ON,LOAD,50\nC1:BSWV OFST,4.5\nC1:CMBN ON\nC1:BTWV STATE,ON\nC2:OUTP LOAD,50",
    "ms": ":WGEN:OUTP:LOAD FIFT;:WGEN:VOLT:OFFS 2.3;:WGEN:OUTP 1;BAD",
}
AMPLITUDE_QUERY = rb"VOLT\?|C1:BSWV\?"
PHASES = 2 * np.pi * np.arange(4096) / 4096
# Lopsided and short of full scale, so that a wrong sign, scale or byte order shows.
SHAPE = 0.5 * np.cos(3 * PHASES) + 0.3 * np.cos(6 * PHASES) + 0.1 * np.sin(50 * PHASES)


@pytest.fixture
def bench(lab, model):
    served = lab.generator(model)
    served.tell(LEFT_BEHIND[model[:2]])
    return lab.keep(open_generator(served.address)), served, lab.wires


def phasor_v(signal, frequency_hz):
    return signal.phasors_v[np.isclose(signal.frequencies_hz, frequency_hz, rtol=2e-4)].sum()


def within(generator, value):
    return pytest.approx(value, rel=generator.spec.level_percent / 100 * 1.25)


@pytest.mark.parametrize("model", MODELS)
class TestEveryGenerator:
    def test_a_sine_is_right_whatever_the_last_user_left_on(self, bench):
        generator, _, wires = bench
        generator.play(Sine(40, 4.0))
        assert 2 * abs(phasor_v(wires.signal, 40)) == within(generator, 4.0)
        error = wires.signal.frequencies_hz[0] / 40 - 1
        assert abs(error) <= generator.spec.timebase_ppm * 1e-6
        others = np.linalg.norm(wires.signal.phasors_v[1:]) / abs(wires.signal.phasors_v[0])
        assert 100 * others <= generator.spec.thd_percent
        assert abs(wires.signal.offset_v) < 0.02

    def test_pulses_rise_from_zero_and_may_follow_wider_ones(self, bench):
        generator, _, wires = bench
        for period_s, width_s in [(2.0, 0.1), (0.005, 0.001), (2.0, 0.1)]:
            generator.play(Pulses(period_s, width_s, 3.3))
            train = wires.signal
            assert (train.period_s, train.width_s) == pytest.approx((period_s, width_s), rel=2e-4)
            assert train.low_v == pytest.approx(0, abs=0.002)
            assert train.high_v == within(generator, 3.3)

    def test_nothing_half_set_reaches_the_output(self, bench):
        generator, _, wires = bench
        generator.play(Pulses(0.005, 0.001, 3.3))
        wires.signals.clear()
        generator.play(Sine(0.1, 0.05))
        assert [signal is None for signal in wires.signals] == [True, False]

    def test_both_ends_of_the_range_play(self, bench):
        generator, _, wires = bench
        for vpp in (generator.spec.max_vpp, generator.spec.min_vpp):
            generator.play(Sine(1000, vpp))
            assert 2 * abs(phasor_v(wires.signal, 1000)) == within(generator, vpp)

    @pytest.mark.parametrize("end", ["off", "close"])
    def test_the_output_goes_off(self, bench, end):
        generator, _, wires = bench
        generator.play(Sine(40, 2))
        getattr(generator, end)()
        assert wires.signal is None

    def test_a_wrong_read_back_keeps_the_output_off(self, bench):
        generator, served, wires = bench
        served.on(AMPLITUDE_QUERY, lambda reply: reply.replace(b"2", b"4"))
        with pytest.raises(RigError, match=r"reads back its amplitude in Vpp as 4, not 2\b"):
            generator.play(Sine(1000, 2))
        assert wires.signal is None

    def test_what_it_cannot_play_is_refused_without_a_word_sent(self, bench):
        generator, served, _ = bench
        heard = len(served.heard)
        for waveform, what in [
            (Sine(40, 25), "level of 25 Vpp"),
            (Sine(40, 1e-4), "level"),
            (Sine(1e9, 1), "frequency"),
            (Pulses(0.001, 0.002, 3), "width"),
            (Pulses(0.005, 0.001, 12), "12 V"),
        ]:
            for call in (generator.check, generator.play):
                with pytest.raises(Unsupported, match=what):
                    call(waveform)
        for waveform in [
            Sine(float("nan"), 1),
            Sine(40, -1),
            TwoTone((39, 0), 1),
            Arbitrary(2 * SHAPE, 1, 1),
            Arbitrary(0 * SHAPE, 1, 1),
            Arbitrary(SHAPE[:0], 1, 1),
        ]:
            with pytest.raises(InputError):
                generator.play(waveform)
        assert len(served.heard) == heard


@pytest.mark.parametrize("model", WITH_ARBS)
class TestGeneratorsWithArbs:
    def test_two_tones_share_the_level_and_the_second_does_not_linger(self, bench):
        generator, _, wires = bench
        generator.play(TwoTone((39, 41), 4.0))
        for frequency_hz in (39, 41):
            assert 2 * abs(phasor_v(wires.signal, frequency_hz)) == within(generator, 2.0)
        generator.play(Sine(39, 2.0))
        assert phasor_v(wires.signal, 41) == 0

    def test_an_arb_has_its_amplitudes_and_phases_and_replaces_the_last(self, bench):
        generator, _, wires = bench
        generator.play(Arbitrary(np.sin(PHASES[::4]), 1.0, 1.0))
        generator.play(Arbitrary(SHAPE, 0.5, 4.0))
        for cycles, wanted_v in [(3, 1.0), (6, 0.6), (50, -0.2j)]:
            delay = np.exp(-1j * np.pi * cycles / len(SHAPE))  # half a step of the staircase
            found_v = phasor_v(wires.signal, 2 * cycles)
            assert abs(found_v - wanted_v * delay) < 0.03 * generator.spec.level_percent / 2
        assert abs(wires.signal.offset_v) < 0.02

    def test_an_arb_beyond_the_memory_is_refused(self, bench):
        with pytest.raises(Unsupported, match=r"length of 2\.1e\+06 points"):
            bench[0].check(Arbitrary(np.resize(SHAPE, 2_100_000), 1, 1))


@pytest.mark.parametrize("model", ["dg1000z"])
def test_a_long_arb_goes_in_packets_of_at_most_8192_points(bench):
    generator, served, wires = bench
    generator.play(Arbitrary(np.sin(2 * np.pi * 7 * np.arange(16384) / 16384), 1, 2))
    assert served.heard.count(b"VOLATILE,CON") == served.heard.count(b"VOLATILE,END") == 1
    assert abs(phasor_v(wires.signal, 7)) == within(generator, 1)


@given(
    arrays(float, st.integers(1, 300), elements=st.floats(-32767, 32767) | st.floats(2500, 2900))
)
def test_a_siglent_gets_no_line_feed_and_the_mean_is_kept(levels):
    codes = codes_without_line_feed(levels)
    assert b"\n" not in codes.tobytes()
    assert np.abs(codes - levels).max() <= 258
    assert np.abs(np.cumsum(codes - levels)).max() <= 129


def test_avoiding_line_feeds_costs_less_than_the_siglents_own_distortion():
    levels = 32767 * np.sin(2 * np.pi * 10 * np.arange(8192) / 8192)
    error = np.abs(np.fft.rfft(codes_without_line_feed(levels) - levels))[:501] / 4096
    assert 100 * np.linalg.norm(error) / 32767 < Sdg.spec.thd_percent / 20


@pytest.mark.parametrize("model", ["dg1000z", "msox3000"])
def test_two_tones_without_a_common_period_are_refused(bench):
    with pytest.raises(Unsupported, match="no common period"):
        bench[0].check(TwoTone((39, 41.0001), 1))


@pytest.mark.parametrize("model", ["msox2000"])
@pytest.mark.parametrize("waveform", [TwoTone((39, 41), 1), Arbitrary(SHAPE, 1, 1)])
def test_a_wavegen_without_arbs_says_what_is_missing(bench, waveform):
    with pytest.raises(Unsupported, match="MSO-X 2024A has no arbitrary waveform memory"):
        bench[0].check(waveform)


def test_a_33510b_adds_tones_but_has_no_arbs(lab):
    served = lab.generator("33500b")
    served.on(rb"IDN", lambda reply: reply.replace(b"33522B", b"33510B"))
    generator = lab.keep(open_generator(served.address))
    generator.check(TwoTone((39, 41), 1))
    with pytest.raises(Unsupported, match="no arbitrary waveform memory"):
        generator.check(Arbitrary(SHAPE, 1, 1))


@pytest.mark.parametrize("model", ["33500b", "dg1000z"])
def test_a_load_put_back_to_50_ohms_is_caught(bench):
    generator, served, wires = bench
    served.on(rb"LOAD\?", lambda _: b"INFINITY\n", times=1)
    generator.play(Sine(40, 2))
    served.on(rb"LOAD\?", lambda _: b"+5.0E+01\n")
    with pytest.raises(RigError, match="load in Ω as 50"):
        generator.play(Sine(40, 2))
    assert wires.signal is None


def test_a_scope_without_the_licence_is_no_generator(lab):
    with pytest.raises(RigError, match="has no WaveGen"):
        open_generator(lab.scope("msox3000").address)
