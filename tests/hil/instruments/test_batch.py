"""Few round trips, with no loss of checking."""

import socket

import pytest

from tests.benches import round_trips
from wbsn.errors import RigError
from wbsn.hil.instruments import Sine, SweepRequest, open_generator, open_scope, session
from wbsn.hil.instruments.visa import connection_hint

REQUEST = SweepRequest((1, 2, 3, 4), 1, 3.3, 100e-6, 900e-6, 0.5e-6, 200, 0.005)


@pytest.mark.parametrize("model", ["33500b", "dg1000z"])
def test_the_refused_command_of_a_batch_is_named(lab, model):
    batch = lab.keep(open_generator(lab.generator(model).address)).session.batch
    batch.send(":FREQ 40", ":VOLT:BAD 2", ":FREQ 50")
    with pytest.raises(RigError, match='refused :VOLT:BAD 2: -113,"Undefined header"'):
        batch.ask(":FREQ?")
    assert float(batch.ask(":FREQ?")[0]) == 40  # and the session is in step again


def test_an_error_that_does_not_recur_names_the_whole_batch(lab):
    served = lab.generator("33500b")
    batch = lab.keep(open_generator(served.address)).session.batch
    served.tell("BAD")
    batch.send(":FREQ 40", ":VOLT 2")
    with pytest.raises(RigError, match=r"refused one of :FREQ 40; :VOLT 2: -113"):
        batch.ask()


@pytest.mark.parametrize("model", ["33500b", "dg1000z", "sdg", "msox3000"])
def test_a_setting_is_sent_once_unless_someone_changes_it(lab, model):
    served = lab.generator(model)
    generator = lab.keep(open_generator(served.address))
    generator.play(Sine(40, 2))
    served.heard.clear()
    generator.play(Sine(40, 2))
    assert b"40" not in served.heard
    served.tell({"sdg": "C1:BSWV AMP,4", "msox3000": ":WGEN:VOLT 4"}.get(model, ":VOLT 4"))
    generator.play(Sine(40, 2))
    assert 2 * abs(lab.wires.signal.phasors_v[0]) == pytest.approx(2, rel=0.03)


def test_a_keysight_generator_takes_two_round_trips_for_a_waveform(lab):
    lines = []
    generator = lab.keep(open_generator(lab.generator("33500b").address, trace=lines.append))
    generator.play(Sine(40, 2))
    lines.clear()
    generator.play(Sine(55, 1))
    assert round_trips(lines) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options", "most"),
    [
        ("msox3000", {}, 6),
        ("msox2000", {"segments": 250, "memory_points": 2_000_000}, 46),
        ("msox2000", {}, 125),
        ("ds1000z", {}, 62),
    ],
)
def test_round_trips_for_200_pulses_on_a_scope_that_is_set_up(lab, model, options, most):
    lines = []
    scope = lab.keep(open_scope(lab.scope(model, **options).address, trace=lines.append))
    for _ in range(2):
        lines.clear()
        scope.arm(REQUEST)
        assert len(scope.collect().volts) == 200
    assert round_trips(lines) <= most


def test_a_delay_keeps_queries_apart(lab):
    served = lab.generator("33500b")
    lab.keep(open_generator(served.address, delay_s=1e-4)).play(Sine(40, 2))
    assert b";" not in served.heard


def test_a_connection_that_was_closed_while_idle_is_opened_again(lab, monkeypatch):
    served = lab.generator("33500b")
    generator = lab.keep(open_generator(served.address))
    generator.play(Sine(40, 2))
    served.client.shutdown(socket.SHUT_RDWR)
    served.tell("*RST")
    monkeypatch.setattr(session, "_IDLE_S", -1.0)
    generator.play(Sine(40, 2))
    assert served.connections == 2
    assert 2 * abs(lab.wires.signal.phasors_v[0]) == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(
    ("address", "advice"),
    [
        ("TCPIP0::sdg::5025::SOCKET", "refuses port 5025; try TCPIP0::sdg::INSTR"),
        ("TCPIP0::scope::5555::SOCKET", "while its USB cable is plugged in"),
        ("USB0::0x1AB1::0x04CE::DS1::INSTR", "libusb"),
    ],
)
def test_an_instrument_that_never_answered_gets_advice_for_its_address(address, advice):
    assert advice in connection_hint(address, answered=False)
    assert advice not in connection_hint(address, answered=True)
