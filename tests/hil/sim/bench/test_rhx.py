"""The simulated RHX reproduces the real program's quirks. These tests use no driver."""

import contextlib
import socket
from urllib.parse import urlsplit

import numpy as np
import pytest

from wbsn import Bench, InputError
from wbsn.hil.instruments import Sine, open_generator
from wbsn.hil.sim import SimulatedBench

END = b"Return: Version 3.4.0"


def connect(sim):
    link = urlsplit(sim.addresses["unit"])
    return socket.create_connection((link.hostname, link.port), 60)


def ask(client, text):
    client.sendall(f"{text};get version".encode())
    received = b""
    while not received.endswith(END):
        received += client.recv(4096)
    return received.removesuffix(END).decode()


@pytest.fixture
def sim():
    with SimulatedBench(device="rhx", fixture="none", faults=["gain:2=96"], ordinary=False) as sim:
        yield sim


@pytest.fixture
def client(sim):
    with connect(sim) as client:
        yield client


@pytest.fixture
def stream(client):
    """The waveform port, with channel 2 enabled before channel 1."""
    ask(client, "set a-001.tcpdataoutputenabled true;set a-000.tcpdataoutputenabled true")
    assert ask(client, "get tcpwaveformdataoutputconnectionstatus").endswith("Disconnected")
    port = ask(client, "execute connecttcpwaveformdataoutput;get tcpwaveformdataoutputport")
    with (
        socket.create_connection(("127.0.0.1", int(port.split()[-1])), 60) as waveforms,
        waveforms.makefile("rb") as file,
    ):
        assert ask(client, "get tcpwaveformdataoutputconnectionstatus").endswith(" Connected")
        yield file


def one_write(stream):
    """Return the frames of the default 10 blocks."""
    frame = [("number", "<u4"), ("words", "<u2", 2)]
    blocks = np.frombuffer(stream.read(10 * 1028), [("magic", "<u4"), ("frames", frame, 128)])
    assert (blocks["magic"] == 0x2EF07A08).all()
    return blocks["frames"].ravel()


def play(sim, hz):
    generator = open_generator(Bench.parse(sim.bench_toml).generator.address)
    generator.play(Sine(hz, 2.0))
    return contextlib.closing(generator)


def test_replies_run_together_success_is_silent_and_errors_are_bare(client):
    assert ask(client, "GET dspEnabled;set dspenabled false;get nothing;get dspenabled") == (
        "Return: DSPEnabled TrueUnrecognized parameterReturn: DSPEnabled False"
    )
    assert not ask(client, "get type\nget runmode").startswith("Return")
    assert "read-only" in ask(client, "set sampleratehertz 2048")


def test_the_defaults_are_those_of_the_real_program(sim):
    names = "LowerBandwidth", "UpperBandwidth", "DSPCutoffFreq"
    actual_hz = [float(sim.rhx_settings[f"Actual{name}Hertz"]) for name in names]
    assert actual_hz == pytest.approx([0.0945, 7604, 1.246], rel=1e-3)


def test_the_default_band_aliases_and_channels_come_in_rhx_s_order(sim, client, stream):
    with play(sim, 1900):
        client.sendall(b"set runmode run")
        counts = one_write(stream)["words"][280:] - 32768.0
    peaks_uv = np.abs(np.fft.rfft(counts, axis=0)) * 2 * 0.195 / len(counts)
    assert peaks_uv[50] == pytest.approx([1000, 500], rel=0.03)  # at 100 Hz


def test_the_dsp_high_pass_is_on_by_default(sim, client, stream):
    with play(sim, 1.246):
        client.sendall(b"set runmode run")
        one_write(stream)
        writes = [(ask(client, "get runmode"), one_write(stream))[1] for _ in range(2)]
    assert np.ptp(np.concatenate(writes)["words"][:, 0]) * 0.195 == pytest.approx(1414, rel=0.05)


def test_a_run_refuses_settings_defers_its_batch_and_restarts_the_counter(client, stream):
    for _ in range(2):
        client.sendall(b"set runmode run;get playback")
        assert one_write(stream)["number"].tolist() == list(range(1280))
        refusal = ask(client, "set desiredupperbandwidthhertz 500")
        assert "cannot be set" in refusal and "Playback" not in refusal
        client.sendall(b"set runmode stop")
        assert client.recv(100) == b"Return: Playback False"


def test_the_command_port_serves_one_client_until_it_is_opened_again(sim):
    for _ in range(2):
        with connect(sim) as client:
            assert ask(client, "get runmode") == "Return: RunMode Stop"
            with pytest.raises(ConnectionRefusedError):
                connect(sim)
        with pytest.raises(ConnectionRefusedError):
            connect(sim)
        sim.operate_rhx()


def test_a_standalone_bench_opens_the_port_after_each_client(sim):
    sim.keep_serving()
    for _ in range(2):
        with connect(sim) as client:
            assert ask(client, "get runmode") == "Return: RunMode Stop"
        assert sim.now_s == pytest.approx(0.02)  # this waits until the simulator has seen it leave


def test_a_fault_of_the_sensor_unit_is_refused():
    with pytest.raises(InputError, match="needs the wbsn sensor unit"):
        SimulatedBench(device="rhx", faults=["battery=3"]).__enter__()
