"""A station whose bench file names the profile of another amplifier."""

from tests.benches import failures, rows
from wbsn.hil.sim import ADS1299


def test_boards_are_judged_by_the_profile_that_the_bench_file_names(line, demo_driver):
    made = line("quick")
    made.options = {"amplifier": ADS1299}
    made.edit = lambda text: text.replace("[unit]\n", '[unit]\nprofile = "ads1299"\n')
    good, bad = made.test("A1").record, made.test("A2", "noise:3=0.5").record
    assert (good.verdict, good.profile.name) == ("pass", "ads1299")
    assert [row.high for row in rows(good, "noise_rms")] == [0.23] * 8
    assert failures(bad) == {("noise_rms", "3")}
