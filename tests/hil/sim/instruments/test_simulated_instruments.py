"""The errors and quirks of the simulated instruments, with no driver in between."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wbsn.errors import InputError
from wbsn.hil.sim import instruments
from wbsn.hil.sim.signals import LogicTrace, Tones


class Wires:
    """Every probe sees a pulse of 1 ms every 5 ms."""

    def __init__(self):
        self.now_s, self.signal, self.relays = 0.0, None, {}

    def advance_to(self, time_s):
        self.now_s = max(self.now_s, time_s)

    def set_generator(self, signal):
        self.signal = signal

    def attenuator_input(self):
        return self.signal

    def probe(self, channel, start_s, stop_s):
        toggles_s = np.add.outer(0.005 * np.arange(1, 100), [0, 0.001]).ravel()
        first, last = np.searchsorted(toggles_s, [start_s, stop_s])
        return LogicTrace(bool(first % 2), toggles_s[first:last], 3.3)

    def set_relay(self, relay, closed):
        self.relays[relay] = closed

    def set_rail(self, channel, volts):
        pass

    def rail_amps(self, channel):
        return 0.1


class Instrument:
    def __init__(self, model, **options):
        self.wires, rng = Wires(), np.random.default_rng(0)
        if model in instruments.GENERATORS:
            self.endpoint = instruments.generator(model, self.wires, rng, **options)
        elif model in instruments.SCOPES:
            self.endpoint = instruments.scope(
                model, self.wires, rng, wavegen="msox" in model, **options
            )
        else:
            self.endpoint = getattr(instruments, model)(self.wires, rng)

    def raw(self, text):
        return self.endpoint.feed(text.encode("latin-1") + b"\n")

    def __call__(self, text):
        return self.raw(text).decode().strip()

    def error(self):
        return int(self(":SYST:ERR?").split(",")[0])

    @property
    def vpp(self):
        return 2 * np.abs(self.wires.signal.phasors_v).max()


@pytest.mark.parametrize(
    ("model", "at_50_ohms", "high_z", "amplitude"),
    [
        ("33500b", "VOLT 1;:OUTP ON", "OUTP:LOAD INF", "VOLT?"),
        ("dg1000z", "OUTP:IMP 50;:VOLT 1;:OUTP ON", "OUTP:IMP INF", "VOLT?"),
        ("sdg", "C1:OUTP ON,LOAD,50\nC1:BSWV AMP,1", "C1:OUTP LOAD,HZ", "C1:BSWV?"),
        (
            "msox2000",
            "WGEN:OUTP:LOAD FIFT;:WGEN:VOLT 1;OUTP 1",
            "WGEN:OUTP:LOAD ONEM",
            "WGEN:VOLT?",
        ),
    ],
)
def test_the_load_setting_changes_the_number_and_not_the_voltage(
    model, at_50_ohms, high_z, amplitude
):
    instrument = Instrument(model)
    instrument(at_50_ohms)
    signal = instrument.wires.signal
    assert instrument.vpp == pytest.approx(2, rel=0.02)
    instrument(high_z)
    assert instrument.wires.signal is signal
    assert float(re.sub(r".*AMP,|V.*", "", instrument(amplitude))) == 2


@pytest.mark.parametrize(
    ("model", "command", "code"),
    [
        ("33500b", "FREQU 40", -113),
        ("33500b", "SOUR3:FREQ 40", -114),
        ("33500b", "FREQ", -109),
        ("33500b", "FREQ 40,41", -108),
        ("33500b", "FREQ forty", -104),
        ("33500b", "FREQ 1e9", -222),
        ("33500b", "VOLT 11", -222),
        ("33500b", "FUNC SINE", -224),
        ("33500b", "FUNC PULS;:FREQ 1e6", -221),
        ("33500b", "OUTP:IMP INF", -113),
        ("33500b", "FUNC:ARB NONE", 785),
        ("33500b", "DATA:ARB:DAC A,1,2,3", -222),
        ("33500b", "DATA:ARB:DAC A,#13abc", -161),
        ("33500b", "DATA:ARB:DAC A,1,2,3,4,5,6,7,8;DAC A,1,2,3,4,5,6,7,8", 786),
        ("33600a", "DATA:ARB:DAC A,1,2,3,4,5,6,7,8", -222),
        ("dg1000z", "DATA:DAC16 VOLATILE,END,#216" + "\xff" * 16, -222),
        pytest.param("dg1000z", "DATA:DAC16 VOLATILE,END,#532770" + "\0" * 32770, -222, id="long"),
        ("msox2000", "WGEN:FUNC ARB", -224),
        ("msox2000", "WGEN:OUTP:LOAD INF", -224),
        ("msox2000", "ACQ:MODE SEGM", -241),
        ("msox2000", "WAV:SEGM:ALL ON", -113),
        ("msox3000", "ACQ:SEGM:COUN 1001", -222),
        ("msox3000", "CHAN5:DISP 1", -114),
        ("msox3000", "WAV:DATA?", -230),
        ("ds1000z", "CHAN2:DISP 1;:ACQ:MDEP 12000", -224),
        ("ds1000z", "DIG CHAN1", -113),
        ("meter", "FETC?", -230),
        ("meter", "INIT;INIT", -213),
        ("meter", "CONF:CURR:DC 11", -222),
        ("supply", "INST:NSEL 3;:VOLT 6", -222),
        ("supply", "OUTP CH4,ON", -224),
    ],
)
def test_a_refusal_shows_only_in_the_error_queue(model, command, code):
    instrument = Instrument(model)
    assert instrument.raw(command) == b""
    assert (instrument.error(), instrument.error()) == (code, 0)


def test_the_error_queue_overflows():
    instrument = Instrument("meter")
    instrument(";".join(["BAD"] * 30))
    assert [instrument.error() for _ in range(21)] == [-113] * 19 + [-350, 0]


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_forms_chains_and_blocks_in_any_chunking(size):
    instrument = Instrument("33500b")
    sent = b"source1:Voltage 0.5;VOLT:offs 0.1;:DATA:ARB:DAC A,#216" + b"\n;" * 8
    sent += b"\r\n:sour:volt?;*OPC?;VOLTAGE:OFFSET?;:SYST:ERR?\r\n"
    reply = b"".join(
        instrument.endpoint.feed(sent[at : at + size]) for at in range(0, len(sent), size)
    )
    assert reply == b'+5.000000000000000E-01;1;+1.000000000000000E-01;+0,"No error"\n'


def test_a_rigol_clamps_without_a_word_and_shows_high_z_as_9_9e37():
    instrument = Instrument("dg1000z")
    assert instrument(":VOLT 30;:VOLT?;:OUTP:IMP?;:OUTP?") == "2.000000E+01;9.900000E+37;OFF"
    assert instrument.error() == 0


def test_a_siglent_has_no_error_queue_and_adds_a_channel_that_is_off():
    instrument = Instrument("sdg")
    assert instrument("SYST:ERR?") == ""
    instrument("C1:BSWV FRQ,39,AMP,2\nC2:BSWV FRQ,41,AMP,2\nC1:CMBN ON\nC2:OUTP OFF\nC1:OUTP ON")
    assert instrument("C1:BSWV?").startswith("C1:BSWV WVTP,SINE,FRQ,39HZ,")
    loud = np.abs(instrument.wires.signal.phasors_v) > 0.98
    assert sorted(instrument.wires.signal.frequencies_hz[loud]) == pytest.approx([39, 41], rel=1e-4)


@pytest.mark.parametrize("model", instruments.GENERATORS)
def test_the_two_faults_do_not_show_in_a_read_back(model):
    script = "C1:OUTP ON\nC1:OUTP?\nC1:BSWV?" if model == "sdg" else ":OUTP ON;:OUTP?;:VOLT?"
    good, off, doubled = (
        Instrument(model),
        Instrument(model, stuck_off=True),
        Instrument(model, doubled=True),
    )
    assert good(script) == off(script) == doubled(script) != ""
    assert (off.wires.signal, doubled.vpp) == (None, pytest.approx(2 * good.vpp))


def test_the_meter_forgets_its_filter_and_misses_what_lies_below():
    instrument = Instrument("meter")
    instrument.wires.signal = Tones(np.array([5.0]), np.array([2**0.5 + 0j]))
    assert float(instrument("VOLT:AC:BAND 3;:CONF:VOLT:AC 1;:READ?")) < 0.1
    assert float(instrument("VOLT:AC:BAND 3;:READ?")) == pytest.approx(1, rel=1e-3)
    assert instrument("CONF:VOLT:AC 0.1;:VOLT:AC:BAND 3;:READ?") == "+9.90000000E+37"


SHOT = ":CHAN1:SCAL 1;OFFS {};:TRIG:SWE NORM;LEV 1.65;:TIM:SCAL 1e-4;:SING"


def test_infiniivision_registers_latch_and_words_are_big_endian():
    instrument = Instrument("msox3000")
    assert instrument(":AER?;:AER?;:TER?;:TER?") == "+1;+0;+1;+0"
    assert instrument(SHOT.format(1.5) + ";:AER?;:OPER:COND?;:TER?") == "+1;+4096;+1"
    preamble = [float(x) for x in instrument(":WAV:FORM WORD;POIN MAX;PRE?").split(",")]
    reply = instrument.raw(":WAV:DATA?")
    codes = np.frombuffer(reply[10:-1], ">u2")
    assert reply[:10] == b"#8%08d" % (2 * len(codes))
    assert len(codes) == preamble[2] <= 62_500
    volts = (codes - preamble[9]) * preamble[7] + preamble[8]
    assert (volts[:999].mean(), volts[-999:].mean()) == pytest.approx((0, 3.3), abs=0.08)


def test_auto_sweep_invents_a_trigger():
    instrument = Instrument("msox3000")
    assert instrument(":TRIG:LEV 9;SWE NORM;:SING;:OPER:COND?") == "+4136"
    assert instrument(":TRIG:SWE AUTO;:SING;:OPER:COND?") == "+4096"


def test_a_ds1000z_shows_a_stale_stop_and_hides_its_depth():
    instrument = Instrument("ds1000z")
    assert instrument(":ACQ:MDEP 1200000;:STOP;:ACQ:MDEP 12000;MDEP?") == "1200000"
    assert instrument(SHOT.format(-1.5) + ";:TRIG:STAT?;STAT?;STAT?") == "STOP;WAIT;STOP"
    preamble = [float(x) for x in instrument(":WAV:MODE RAW;PRE?").split(",")]
    assert preamble[2] == 1200
    assert instrument(":WAV:STOP 250001;DATA?") == "#9000000000"
    codes = np.frombuffer(instrument.raw(":WAV:STAR 950001;STOP 1200000;DATA?")[11:-1], np.uint8)
    assert len(codes) == 250_000
    assert (codes.mean() - preamble[8] - preamble[9]) * preamble[7] == pytest.approx(3.3, abs=0.08)


def test_a_numato_echoes_prompts_and_counts_in_letters():
    wires = Wires()
    board = instruments.relay_board("numato", wires, first_relay=0, relays=32)
    assert board.feed(b"relay on 10\rrelay on A\r") == b"relay on 10\n\r>relay on A\n\r>"
    assert board.feed(b"relay read A\r") == b"relay read A\n\ron\n\r>"
    assert wires.relays == {10: True}


def test_an_lcus_counts_from_one_and_drops_a_bad_sum():
    wires = Wires()
    board = instruments.relay_board("lcus", wires, first_relay=8, relays=8)
    for frame in ("A0 02 01 A2", "A0 00 01 A1", "A0 01 01 A2"):
        assert board.feed(bytes.fromhex(frame)) == b""
    assert wires.relays == {8: True}


def test_an_lcus_drops_a_frame_that_follows_another_at_once_and_reports_its_coils():
    board = instruments.relay_board("lcus", Wires(), first_relay=0, relays=2)
    assert board.feed(bytes.fromhex("A0 01 01 A2 A0 02 01 A3 FF")) == b"CH1: ON\r\nCH2: OFF\r\n"


def test_an_unknown_model_is_refused():
    with pytest.raises(InputError, match="choose from msox3000, msox2000"):
        instruments.scope("ds1000z", Wires(), np.random.default_rng(0), wavegen=True)


_SOURCE = """FREQ VOLT VOLT:OFFS VOLT:UNIT FUNC FUNC:PULS:WIDT FUNC:ARB FUNC:ARB:SRAT OUTP OUTP:LOAD
    SUM SUM:AMPL SUM:INT:FREQ BURS DATA:ARB:DAC DATA:DAC16 APPL APPL:SIN APPL:PULS APPL:ARB"""
_SCOPE = """SING STOP RUN DIG OPER:COND TRIG:STAT TRIG:LEV TRIG:SWE TRIG:HOLD TIM:SCAL TIM:POS
    TIM:OFFS CHAN1:SCAL CHAN1:OFFS CHAN1:PROB CHAN1:DISP ACQ:MODE ACQ:MDEP ACQ:SEGM:COUN
    ACQ:SEGM:IND ACQ:SRAT WAV:SOUR WAV:POIN WAV:PRE WAV:DATA WAV:STAR WAV:STOP WAV:SEGM:TTAG
    WAV:SEGM:XLIS WGEN:FREQ WGEN:VOLT WGEN:FUNC WGEN:OUTP WGEN:ARB:DATA"""
HEADERS = {
    **dict.fromkeys(["33500b", "dg1000z"], _SOURCE),
    **dict.fromkeys(["msox3000", "ds1000z"], _SCOPE),
    "sdg": "C1:BSWV C2:BSWV C1:OUTP C1:CMBN C1:ARWV C1:BTWV C1:WVDT",
    "meter": "CONF:VOLT:AC CONF:CURR VOLT:AC:BAND CURR:NPLC CURR:RANG SAMP:COUN INIT FETC READ",
    "supply": "INST:NSEL VOLT CURR OUTP OUTP:CVCC MEAS MEAS:CURR",
}
WORDS = """0 1 -1 2.5 50 1e-30 1e999 -1e999 INF NAN ON OFF ARB USER PULS SEGM NORM CHAN2 CH1 TTAG
    VOLATILE END #10 #14abcd " \xb2 FRQ AMP OFST WIDTH LOAD WVTP WVNM WAVEDATA""".split()  # noqa: SIM905


@pytest.mark.parametrize("model", HEADERS)
@settings(max_examples=40)
@given(data=st.data())
def test_no_command_however_wrong_stops_an_instrument(model, data):
    instrument = Instrument(model)
    instrument("C1:OUTP ON" if model == "sdg" else ":OUTP ON;:SING;:OPER:COND?;:TRIG:STAT?;STAT?")
    header, word = st.sampled_from([*HEADERS[model].split(), "*RST"]), st.sampled_from(WORDS)
    command = st.tuples(header, st.sampled_from([" ", " ", "? "]), st.lists(word, max_size=3))
    for name, mark, words in data.draw(st.lists(command, min_size=8, max_size=20)):
        instrument.raw(name + mark + ",".join(words))
        if isinstance(instrument.wires.signal, Tones):
            assert np.isfinite(instrument.wires.signal.phasors_v).all()
    instrument.endpoint.disconnected()
    assert "SIMULATED" in instrument("*IDN?")
