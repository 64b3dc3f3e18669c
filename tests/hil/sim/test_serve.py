"""`wbsn sim`, as a process."""

import contextlib
import signal
import subprocess
import sys

import pytest

from wbsn import protocol as p
from wbsn.host.links import make_link


@pytest.fixture
def sim(stack):
    """Start the command, and wait for its first line."""

    def start(*arguments):
        command = [sys.executable, "-m", "wbsn", "sim", *map(str, arguments)]
        process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        stack.callback(process.kill)
        assert "Ctrl-C" in process.stderr.readline()
        return process

    return start


@pytest.mark.slow
@pytest.mark.parametrize(("link", "stop"), [("tcp", signal.SIGTERM), ("serial", signal.SIGINT)])
def test_it_serves_one_run_after_another_and_ends_cleanly(sim, clients, tmp_path, link, stop):
    file = tmp_path / "bench.toml"
    process = sim("--bench-out", file, "--unit-link", link, "--unit-seed", 7, "--fault", "open:3")
    for _ in range(2):
        with contextlib.ExitStack() as stack:
            bench = clients[0](file.read_text(), stack)
            assert bench.file["unit"]["link"].startswith(link)
            assert bench.unit.ask(p.Identify).serial == "SIM-0007"
            bench.sine(40, 2)
            bench.relays(range(32))
            assert bench.unit.capture(500).std(axis=0).argmin() == 2
    process.send_signal(stop)
    assert (process.wait(60), process.stderr.read()) == (0, "")
    assert list(tmp_path.iterdir()) == []


def test_ideal_overrides_the_default_bench(cli, monkeypatch):
    served = []
    monkeypatch.setattr("wbsn.hil.sim.serve.serve_bench", lambda _, **given: served.append(given))
    assert cli("sim")[0] == cli("sim", "--ideal")[0] == 0
    assert [given.get("ordinary") for given in served] == [None, False]


def test_with_connect_a_unit_retries_until_it_is_connected(sim, clients):
    with contextlib.closing(make_link("tcp://127.0.0.1:0")) as link:
        process = sim("--connect", link.url, "--speed", 100)
        for _ in range(2):
            link.connect(60)
            assert clients[1](link).capture(100).shape == (100, 32)
    process.terminate()
    assert process.wait(60) == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--units", 3], "--units needs --connect"),
        (
            ["--connect", "tcp://127.0.0.1:9", "--scope", "ds1000z"],
            "--scope applies only to the bench",
        ),
        (["--connect", "tcp://127.0.0.1:9", "--ideal"], "--ideal applies only to the bench"),
        (["--connect", "5000"], "tcp://127.0.0.1:5000"),
        (["--fault", "noise"], "noise:7=4.5"),
        (["--fixture", "manual"], "numato, lcus or none"),
        (["--bench-out", "no/such/folder/bench.toml"], "cannot write"),
    ],
)
def test_bad_usage_is_one_line(cli, arguments, words):
    status, out, err = cli("sim", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_it_never_overwrites_a_real_bench_file(cli, tmp_path):
    file = tmp_path / "bench.toml"
    file.write_text('name = "line 1"\n')
    assert cli("sim", "--bench-out", file)[0] == 2
    assert file.read_text() == 'name = "line 1"\n'
