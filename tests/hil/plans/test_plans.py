import pytest

from wbsn.errors import InputError
from wbsn.hil.config.bench import Bench
from wbsn.hil.plans import Plan, plan_text, shipped_plans
from wbsn.hil.plans.examples import example_benches, example_text

STEP = '[[steps]]\nstep = "noise"\n'


@pytest.mark.parametrize("name", shipped_plans())
def test_a_copy_of_a_plan_is_the_same_plan(cli, tmp_path, name):
    assert cli("example", name, path := tmp_path / f"{name}.toml")[0] == 0
    assert Plan.load(path) == Plan.load(name)
    assert cli("example", name, path)[0] == 2  # it never overwrites


@pytest.mark.parametrize("name", example_benches())
def test_the_example_benches_load(name):
    assert Bench.parse(example_text(name)).resources


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_plan_reads_as_windows_saves_it(tmp_path, encoding):
    text = plan_text("production")[0].replace("≤", "<=")
    (tmp_path / "a.toml").write_text(text, "utf-8")
    (tmp_path / "b.toml").write_text(text.replace("step =", "Step ="), encoding, newline="\r\n")
    plain, saved = Plan.load(tmp_path / "a.toml"), Plan.load(tmp_path / "b.toml")
    assert (saved.steps, saved.limits) == (plain.steps, plain.limits)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"has no \[\[steps\]\]"),
        ("name = production", "not valid TOML"),
        (
            '[[steps]]\nstep = "noize"',
            r"steps\[1\].step: unknown step 'noize'; did you mean 'noise'",
        ),
        ("[[steps]]\nseconds = 1", r"steps\[1\].step is missing"),
        (STEP + "second = 1", r"steps\[1\]: unknown key 'second'; did you mean 'seconds'"),
        (STEP + "seconds = 0.01", r"steps\[1\].seconds: expected at least 0.05"),
        ('[[steps]]\nstep = "gain"\nfrequency_hz = 0.1', "seconds must be at least 20"),
        (STEP + "seconds = nan", r"steps\[1\].seconds: expected a finite number"),
        (STEP + "seconds = true", "seconds cannot be true or false"),
        (STEP + 'band = "ecg"', r"steps\[1\].band: expected 'eeg' or 'emg', not 'ecg'"),
        (STEP + '[[limits]]\nname = "noise"', r"limits\[1\].name: .* measures noise_rms, noise_pp"),
        (STEP + '[[limits]]\nname = "thdd"', "nothing measures 'thdd'; did you mean 'thd'"),
        ('[[steps]]\nstep = "thd"', "measured by the step 'distortion'"),
        ('[[steps]]\nstep = "own.py"', "by its file and class"),
        ('[steps]\nstep = "noise"', r"write \[\[steps\]\]"),
        (STEP + 'seconds = "2 s"', "seconds: expected a plain number"),
        (example_text("full"), "is a bench file, not a plan"),
        (
            STEP + '[[limits]]\nname = "gain"\nlow = 2\nhigh = 1',
            r"limits\[1\]: low \(2.0\) is above",
        ),
        (STEP + '[[limits]]\nname = "gain"\nmax = 2', r"limits\[1\]: unknown key 'max'"),
        ('[[steps]]\nstep = "absent.py:Mine"', "cannot read .*absent.py"),
        ('[[steps]]\nstep = "own.py:Other"', "no subclass of wbsn.hil.steps.Step named 'Other'"),
        ('[[steps]]\nstep = "own.py:Mine"', "needs both an acquire and an analyse"),
    ],
)
def test_a_mistake_is_named_by_its_key(tmp_path, text, message):
    (tmp_path / "own.py").write_text("from wbsn.hil.steps import Step\nclass Mine(Step): ...")
    (tmp_path / "plan.toml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        Plan.load(tmp_path / "plan.toml")


def test_a_plan_named_without_its_ending_is_suggested(tmp_path):
    (tmp_path / "mine.toml").write_text(STEP)
    with pytest.raises(InputError, match=r"did you mean '.*mine\.toml'"):
        Plan.load(tmp_path / "mine")


def test_a_changed_limit_changes_the_hash(tmp_path):
    (tmp_path / "p.toml").write_text(plan_text("production")[0].replace("488", "489"), "utf-8")
    assert Plan.load(tmp_path / "p.toml").identity.sha256 != Plan.load("production").identity.sha256


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ratio = 1000", "ratio = 0.001", "attenuator.ratio: expected at least 1"),
        ("volts = 3.7", "volts = 37", r"supply.rails\[3\].volts"),
        ("relays = 4", "relays = 2", "boards have 34 relays, but 35 are needed"),
        ("rx3 = 4", "rx3 = 3", "two probes name the same channel"),
        ('["pyocd", "flash", "{image}"]', '"pyocd flash {image}"', "unit.flash: expected a list"),
        ("[meter]", "[dmm]", "unknown key 'dmm'"),
        ("[meter]", "[[steps]]", "is a plan, not a bench file"),
    ],
)
def test_a_mistake_in_a_bench_file_is_named(old, new, message):
    with pytest.raises(InputError, match=message):
        Bench.parse(example_text("full").replace(old, new))


@pytest.mark.parametrize("name", shipped_plans())
def test_a_plan_that_ships_limits_only_what_it_measures(name):
    plan = Plan.load(name)
    measured = {each for step in plan.steps.values() for each in step.measures}
    assert {limit.name for limit in plan.limits} <= measured


@pytest.mark.parametrize("name", ["quick", "production", "sync"])
def test_the_shorter_plans_take_their_limits_from_characterize(name):
    def limits(plan):
        found = Plan.load(plan).limits
        return {(x.name, x.low, x.high) for x in found if (x.low, x.high) != (None, None)}

    assert limits(name) - limits("characterize") <= {("gain_error", -5.0, 5.0)}


@pytest.mark.parametrize("name", shipped_plans())
def test_a_copied_plan_takes_the_name_of_its_file(cli, tmp_path, name):
    cli("example", name, tmp_path / "mine.toml")
    copy, shipped = Plan.load(tmp_path / "mine.toml"), Plan.load(name)
    assert (copy.identity.name, copy.steps, copy.limits) == ("mine", shipped.steps, shipped.limits)
