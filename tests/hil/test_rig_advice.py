"""Every message of the other commands that names a flag, and what happens when it is followed.

tests/cli/test_advice.py has those of the file commands, and checks that none is missing.
"""

import contextlib
import io
import json
import re
import shlex
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from tests.benches import GAIN, NOISE, bench_of, bench_text, toml, write_plan
from tests.cext.device import emulator
from tests.cli.advice import follow
from tests.hil.conform.nested import nested_pytest
from tests.lsl_sandbox import isolated
from wbsn.cext.sdk import copy_sdk
from wbsn.hil.conform.report import Conformance, Evidence, RuleResult
from wbsn.hil.dut import Profile
from wbsn.hil.runs import run_plan
from wbsn.hil.sim import ADS1299, SimulatedBench, SimulatedNetwork
from wbsn.hil.sim.transport.ports import reserve_port
from wbsn.protocol.generate.__main__ import main as generate

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[2]
UNUSED = "scope", "sync", "supply"
NOISE_LIMIT = {"name": "noise_rms", "high": 9}
ANY_PORT = "--http 127.0.0.1:0"
RECORD = "record --out a.wbsn --listen {host} --overwrite"
BRIEFLY = f"{RECORD} --units 1 --seconds 0.05"
# A part of each message, a command that prints it, and the command that follows its advice.
ADVICE = [
    ("give either --bench FILE or --sim", "run noise.toml", "... --sim"),
    ("give either --bench FILE or --sim", "run noise.toml", "... --bench bench.toml"),
    ("for `wbsn run`, --unit URL", "run noise.toml", "... --unit {unit}"),
    (
        "--unit-seed and --fault go with",
        "run noise.toml --bench bench.toml --seed 1",
        "run noise.toml --sim --seed 1",
    ),
    (
        "--device goes with --sim",
        "check --bench bench.toml --device rhx",
        "check --bench bench.toml",
    ),
    (
        "--device goes with --sim",
        "check --bench bench.toml --device rhx",
        "check --sim --device rhx",
    ),
    (
        "flash a board with --firmware",
        "run noise.toml --bench flash.toml --firmware-command image.hex",
        "run noise.toml --bench flash.toml --firmware image.hex",
    ),
    (
        "`wbsn run --serial SN`",
        "run noise.toml --bench by_serial.toml --firmware image.hex",
        "... --serial SIM-0000",
    ),
    ("--junit needs a file", "run noise.toml --sim --junit .", "... --junit j.xml"),
    (
        "not a plan; it goes after --bench",
        "run bench.toml --sim",
        "run noise.toml --bench bench.toml",
    ),
    (
        "not a plan; it goes after --profile",
        "run profile.toml --sim",
        "run noise.toml --sim --profile profile.toml",
    ),
    (
        "not a bench file; it goes after --profile",
        "run noise.toml --bench profile.toml",
        "run noise.toml --bench bench.toml --profile profile.toml",
    ),
    (
        "Name its own profile with --profile",
        "run noise.toml --unit {unit} --profile ads1299",
        "... --profile rhd2132",
    ),
    ("and give --inputs-shorted", "run shorted.toml --unit {unit}", "... --inputs-shorted"),
    (
        "Short the inputs and give --inputs-shorted",
        "run shorted.toml --unit {unit}",
        "... --inputs-shorted",
    ),
    ("only to `wbsn sim --connect`", "sim --fault dropout:1=1.5", "... --connect {host}"),
    (
        "not apply to `wbsn sim --connect`",
        "sim --fault open:3 --connect {host}",
        "sim --fault open:3",
    ),
    ("needs --connect tcp://", "sim --units 1", "... --connect {host}"),
    ("used with --firmware-command", "sim --serial A1 --firmware-command a", "sim --serial A1"),
    ("cannot be used with --connect", "sim --ideal --connect {host}", "sim --ideal"),
    (
        "--reading is for a sound card",
        "calibrate --bench bench.toml --reading 1",
        "calibrate --bench bench.toml",
    ),
    (
        "add [meter] to the bench, or give --meter",
        "calibrate --bench no_meter.toml",
        "... --meter {meter}",
    ),
    ("give exactly one of a unit's URL", "conform --rule busy", "... {unit}"),
    ("give exactly one of a unit's URL", "conform --rule busy", "... --bench bench.toml"),
    (
        "--fault goes with --sim",
        "conform {unit} --fault open:3",
        "conform --rule busy --sim --fault open:3",
    ),
    ("give --force to replace them", "sdk edited", "... --force"),
    ("or --example DIR alone", "validate", "... --example study"),
    ("give either --listen URL or --sim", f"view {ANY_PORT}", "... --listen {host}"),
    (
        "--units, --seed and --fault go with --sim",
        f"view {ANY_PORT} --listen {{host}} --units 1",
        f"view {ANY_PORT} --sim --units 1",
    ),
    (
        "--impedance-limit must be",
        f"view {ANY_PORT} --listen {{host}} --impedance-limit 0",
        "... --impedance-limit 20",
    ),
    ("write --http like 127.0.0.1:8000", "view --listen {host} --http nowhere", f"... {ANY_PORT}"),
    ("--http ", "view --listen {host} --http {busy}", f"... {ANY_PORT}"),
    (
        "not a station file; it goes after --bench",
        f"station {ANY_PORT} --config bench.toml",
        f"station {ANY_PORT} --bench bench.toml",
    ),
    ("or --config with a station file", f"station {ANY_PORT}", "... --config station.toml"),
    (
        "not a bench file; it goes after --config",
        f"station {ANY_PORT} --bench station.toml",
        f"station {ANY_PORT} --config station.toml",
    ),
    ("--since and --until select what", "index line --since today", "... --csv today.csv"),
    (
        "--serial-pattern is not a valid",
        f"station {ANY_PORT} --bench bench.toml --serial-pattern (",
        "... --serial-pattern W.+",
    ),
    ("--out needs an .html file", "compare old old --out page.txt", "... --out page.html"),
    (
        "choose another path with --out",
        "compare old old --out image.hex/a.html",
        "... --out a.html",
    ),
    ("give --allow-missing", "compare old new", "... --allow-missing"),
    ("--rebuild with --db needs the folder", "index --db sqlite:///b.sqlite --rebuild", "... line"),
    (
        "`wbsn index RUNS --db URL` makes one",
        "stats --db sqlite:///c.sqlite",
        "index line --db sqlite:///c.sqlite",
    ),
    ("; run `wbsn index RUNS --rebuild`", "stats corrupt", "index corrupt --rebuild"),
    ("--db sqlite:///FILE keeps the index", "index blocked", "... --db sqlite:///d.sqlite"),
    ("(see --simulated", "stats line --plan plan", "... --simulated"),
    ("--plan)", "stats line --simulated --plan other", "... --plan plan"),
]
RECORDING_ADVICE = [
    ("give --units, from 1 to", f"{RECORD} --seconds 0.05 --units 0", f"{RECORD} --seconds 0.05"),
    (
        "write --labels like SERIAL=",
        f"{BRIEFLY} --labels Fp1",
        f"{BRIEFLY} --labels SIM-01=Fp1,Fp2,Cz",
    ),
    ("--band or --labels names", f"{BRIEFLY} --band other=eeg", f"{BRIEFLY} --band SIM-01=eeg"),
    ("--band is given twice", f"{BRIEFLY} --band eeg --band emg", f"{BRIEFLY} --band emg"),
    *[
        (f"{flag} must be a positive number", f"{BRIEFLY} {flag} 0", f"... {flag} {value}")
        for flag, value in [
            ("--seconds", 0.05),
            ("--wait", 60),
            ("--timeout", 9),
            ("--sync-period", 1),
        ]
    ],
]
PYTEST_ADVICE = [
    ("needs --wbsn-bench FILE or --wbsn-sim", "", "--wbsn-sim"),
    (
        "give either --wbsn-bench FILE or",
        "--wbsn-sim --wbsn-bench bench.toml",
        "--wbsn-bench bench.toml",
    ),
    ("goes with --wbsn-sim", "--wbsn-seed 1", "... --wbsn-sim"),
    ("--wbsn-firmware goes with", "--wbsn-firmware image.hex", "... --wbsn-bench flash.toml"),
    (
        "give --wbsn-limits a plan",
        "--wbsn-sim --wbsn-limits no_limit.toml",
        "... --wbsn-limits noise.toml",
    ),
]
FOLLOWED = [says for says, _, _ in ADVICE + RECORDING_ADVICE + PYTEST_ADVICE]


def follows(*messages):
    """Mark a test that follows the advice of these messages in more steps than a table can hold."""
    FOLLOWED.extend(messages)
    return lambda test: test


def _write_plan(path, *steps, limits=(NOISE_LIMIT,)):
    write_plan(path.parent, *steps, limits=list(limits)).rename(path)


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """A simulated bench, and a folder with its bench files, short plans and a few runs."""
    folder = tmp_path_factory.mktemp("advice")
    (folder / "image.hex").write_text("firmware")
    (folder / "station.toml").write_text('bench = "bench.toml"')
    (folder / "profile.toml").write_text(Profile.default().text, "utf-8")
    _write_plan(folder / "noise.toml", NOISE)
    _write_plan(folder / "no_limit.toml", NOISE, limits=[])
    shorted = {"step": "shorted_noise", "seconds": 0.5, "required": False}
    _write_plan(folder / "shorted.toml", shorted, {"step": "coverage"})
    with SimulatedBench() as simulated:
        flash = [sys.executable, "-S", "-c", "pass", "{image}"]
        for name, text in {
            "bench.toml": bench_text(simulated, UNUSED),
            "no_meter.toml": bench_text(simulated, [*UNUSED, "meter"]),
            "flash.toml": bench_text(simulated, UNUSED, unit={"flash": flash}),
            "by_serial.toml": bench_text(simulated, UNUSED, unit={"flash": [*flash, "{serial}"]}),
        }.items():
            (folder / name).write_text(text, "utf-8")
        for name, steps in {"old": (NOISE, GAIN), "new": (NOISE,)}.items():
            plan = write_plan(folder, *steps, limits=[NOISE_LIMIT])
            run = run_plan(plan, bench_of(simulated, UNUSED), out=folder / "line")
            shutil.copytree(run.folder, folder / name)
        for name in ("corrupt", "blocked"):
            shutil.copytree(folder / "new", folder / name / "run")
        (folder / "corrupt/index.sqlite").write_text("not a database" * 99)
        (folder / "blocked/index.sqlite").mkdir()
        copy_sdk(folder / "edited")
        next((folder / "edited").rglob("*.c")).write_text("edited")
        yield folder, simulated


@pytest.fixture
def places(prepared, monkeypatch, stack):
    """Enter the prepared folder, and return the addresses that the commands name."""

    @contextlib.contextmanager
    def stopped_at_once(**_):
        (signalled := threading.Event()).set()
        yield signalled

    # A command that serves until Ctrl-C starts as usual, and then ends.
    for module in ("sim.serve", "web.live_view.app", "web.station.app"):
        monkeypatch.setattr(f"wbsn.hil.{module}.handle_shutdown", stopped_at_once)
    monkeypatch.delenv("WBSN_DB", raising=False)
    monkeypatch.chdir(prepared[0])
    busy = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    return {
        **prepared[1].addresses,
        "host": f"tcp://127.0.0.1:{reserve_port(stack, for_host=True)}",
        "busy": f"127.0.0.1:{busy.getsockname()[1]}",
    }


@pytest.mark.parametrize(("says", "command", "followed"), ADVICE, ids=lambda text: text[:24])
def test_following_the_advice_works(cli, places, says, command, followed):
    follow(cli, says, command.format(**places), followed.format(**places))


@pytest.mark.parametrize(
    ("says", "command", "followed"), RECORDING_ADVICE, ids=lambda text: text[:24]
)
def test_following_the_recorders_advice_works(cli, places, says, command, followed):
    def with_a_unit(*arguments):
        with SimulatedNetwork(places["host"]):
            return cli(*arguments)

    follow(with_a_unit, says, command.format(**places), followed.format(**places))


@pytest.mark.usefixtures("places")
@pytest.mark.parametrize(("says", "options", "followed"), PYTEST_ADVICE, ids=lambda text: text[:24])
def test_following_the_pytest_plugins_advice_works(says, options, followed):
    Path("test_noise.py").write_text("def test(wbsn_step):\n    wbsn_step('noise', seconds=0.5)\n")
    printed = follow(
        lambda *given: nested_pytest(Path.cwd(), "-rs", *given), says, options, followed
    )
    assert "1 passed" in printed


@follows("wbsn check --bench", "wbsn station --config", "then use --profile", " --sim")
@pytest.mark.usefixtures("places")
@pytest.mark.parametrize("name", ["generator-only", "station", "rhd2132", "quick"])
def test_the_next_step_after_writing_an_example_works(cli, name):
    path, out = Path(f"my-{name}.toml"), cli("example", name, f"my-{name}.toml")[1]
    step = shlex.split(re.search("then (?:run: wbsn|use) (.*)", out)[1])
    if name == "generator-only":  # The user is told to enter their own addresses.
        shutil.copy("bench.toml", path)
    elif name == "quick":  # The user is told to edit its steps, and this makes them short.
        shutil.copy("noise.toml", path)
    more = ANY_PORT.split() if name == "station" else []
    before = ["check", "--sim"] if name == "rhd2132" else []
    status, *printed = cli(*before, *step, *more)
    assert status == 0, printed


@follows("borrow a meter for wbsn calibrate --meter")
def test_a_borrowed_meter_ends_the_warning_about_levels(cli, places):
    shutil.copy("no_meter.toml", "borrowed.toml")
    calibrate = f"calibrate --bench borrowed.toml --meter {places['meter']}"
    follow(cli, "borrow a meter", "check --bench borrowed.toml", calibrate)
    assert "borrow" not in cli("check", "--bench", "borrowed.toml")[1]


@follows("the log from --trace")
def test_the_trace_logs_commands_and_replies(cli, places):
    cli("run", "noise.toml", "--bench", "bench.toml", "--trace", "trace.txt")
    assert re.search(r"(?s)> \*IDN\?.*< Agilent", Path("trace.txt").read_text("utf-8"))


@follows("give it as --reading VOLTS")
def test_a_reading_can_be_given_as_an_option(cli, tmp_path, monkeypatch, lacking):
    from tests.cheap_bench import CARD, AnalogOutput, recorded_card  # This needs Linux.

    with recorded_card(tmp_path, monkeypatch, lacking) as recorder:
        volts = AnalogOutput(recorder, monkeypatch).reading_vrms()
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "stdin", io.StringIO())
        cli("example", "cheap")
        path = Path("cheap.toml")
        path.write_text(path.read_text().replace("audio://USB Audio", CARD))
        follow(cli, "as --reading VOLTS", "calibrate --bench cheap.toml", f"... --reading {volts}")


@follows("needs a profile. Give --profile")
@pytest.mark.usefixtures("places", "demo_driver")
def test_a_profile_written_from_the_example_opens_an_unknown_device(cli):
    _write_plan(Path("internal.toml"), NOISE | {"internal_short": True})
    assert cli("example", "ads1299", "own.toml")[0] == 0
    with SimulatedBench(amplifier=ADS1299) as simulated:
        command = f"run internal.toml --unit {simulated.addresses['unit']}"
        # The profile's own limits need a longer capture, so the verdict is not in question.
        follow(cli, "needs a profile", command, "... --profile own.toml", (0, 1))


@follows("for any other amplifier, give --profile")
@isolated
def test_a_profile_ends_the_warning_about_a_streams_filters(tmp_path):
    from tests.hil.dut.test_lsl_driver import vendors_program

    plan, profile = write_plan(tmp_path, NOISE, limits=[]), tmp_path / "own.toml"
    tables = {"channels": 8, "bits": 16, "rate_hz": 2048, "gain": 192, "range_vpp": 0.01}
    tables["modes"] = {"emg": {"filters": [{"kind": "lowpass", "order": 3, "cutoff_hz": 500}]}}
    profile.write_text("".join(f"{key} = {toml(each)}\n" for key, each in tables.items()))
    ready, done = threading.Event(), threading.Event()
    with SimulatedBench(fixture="none") as simulated:
        arguments = simulated.addresses["unit"], ready, done
        (program := threading.Thread(target=vendors_program, args=arguments)).start()
        try:
            assert ready.wait(60)
            unit = {"link": "lsl://Vendor", "timeout_s": 60}
            bench = bench_of(simulated, [*UNUSED, "fixture"], unit=unit)
            records = [run_plan(plan, bench, profile=each).record for each in (None, str(profile))]
        finally:
            done.set()
            program.join()
    assert ["give --profile" in str(record.warnings) for record in records] == [True, False]
    assert records[1].measurements, records[1].error


@follows("`wbsn sim --speed 1` does")
@pytest.mark.usefixtures("places")
def test_a_simulator_at_real_speed_has_a_sample_rate(cli):
    _write_plan(
        Path("rate.toml"), {"step": "sample_rate", "seconds": 3, "required": False}, limits=[]
    )
    for speed in (50, 1):
        with SimulatedBench(speed=speed) as simulated:
            out = cli("run", "rate.toml", "--unit", simulated.addresses["unit"], "--json")[1]
        assert "rate_error" in out and ("--speed 1" in out) == (speed != 1)


@follows("reset the unit and give --fresh", "needs a sensor unit; use --bench")
def test_a_rule_that_was_skipped_is_checked_with_the_advised_flag(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with SimulatedBench() as simulated:
        command = f"conform {simulated.addresses['unit']} --rule defaults"
        Path("bench.toml").write_text(simulated.bench_toml, "utf-8")
        follow(cli, "give --fresh", command, "... --fresh")
        alone = f"conform {bench_of(simulated).sync['tx'].link} --rule sync-counts"
        follow(cli, "use --bench", alone, "conform --bench bench.toml --rule sync-counts")


@follows("--firmware-command goes with --sim", "to test yours, give --wbsn-firmware-command")
def test_the_advised_flags_run_the_developers_firmware(cli, lacking, tmp_path):
    emulator.require(lacking, "make", "cc")
    emulator.run("make", "-C", emulator.DEVICE / "shim", "host", f"BUILD={tmp_path}")
    option = f"--firmware-command {tmp_path}/firmware"
    misuse = f"conform tcp://127.0.0.1:0 {option}"
    follow(cli, "goes with --sim", misuse, f"conform --sim --rule busy {option}")
    test = "def test_own(wbsn_unit): assert wbsn_unit.hello.serial == 'HOST-BUILD'"
    (tmp_path / "test_own.py").write_text(test)
    status, out = nested_pytest(tmp_path, "--wbsn-sim")
    assert status == 1 and "give --wbsn-firmware-command" in out
    status, out = nested_pytest(tmp_path, "--wbsn-sim", "--wbsn-firmware-command", "./firmware")
    assert status == 0 and "its own firmware" not in out


@follows("bytes in total; use --json to see them all")
@pytest.mark.usefixtures("places")
def test_json_has_the_bytes_that_the_terminal_leaves_out(cli, monkeypatch):
    command, sent = (
        ("conform", "--bench", "bench.toml", "--rule", "busy"),
        bytes(range(256)).hex(" "),
    )
    report = Conformance.model_validate_json(cli(*command, "--json")[1])
    evidence = Evidence(sender="unit", hex=sent, meaning="noise")
    failure = RuleResult(unit="unit", rule="busy", verdict="fail", evidence=(evidence,))
    failed = report.model_copy(update={"rules": (failure,)})
    monkeypatch.setattr(sys.modules["wbsn.hil.conform"], "conform", lambda *_, **__: failed)
    assert "256 bytes in total; use --json to see them all" in cli(*command)[1]
    assert sent in cli(*command, "--json")[1]


@follows("earlier ones are in --html and --json", "with the same --db if there is one, removes")
@pytest.mark.usefixtures("places")
@pytest.mark.parametrize("db", ["", "--db sqlite:///lots.sqlite"])
def test_the_advice_about_many_runs_works(cli, tmp_path, db):
    record = json.loads(Path("new/record.json").read_text("utf-8"))
    for n in range(10):
        (tmp_path / f"run{n}").mkdir()
        changed = record | {"lot": f"Lot-{n}", "serial": f"S{n}"}
        (tmp_path / f"run{n}/record.json").write_text(json.dumps(changed))
    stats = f"stats {tmp_path} --simulated --plan plan {db}"
    printed = follow(cli, "2 earlier ones are in --html", stats, "... --json --html lots.html")
    for text in (printed, Path("lots.html").read_text("utf-8")):
        assert all(f"Lot-{n}" in text for n in range(10))
    shutil.rmtree(tmp_path / "run0")
    follow(cli, "`wbsn index RUNS --rebuild`", stats, f"index {tmp_path} --rebuild {db}")
    assert "--rebuild" not in "".join(cli(*stats.split())[1:])


@follows("give this one another name with --station")
@pytest.mark.usefixtures("places")
def test_a_second_station_starts_under_another_name(cli, monkeypatch):
    from wbsn.hil.web.station import app

    command, serve, printed = f"station {ANY_PORT} --bench bench.toml", app.serve_station, []

    def start_a_second(*_):
        monkeypatch.setattr(app, "serve_station", serve)
        printed.append(follow(cli, "name with --station", command, "... --station second"))

    monkeypatch.setattr(app, "serve_station", start_a_second)
    assert cli(*command.split())[0] == 0 and "Ctrl-C stops the station" in printed[0]


@follows("name a checkout of wbsn with --checkout")
def test_the_generator_takes_a_checkout(tmp_path, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            sys.exit(generate(list(arguments)))
        return stop.value.code, *capsys.readouterr()

    follow(run, "with --checkout", f"--check --checkout {tmp_path}", f"... --checkout {ROOT}")


@follows("sigrok-cli --list-supported has them all", "pip install --force-reinstall brainflow")
@follows("`python setup.py build_ext --inplace`")
def test_other_programs_have_the_flags_that_are_advised(lacking):
    def output(*command):
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout

    assert "--force-reinstall" in output(sys.executable, "-m", "pip", "install", "--help")
    assert "--inplace" in output(sys.executable, "setup.py", "build_ext", "--help")
    if not shutil.which("sigrok-cli"):
        lacking("sigrok-cli is not installed")
    assert "fx2lafw" in output("sigrok-cli", "--dont-scan", "--list-supported")
