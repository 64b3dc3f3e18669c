import json
import re
import signal
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.hil.conform.broken_builds import OTHERS
from tests.host.mock_units import once, revision_1_sensor
from wbsn.errors import InputError
from wbsn.hil.config.bench import Bench
from wbsn.hil.conform import conform
from wbsn.hil.conform.checks import CHECKS
from wbsn.hil.conform.checks.front_end import coding_problem
from wbsn.hil.conform.checks.timing import TOLERANCE, ClockReading, relative_error
from wbsn.hil.conform.raw_client import RawClient
from wbsn.hil.conform.rules import Violation
from wbsn.hil.conform.runner import RULES
from wbsn.hil.sim import SimulatedBench
from wbsn.host.links import open_link
from wbsn.protocol import Data, GetStatus, Scanner, StreamState, UnitKind, decode, encode
from wbsn.protocol.codes import REVISION

DOCS = Path(__file__).parents[3] / "docs"


def verdicts(report, verdict):
    return {result.rule for result in report.rules if result.verdict == verdict}


def rules_in(page):
    tables = re.findall(r"^\| Rule \|.*?\n\n", (DOCS / page).read_text("utf-8"), re.M | re.S)
    return re.findall(r"^\| `([a-z-]+)` \|", "".join(tables), re.M)


@pytest.mark.parametrize("page", ["protocol.md", "conformance.md"])
def test_the_rules_are_those_of_the_pages(page):
    assert sorted(rules_in(page)) == sorted(RULES)


@pytest.mark.parametrize("kind", UnitKind)
def test_a_check_comes_after_those_that_it_builds_on(kind):
    done = set()
    for check in (check for check in CHECKS if kind in check.kinds):
        assert set(check.after) <= done and check.rule not in done
        done.add(check.rule)


@pytest.mark.slow
def test_the_simulated_bench_passes_every_rule(cli):
    status, out, _ = cli("conform", "--sim", "--json")
    report = json.loads(out)
    assert [each for each in report["rules"] if each["verdict"] == "fail"] == []
    assert (status, report["verdict"], report["simulated"]) == (0, "pass", True)
    assert [unit["role"] for unit in report["units"]] == ["sensor", "tx", "rx1", "rx2", "rx3"]
    passed = {each["rule"] for each in report["rules"] if each["verdict"] == "pass"}
    assert passed == set(RULES)


def test_sync_units_are_checked_though_the_sensor_unit_has_no_outage(cli):
    status, out, _ = cli("conform", "--sim", "--rule", "sync-counts", "--json")
    counted = [each for each in json.loads(out)["rules"] if each["rule"] == "sync-counts"]
    assert (status, [each["verdict"] for each in counted]) == (0, ["pass"] * 4)


@pytest.fixture(scope="module")
def reports(boards):
    """Of three boards at once, since each spends its time waiting."""

    def check(change, kind="sensor", **options):
        with boards.running(*change, kind=kind) as url:
            return conform(url, **options)

    least = (
        "board.c",
        *("CHANNELS 32", "CHANNELS 3", "RING_SAMPLES 1024u", "RING_SAMPLES 512u"),
        *(
            "capabilities |= CAPABILITIES",
            "capabilities = 0",
            "REVISION_2 true",
            "REVISION_2 false",
        ),
    )
    crash = "wbsn_link.c", "link->bad_frames++;", "__builtin_exit(1);"
    with ThreadPoolExecutor(3) as pool:
        return {
            "least": pool.submit(check, least),
            "sync": pool.submit(check, (), "sync", fresh=True),
            "crash": pool.submit(check, crash, rules=["bad-frames"], timeout_s=4),
        }


@pytest.mark.slow
def test_a_unit_with_the_least_that_the_protocol_allows_passes(reports):
    report = reports["least"].result()
    assert (report.verdict, report.failures, report.simulated) == ("pass", [], False)
    assert verdicts(report, "skipped") == {
        *("defaults", "registers", "fast-settle", "impedance-test", "resend", "resend-refusals"),
        *("frame-deadline", "diagnostics", "missed-scans", "chip-faults", "log", "reboot"),
    }
    partial = {result.rule for result in report.rules if result.partial}
    assert {"settings-applied", "channel-order"} <= partial


def test_a_sync_unit_that_keeps_few_times_passes(reports):
    report = reports["sync"].result()
    assert (report.verdict, verdicts(report, "skipped")) == ("pass", set())


def test_a_failure_names_the_rule_and_shows_the_bytes(boards, cli):
    edit = "wbsn_sensor.c", "bands[wanted->band][address]", "bands[WBSN_BAND_EMG][address]"
    with boards.running(*edit) as url:
        status, text, _ = cli("conform", url, "--rule", "settings-applied")
        report = json.loads(cli("conform", url, "--rule", "settings-applied", "--json")[1])
    [failure] = [each for each in report["rules"] if each["verdict"] == "fail"]
    [frame] = Scanner().feed(bytes.fromhex(failure["evidence"][-1]["hex"]))
    reply = decode(frame.type, frame.payload)
    assert (status, reply.address, reply.value) == (1, 12, 0x05)
    assert "FAIL sensor settings-applied" in text
    assert "register 12 is 0x05, expected 0x10" in text
    assert re.search(r"a5 5a 01 94 04 00 .. .. .. .. 0c 05", text)


def test_a_frame_that_stops_halfway_is_shown_and_not_taken_for_silence():
    chunks = [encode(Data.from_arrays(0, np.zeros((32, 32))))[:1460]]

    def read(timeout_s):
        return chunks.pop() if chunks else time.sleep(timeout_s) or b""

    client = RawClient(SimpleNamespace(url="tcp://", baud=None, read=read), 0.02)
    client.stream = "running"
    while chunks:
        client.pause(0.001)
    with pytest.raises(Violation, match=r"1460 bytes .* cut short") as raised:
        client.wait(lambda: 32, "the next samples")
    assert raised.value.rule == "frame-format"


@pytest.mark.parametrize(("status", "exit_status"), [("under-test", 1), ("rig", 3)])
def test_a_sync_unit_of_the_rig_cannot_fail_the_device(boards, status, exit_status):
    with boards.running(*OTHERS["a sync unit with a counter"][1:4], kind="sync") as url:
        bench = Bench.parse(f'[sync.tx]\nlink = "{url}"\nstatus = "{status}"')
        report = conform(bench, rules=["message-format"])
    assert (report.exit_status, report.failures[0].rule) == (exit_status, "message-format")


def test_a_later_revision_does_not_turn_a_check_off_unseen(boards):
    with boards.running("wbsn_link.c", "= WBSN_REVISION", "= WBSN_REVISION + 1") as url:
        result = conform(url, rules=["message-format"]).rules[-1]
    assert (result.rule, result.partial) == ("message-format", True)
    assert f"has revision {REVISION + 1}" in result.detail


def test_ctrl_c_while_the_link_is_down_still_stops_the_stream(boards, monkeypatch):
    def interrupt(client, outage_s):
        raise KeyboardInterrupt

    monkeypatch.setattr(RawClient, "_wait_for_outage", interrupt)
    with boards.running() as url:
        with pytest.raises(KeyboardInterrupt):
            conform(url, rules=["overrun"])
        with open_link(url) as link:
            (client := RawClient(link, 30)).identify()
            assert client.ask(GetStatus()).state != StreamState.RUNNING


def test_a_dead_chip_is_one_failure(boards):
    with boards.running("wbsn_sensor.c", "return taken;", "return false;") as url:
        report = conform(url)
    assert [(each.rule, "HARDWARE" in each.detail) for each in report.failures] == [
        ("settings-applied", True)
    ]


def test_a_unit_that_vanishes_leaves_no_verdict_and_names_the_check(reports):
    report = reports["crash"].result()
    assert (report.exit_status, verdicts(report, "pass")) == (3, {"one-reply"})
    assert "while checking damaged-commands" in report.error


CRASH = "if (wanted.dsp_cutoff == 15) { void restart(int); restart(4); } if (is_running(self))"
CRASH_IN_READ_BACK = "wbsn_sensor.c", "if (is_running(self))", CRASH


def test_a_reset_fails_its_check_with_the_reason_and_the_next_checks_run(boards, cli):
    with boards.running(*CRASH_IN_READ_BACK) as url:
        status, out, _ = cli("conform", url, "--rule", "read-back", "--rule", "stop", "--all")
    assert (status, out.count("FAIL sensor")) == (1, 1)
    assert (
        "FAIL sensor read-back" in out
        and "restarted during this check (reset reason: watchdog" in out
    )
    assert re.search(r"^pass .*\bstop\b", out, re.S | re.M) and "debug: tick" in out


@pytest.mark.parametrize("link", ["tcp", "serial"])
@pytest.mark.parametrize("boot_id", [2, 1], ids=["new boot_id", "same boot_id"])
def test_a_reset_of_a_revision_1_unit_fails_only_its_check(link, boot_id):
    def crash(_):
        mock.reboot(boot_id)

    with revision_1_sensor(link) as mock:
        mock.incoming = once(lambda command: getattr(command, "dsp_cutoff", 0) == 15, crash)
        mock.take(100)
        report = conform(mock.link, rules=["read-back", "continuity"])
    assert [(each.rule, each.detail) for each in report.failures] == [
        ("read-back", "the unit restarted during this check (it gives no reset reason)")
    ]
    assert report.exit_status == 1 and "continuity" in verdicts(report, "pass")


def with_reset_command(url, pid):
    command = json.dumps([sys.executable, "-c", f"import os; os.kill({pid}, {signal.SIGUSR1:d})"])
    return Bench.parse(f'[unit]\nlink = "{url}"\ntimeout_s = 3\nreset = {command}')


@pytest.mark.slow
def test_the_reset_command_gives_a_fresh_unit_and_recovers_a_hung_one(boards):
    hang = "if (wanted.dsp_cutoff == 15) { int pause(void); pause(); } if (is_running(self))"
    with boards.running(*CRASH_IN_READ_BACK[:2], hang) as url:
        bench = with_reset_command(url, boards.latest_pid)
        report = conform(bench, rules=["defaults", "boot-id", "read-back", "continuity"])
    assert [each.rule for each in report.failures] == ["read-back"]
    assert "until the bench's reset command" in report.failures[0].detail
    whole = {each.rule for each in report.rules if each.verdict == "pass" and not each.partial}
    assert whole >= {"defaults", "boot-id", "continuity"}


def test_a_reset_command_that_resets_nothing_is_the_rigs_error(boards):
    with boards.running() as url:
        command = json.dumps([sys.executable, "-c", ""])
        report = conform(Bench.parse(f'[unit]\nlink = "{url}"\ntimeout_s = 2\nreset = {command}'))
    assert report.exit_status == 3 and "no reset followed" in report.error


def test_lost_frames_are_not_fetched_again_behind_the_scenes(cli):
    status, out, _ = cli("conform", "--sim", "--fault", "loss=30", "--rule", "continuity")
    assert status == 1
    assert "FAIL sensor continuity" in out and "SIMULATED" in out


def test_a_serial_unit_and_what_ctrl_c_leaves(cli, tmp_path):
    def interrupt(text):
        if text.endswith("reconnect"):
            raise KeyboardInterrupt

    with SimulatedBench(unit_link="serial") as bench:
        url = bench.addresses["unit"]
        assert conform(url, rules=["reconnect"]).verdict == "pass"
        with pytest.raises(InputError, match="too slow"):
            conform(re.sub(r"baud=\d+", "baud=115200", url))
        (tmp_path / "bench.toml").write_text(f'[sync.tx]\nlink = "{url}"')
        assert cli("conform", "--bench", tmp_path / "bench.toml")[::2] == (
            2,
            "error: the bench file's tx is a sensor unit; check its link\n",
        )
        with pytest.raises(KeyboardInterrupt):  # just after a check that leaves a stream running
            conform(url, rules=["status", "reconnect"], progress=interrupt)
        with open_link(url) as link:  # the driver would stop the stream itself
            (client := RawClient(link, 30)).identify()
            assert client.ask(GetStatus()).state != StreamState.RUNNING


@contextmanager
def serving(data):
    """A port that says this and then only listens."""

    def serve():
        with server.accept()[0] as connection:
            connection.sendall(data)
            while connection.recv(4096):
                pass

    with socket.create_server(("127.0.0.1", 0)) as server:
        (thread := threading.Thread(target=serve, daemon=True)).start()
        yield f"socket://127.0.0.1:{server.getsockname()[1]}"
        thread.join(10)


@pytest.mark.parametrize("data", [b"", b"\xfe\x80garbled"])
def test_no_unit_is_no_verdict(cli, data):
    with serving(data) as url:
        status, out, _ = cli("conform", url, "--timeout", "0.2", "--json")
    report = json.loads(out)
    assert (status, report["verdict"], report["rules"]) == (3, "error", [])
    assert "baud rate" in report["error"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "give exactly one of"),
        (["tcp://:0", "--sim"], "give exactly one of"),
        (["tcp://:0", "--fault", "loss=1"], "goes with --sim"),
        (["COM3"], "is not a link"),
        (["tcp://:0", "--rule", "resent"], "did you mean resend?"),
        (["tcp://:0", "--timeout", "nan"], "timeout"),
        (["tcp://:0", "--timeout", "0"], "timeout"),
    ],
)
def test_bad_usage(cli, arguments, words):
    status, out, err = cli("conform", *arguments)
    assert (status, out) == (2, "")
    assert words in err


@pytest.mark.parametrize(("rule", "words"), [("sync-defaults", "--fresh"), ("stop", "other kind")])
def test_a_named_rule_that_cannot_be_checked_does_not_pass(boards, rule, words):
    with boards.running(kind="sync") as url, pytest.raises(InputError, match=words):
        conform(url, rules=[rule])


@pytest.mark.parametrize("error", [0, 0.001, -0.0234, 0.5])
@pytest.mark.parametrize("lag", ["batches", "stalls"])
def test_a_rate_is_found_through_lag(error, lag):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        times_s = np.sort(rng.uniform(0, 4, 300))
        lags_s = rng.uniform(0, 32 / 2048, 300) if lag == "batches" else rng.exponential(0.02, 300)
        tested_s = times_s * (1 + error) - lags_s
        readings = [ClockReading(*pair, 0, None) for pair in zip(times_s, tested_s, strict=True)]
        found, doubt, _ = relative_error(readings)
        assert abs(found - error) <= doubt < TOLERANCE


def test_the_coding_of_real_looking_inputs():
    rng, phase = np.random.default_rng(0), 2 * np.pi * 50 * np.arange(224)[:, None] / 2048
    noise = rng.normal(0, 10, (224, 32)) + rng.normal(0, 300, 32)
    quiet, hum = noise.astype(np.int16), (noise + 30000 * np.sin(phase)).astype(np.int16)
    floating = np.clip(noise + 1e6 * np.sin(phase), -32768, 32767).astype(np.int16)
    for healthy in (quiet, hum, floating, np.zeros_like(quiet), np.full_like(quiet, 32767)):
        assert coding_problem(healthy) is None
    assert "swapped" in coding_problem(quiet.byteswap())
    assert "offset binary" in coding_problem(quiet ^ np.int16(-32768))
