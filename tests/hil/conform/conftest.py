import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.cext.device import emulator

SOURCES = [
    Path(__file__).with_name("board.c"),
    emulator.DEVICE / "firmware" / "soft_rhd2132.c",
    *emulator.DEVICE.glob("*.c"),
]


class Boards:
    """Builds board.c with the device library, recompiling only a file that is edited."""

    def __init__(self, factory):
        self._folder = factory.mktemp("boards")
        self._objects = {path.name: self._compile(path, self._folder) for path in SOURCES}

    @staticmethod
    def _compile(source, folder):
        target = folder / f"{source.stem}.o"
        emulator.run("cc", "-std=c99", "-I", emulator.DEVICE, "-c", source, "-o", target)
        return target

    def build(self, file=None, *edits):
        """`edits` are old text, new text, and so on."""
        folder, objects = Path(tempfile.mkdtemp(dir=self._folder)), dict(self._objects)
        if file:
            text = next(path for path in SOURCES if path.name == file).read_text()
            for old, new in zip(edits[::2], edits[1::2], strict=True):
                assert text.count(old) == 1, f"{file} has {old!r} {text.count(old)} times"
                text = text.replace(old, new)
            (folder / file).write_text(text)
            objects[file] = self._compile(folder / file, folder)
        emulator.run("cc", *objects.values(), "-o", folder / "board")
        return folder / "board"

    @contextmanager
    def running(self, *change, kind="sensor"):
        """The URL that the board connects to."""
        with socket.socket() as holder:  # keeps the port ours while nobody listens on it
            holder.bind(("127.0.0.1", 0))
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            port = holder.getsockname()[1]
            with subprocess.Popen([self.build(*change), kind, str(port)]) as board:
                self.latest_pid = board.pid
                try:
                    yield f"tcp://127.0.0.1:{port}"
                finally:
                    board.kill()


@pytest.fixture(scope="session")
def boards(lacking, tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("the test board is written for Linux")
    emulator.require(lacking, "cc")
    return Boards(tmp_path_factory)
