"""The pytest plugin, which gives a firmware's own tests access to a bench. See docs/pytest.md.

pytest loads this module in every project, so the rest of wbsn is imported only when a test uses it.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

from wbsn.errors import RigError

if TYPE_CHECKING:
    from wbsn.hil.config.bench import Bench
    from wbsn.hil.conform import Conformance
    from wbsn.hil.pytest_plugin.fixtures import BenchSession, StepRunner
    from wbsn.hil.results.limits import Criteria
    from wbsn.hil.rig import Rig
    from wbsn.host.driver.sensor import SensorUnit
    from wbsn.host.driver.sync import SyncUnit


_RIG_FAILED = pytest.StashKey[bool]()
_NOTICE = pytest.StashKey[str]()  # why a run with no failure may not have tested the firmware
_SESSION = pytest.StashKey["BenchSession"]()


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("wbsn", "hardware in the loop").addoption
    add("--wbsn-bench", metavar="FILE", type=Path, help="Run wbsn tests on this bench.")
    add("--wbsn-sim", action="store_true", help="Run wbsn tests on the simulated bench.")
    add(
        "--wbsn-seed",
        metavar="N",
        type=int,
        help="With --wbsn-sim: seed for the noise and the board's parameters.",
    )
    add(
        "--wbsn-fault",
        metavar="SPEC",
        action="append",
        help="With --wbsn-sim: inject a fault, such as noise:7=4.5. May be repeated.",
    )
    add(
        "--wbsn-firmware-command",
        metavar="COMMAND",
        help="With --wbsn-sim: run this firmware in the sensor unit.",
    )
    add(
        "--wbsn-firmware",
        metavar="IMAGE",
        type=Path,
        help="With --wbsn-bench: flash this image before the first test.",
    )
    add(
        "--wbsn-limits",
        metavar="PLAN",
        default="characterize",
        help="Judge steps by this plan's limits. Default: characterize.",
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "wbsn_needs(*parts): skip unless the wbsn bench has these, such as 'scope'"
    )
    if config.getoption("wbsn_bench") and config.getoption("wbsn_sim"):
        raise pytest.UsageError("give either --wbsn-bench FILE or --wbsn-sim, not both")
    for name in ("--wbsn-seed", "--wbsn-fault", "--wbsn-firmware-command"):
        if config.getoption(name) is not None and not config.getoption("wbsn_sim"):
            raise pytest.UsageError(f"{name} goes with --wbsn-sim")
    if config.getoption("wbsn_firmware") and not config.getoption("wbsn_bench"):
        raise pytest.UsageError(
            "--wbsn-firmware goes with --wbsn-bench FILE; "
            "on the simulated bench, use --wbsn-firmware-command"
        )


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for item in items:
        if item.get_closest_marker("wbsn_needs") and isinstance(item, pytest.Function):
            item.fixturenames.insert(0, "_wbsn_needs")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_makereport(item: pytest.Item, call: pytest.CallInfo[None]) -> None:
    """Fail a test in which a unit reset, add the log, and note a failure of the rig."""
    fixtures = getattr(item, "fixturenames", ())
    if "_wbsn_session" in fixtures and (session := item.config.stash.get(_SESSION, None)):
        error = call.excinfo.value if call.excinfo else None
        if "wbsn_rig" in fixtures and (error or call.when == "call"):
            checked = pytest.CallInfo.from_call(lambda: session.require_no_reset(error), call.when)
            call.excinfo = checked.excinfo or call.excinfo
        item.add_report_section(call.when, "wbsn log", session.unread_log())
    if "wbsn_bench" in fixtures and call.excinfo and call.excinfo.errisinstance(RigError):
        item.config.stash[_RIG_FAILED] = True


def pytest_sessionfinish(session: pytest.Session) -> None:
    if _RIG_FAILED in session.config.stash:
        session.exitstatus = RigError.exit_status


def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    if _SESSION in config.stash and config.stash[_SESSION].simulated:
        terminalreporter.write_line("wbsn: SIMULATED, not a test of hardware", yellow=True)
    if _NOTICE in config.stash:
        terminalreporter.write_line(f"wbsn: {config.stash[_NOTICE]}", yellow=True)
    if _RIG_FAILED in config.stash:
        terminalreporter.write_line("wbsn: the rig failed, so there is no verdict", purple=True)


@pytest.fixture
def _wbsn_needs(request: pytest.FixtureRequest, wbsn_bench: "Bench") -> None:
    from wbsn.hil.pytest_plugin.fixtures import lacking_parts

    needed = [part for mark in request.node.iter_markers("wbsn_needs") for part in mark.args]
    if lacking := lacking_parts(wbsn_bench, needed):
        pytest.skip(f"the bench has no {' and no '.join(lacking)}")


@pytest.fixture(scope="session")
def wbsn_bench(pytestconfig: pytest.Config) -> Iterator["Bench"]:
    """The bench file's contents. Without --wbsn-bench or --wbsn-sim, the test is skipped."""
    option = pytestconfig.getoption
    if not (option("wbsn_bench") or option("wbsn_sim")):
        needs = "needs --wbsn-bench FILE or --wbsn-sim"
        pytestconfig.stash[_NOTICE] = f"nothing was tested on a bench, which {needs}"
        pytest.skip(needs)
    from wbsn.hil.config.bench import Bench
    from wbsn.hil.pytest_plugin.fixtures import ending_pytest

    with ExitStack() as held:
        with ending_pytest():
            if option("wbsn_sim"):
                from wbsn.hil.sim import SimulatedBench

                seed, faults = option("wbsn_seed") or 0, option("wbsn_fault") or ()
                if (command := option("wbsn_firmware_command")) is None:
                    pytestconfig.stash[_NOTICE] = (
                        "the simulator ran its own firmware; "
                        "to test yours, give --wbsn-firmware-command"
                    )
                simulated = SimulatedBench(seed=seed, faults=faults, firmware_command=command)
                bench = Bench.parse(held.enter_context(simulated).bench_toml)
            else:
                bench = Bench.load(pytestconfig.invocation_params.dir / option("wbsn_bench"))
        yield bench


@pytest.fixture(scope="session")
def _wbsn_session(
    pytestconfig: pytest.Config, wbsn_bench: "Bench", record_testsuite_property: Any
) -> Iterator["BenchSession"]:
    from wbsn.hil.pytest_plugin.fixtures import BenchSession

    image = pytestconfig.getoption("wbsn_firmware")
    firmware = image and pytestconfig.invocation_params.dir / image
    with closing(BenchSession(wbsn_bench, firmware, record_testsuite_property)) as session:
        pytestconfig.stash[_SESSION] = session
        yield session


@pytest.fixture
def wbsn_rig(_wbsn_session: "BenchSession") -> Iterator["Rig"]:
    """The opened bench. Its outputs go off after each test."""
    rig = _wbsn_session.rig()
    yield rig
    _wbsn_session.idle()


@pytest.fixture
def wbsn_conform(
    request: pytest.FixtureRequest, _wbsn_session: "BenchSession"
) -> Callable[..., "Conformance"]:
    """A function that runs the conformance test. A broken rule fails the calling test."""
    if "wbsn_rig" in request.fixturenames:
        pytest.fail(
            "wbsn_conform needs exclusive use of the units' links; call it in a separate test",
            pytrace=False,
        )
    return _wbsn_session.conform


@pytest.fixture
def wbsn_unit(wbsn_rig: "Rig") -> "SensorUnit":
    """The sensor unit, in its default settings."""
    from wbsn.hil.instruments import Unsupported

    try:
        wbsn_rig.unit.configure()
    except Unsupported as error:
        pytest.skip(str(error))
    return wbsn_rig.unit


@pytest.fixture
def wbsn_sync(wbsn_rig: "Rig") -> dict[str, "SyncUnit"]:
    """The sync units by their role: "tx", "rx1" and so on."""
    if not wbsn_rig.sync.units:
        pytest.skip("the bench has no sync units")
    return dict(wbsn_rig.sync.units)


@pytest.fixture(scope="session")
def _wbsn_limits(pytestconfig: pytest.Config, wbsn_bench: "Bench") -> "Criteria":
    from wbsn.hil.pytest_plugin.fixtures import criteria_of

    return criteria_of(pytestconfig.getoption("wbsn_limits"), wbsn_bench)


@pytest.fixture
def wbsn_step(
    request: pytest.FixtureRequest, _wbsn_limits: "Criteria", wbsn_rig: "Rig"
) -> "StepRunner":
    """A function that runs a step by name. It fails the test if a limit is not met."""
    from wbsn.hil.pytest_plugin.fixtures import StepRunner

    return StepRunner(wbsn_rig, _wbsn_limits, request.node.user_properties)
