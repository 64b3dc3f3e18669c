"""The profile, bench and station files, as people save them."""

import re

import pytest

from wbsn.errors import InputError
from wbsn.hil.config.bench import Bench
from wbsn.hil.dut import Profile
from wbsn.hil.plans.examples import example_text
from wbsn.hil.web.station.config import StationFile

CONTENTS = {
    "ads1299": lambda path: (Profile.load(str(path)).modes, Profile.load(str(path)).limits),
    "full": lambda path: Bench.load(path).model_dump(),
    "station": lambda path: StationFile.load(path).model_dump(),
}


@pytest.mark.parametrize("name", CONTENTS)
def test_a_file_reads_the_same_however_it_is_saved(tmp_path, name):
    def load(content):
        (tmp_path / "a.toml").write_bytes(content)
        return CONTENTS[name](tmp_path / "a.toml")

    text = example_text(name)
    capitals = re.sub(r"(?m)^(\w+ =|\[.*\]$)", lambda key: key[0].upper(), text)
    for content in (
        *map(text.encode, ("utf-8-sig", "utf-16", "utf-16-be")),
        capitals.encode(),
        text.replace("\n", "\r\n\r\n").encode(),
        f"# Line 2, May\n{text}".encode(),
    ):
        assert load(content) == load(text.encode())
    with pytest.raises(InputError, match=r"(?s)line 1.*start a title or a comment with #"):
        load(f"Line 2, May\n{text}".encode())
