"""What goes wrong on a wire, and how an instrument is found."""

import re
import socket
import sys
import threading
from types import SimpleNamespace

import pytest
import pyvisa

from wbsn.errors import InputError, RigError
from wbsn.hil import instruments
from wbsn.hil.instruments import Sine, open_generator, open_meter, open_scope, open_supply, registry
from wbsn.hil.instruments.visa import resource_name


@pytest.fixture
def bench(lab):
    served = lab.generator("33500b")
    return lab.keep(open_generator(served.address)), served


@pytest.mark.parametrize(
    "address",
    ["127.0.0.1:5025", " tcp://127.0.0.1:5025 ", "tcpip::127.0.0.1::5025::socket"],
)
def test_spellings_of_one_address(address):
    assert resource_name(address) == "TCPIP0::127.0.0.1::5025::SOCKET"


@pytest.mark.parametrize(
    "address",
    ["", "127.0.0.1", "?*::INSTR", "TCPIP::?*::INSTR", "127.0.0.1:70000", "127.0.0.1:5024", "::"],
)
def test_what_is_no_address_is_refused(address):
    with pytest.raises(InputError):
        resource_name(address)


def test_nothing_is_searched_for(lab, monkeypatch):
    monkeypatch.delattr(pyvisa.ResourceManager, "list_resources")
    monkeypatch.delattr(pyvisa.ResourceManager, "list_resources_info")
    assert "DP832" in lab.keep(open_supply(lab.supply().address)).identity


def test_an_interface_that_is_no_socket(lab, impatient):
    with open_generator(lab.on_pty(lab.generator("33500b"))) as generator:
        with impatient(generator), pytest.raises(RigError, match="no answer"):
            generator.session.query("BAD?")
        generator.session.errors()
        generator.play(Sine(40, 2))
        assert lab.wires.signal is not None
    assert lab.wires.signal is None


def test_a_refused_connection_says_so():
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        # Windows reports a refusal in the set of `select` that pyvisa-py leaves empty.
        cause = "no answer" if sys.platform == "win32" else "refused"
        with pytest.raises(RigError, match=rf"cannot be reached: .*{cause}.*Check its power"):
            open_scope(f"127.0.0.1:{holder.getsockname()[1]}")


def test_a_silent_listener_runs_into_the_deadline():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        pytest.raises(RigError, match=r"no answer in 0\.1 s"),
    ):
        open_scope(f"127.0.0.1:{server.getsockname()[1]}", timeout_s=0.1)


def test_a_late_reply_is_never_taken_for_the_next(bench, impatient):
    generator, served = bench
    given_up = threading.Event()
    served.on(rb"OPC", lambda reply: given_up.wait(30) and reply, times=1)
    with impatient(generator), pytest.raises(RigError, match=r"33522B .* failed at \*OPC\?"):
        generator.session.query("*OPC?")
    given_up.set()
    assert generator.session.number(":FREQ?") == 1000
    assert served.heard.count(b"*IDN?") == 2


def test_a_hang_up_is_told_from_silence_and_closing_still_turns_off(bench, lab):
    generator, served = bench
    generator.play(Sine(40, 2))
    served.on(rb"OPC", lambda _: None)
    with pytest.raises(RigError, match="closed the connection"):
        generator.session.query("*OPC?")
    generator.close()
    assert lab.wires.signal is None


def test_closing_turns_off_after_the_connection_died_unnoticed(bench, lab):
    generator, served = bench
    generator.play(Sine(40, 2))
    served.client.shutdown(socket.SHUT_RDWR)
    generator.close()
    assert lab.wires.signal is None
    with pytest.raises(RigError, match="is closed"):
        generator.play(Sine(40, 2))


def test_closing_a_lost_instrument_does_not_raise(bench, lab):
    generator, served = bench
    served.on(rb"", lambda _: None)
    generator.close()
    assert not generator.session.connected


def test_ctrl_c_between_query_and_reply_leaves_nothing_stale(lab):
    def interrupt(line):
        if line.endswith("< 1"):
            raise KeyboardInterrupt

    served = lab.generator("sdg")
    with open_generator(served.address, trace=interrupt) as generator:
        generator.play(Sine(40, 2))
        served.on(rb"OPC", lambda reply: reply + b"stale\n")
        with pytest.raises(KeyboardInterrupt):
            generator.session.query("*OPC?")
        generator.off()
    assert (lab.wires.signal, served.connections) == (None, 2)


def test_another_instrument_at_the_address_is_not_driven(bench):
    generator, served = bench
    generator.session.disconnect()
    served.on(rb"IDN", lambda reply: reply.replace(b"SIMULATED", b"OTHER"))
    with pytest.raises(RigError, match=r"identified itself as .*OTHER"):
        generator.off()
    assert b"OUTP" not in served.heard


def test_a_peer_that_stops_reading_cannot_block_a_write(bench, impatient, monkeypatch):
    generator, served = bench
    monkeypatch.setattr("wbsn.hil.instruments.session._SLOWEST_BYTES_PER_S", 1e12)
    with served.lock, impatient(generator), pytest.raises(RigError, match="no answer"):
        generator.session.write("DATA ", b"\n" * 64 + b" " * (1 << 25))
    served.on(rb"", lambda _: None)


def test_an_endless_reply_is_cut_off(bench):
    generator, served = bench
    served.on(rb"OPC", lambda _: b"1" * (1 << 21))
    with pytest.raises(RigError, match="no end"):
        generator.session.query("*OPC?")


def test_a_block_is_read_by_its_length(bench):
    generator, served = bench
    served.on(rb"ONE", lambda _: b"#6250000" + b"\n" * 250_001)
    served.on(rb"BARE", lambda _: b"#13abc")
    assert generator.session.block("ONE?") == b"\n" * 250_000
    assert generator.session.block("BARE?", trailer=b"") == b"abc"
    assert (generator.session.query("*OPC?"), served.connections) == ("1", 1)


@pytest.mark.parametrize("reply", [b"+0\n", b"#0ab\n", b"#2x1a\n", b"#12abc\n", b"#9999999999"])
def test_a_malformed_block_is_an_error(bench, reply):
    generator, served = bench
    served.on(rb"ONE", lambda _: reply)
    with pytest.raises(RigError, match="not a valid reply"):
        generator.session.block("ONE?")


@pytest.mark.parametrize("reply", [b"nan", b"1_0", b"", b"\x1b[2J\xff", b"1,2"])
def test_what_is_no_number_is_an_error_in_plain_text(bench, reply):
    generator, served = bench
    served.on(rb"FREQ", lambda _: reply + b"\n")
    with pytest.raises(RigError, match="not a valid reply") as caught:
        generator.session.number("FREQ?")
    assert str(caught.value).isprintable()


def test_a_refused_command_is_named_with_the_instruments_reason(bench):
    with pytest.raises(RigError, match='refused VOLT 99: -222,"Data out of range"'):
        bench[0].session.command("FREQ 40", "VOLT 99", "OUTP ON")
    assert b"OUTP ON" not in bench[1].heard


def test_a_query_is_not_held_back_by_nagle(bench):
    raw = bench[0].session._connection._socket
    assert raw.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


@pytest.mark.parametrize(("delay_s", "pauses"), [(0, []), (0.25, [0.25, 0.25])])
def test_only_a_delay_that_is_asked_for_is_slept(lab, monkeypatch, delay_s, pauses):
    slept = []
    monkeypatch.setattr("wbsn.hil.instruments.session.time", SimpleNamespace(sleep=slept.append))
    monkeypatch.setattr("wbsn.hil.instruments.session.monotonic", lambda: 0.0)
    with open_supply(lab.supply().address, delay_s=delay_s) as supply:
        supply.volts(1)
    assert slept == pauses


def test_the_trace_has_both_sides_in_short_plain_lines(lab):
    lines, served = [], lab.generator("33500b")
    generator = lab.keep(open_generator(served.address, trace=lines.append))
    generator.session.upload("DATA:ARB:DAC X,", b"\n\x1b" * 5000)
    assert all(line.isascii() and line.isprintable() and len(line) < 200 for line in lines)
    assert re.fullmatch(r"\d\d:\d\d:\d\d\.\d{3} TCPIP0::\S+ > \*IDN\?", lines[0])
    assert "< Agilent Technologies,33522B" in lines[1]
    assert "> DATA:ARB:DAC X,#510000[10000 bytes: 0a 1b" in lines[-3]


def test_a_closed_trace_file_does_not_keep_the_output_on(lab, tmp_path):
    with (tmp_path / "trace").open("w") as file:
        generator = open_generator(lab.generator("33500b").address, trace=file.write)
        generator.play(Sine(40, 2))
    generator.close()
    assert lab.wires.signal is None


@pytest.mark.parametrize(
    ("identity", "role", "driver"),
    [
        ("Agilent Technologies,33510B,MY5,3.05-1.19-2.00-52-00", "Generator", "Trueform"),
        ("Keysight Technologies,33622A,MY5,A.02.02", "Generator", "Trueform"),
        ("Rigol Technologies,DG1022Z,DG1Z,03.01.12  ", "Generator", "Dg1000z"),
        ("Siglent Technologies,SDG2042X,SDG2X,2.01.01", "Generator", "Sdg"),
        ("KEYSIGHT TECHNOLOGIES,DSOX1204G,CN5,02.12", "Generator", "WaveGen"),
        ("AGILENT TECHNOLOGIES,MSO-X 2024A,MY5,02.65.2021102830", "Scope", "InfiniiVision"),
        ("RIGOL TECHNOLOGIES,DS1104Z Plus,DS1Z,00.04.02.SP4", "Scope", "Ds1000z"),
        ("Keysight Technologies,34465A,MY5,A.02.17", "Meter", "Truevolt"),
        ("RIGOL TECHNOLOGIES,DP832A,DP8,00.01.14", "Supply", "Dp832"),
    ],
)
def test_the_identity_picks_the_driver(identity, role, driver):
    session = SimpleNamespace(identity=identity)
    assert registry._driver_for(getattr(instruments, role), session).__name__ == driver


def test_the_wrong_kind_and_an_unknown_model_are_named_and_let_go(lab):
    served = lab.supply()
    with pytest.raises(RigError, match=r"DP832 at .* is a supply, not a meter"):
        open_meter(served.address)
    served.on(rb"IDN", lambda _: b"Acme,PS1\x07,1,1\n", times=1)
    with pytest.raises(RigError, match=r"no supply driver supports 'Acme,PS1\\x07,1,1'"):
        open_supply(served.address)
    assert served.heard == b"*IDN?\n" * 2
