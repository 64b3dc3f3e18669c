"""Runs whatever touches liblsl where it cannot reach a network.

liblsl broadcasts and binds every interface even when told not to, so it gets a network namespace
with only loopback up, and a configuration that keeps it there.

    @isolated                      # from ..lsl_sandbox import isolated
    def test_something(tmp_path):  # no other fixture; import pylsl inside the function

    python tests/lsl_sandbox.py COMMAND [ARGUMENT...]
"""

import functools
import os
import socket
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[1]
_CONFIG = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {{127.0.0.1}}
AddressesOverride = {{127.0.0.1}}
Interfaces = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[log]
level = -2
"""
_CALL = (
    "import importlib, pathlib, sys; module, name, folder = sys.argv[1:]; "
    "getattr(importlib.import_module(module), name).__wrapped__(pathlib.Path(folder))"
)
_IMPOSSIBLE = "LSL runs only under `unshare -n`, which is not possible here"
_GET_FLAGS, _SET_FLAGS, _UP = 0x8913, 0x8914, 1


@functools.cache
def _unshare():
    """The command that makes the namespace, or None."""
    for command in (["unshare", "-n"], ["unshare", "-rn"]):
        try:
            if subprocess.run([*command, "true"], capture_output=True).returncode == 0:
                return command
        except OSError:
            break
    return None


def sandboxed(command):
    """The command line that runs this one in the sandbox."""
    if _unshare() is None:
        raise SystemExit(_IMPOSSIBLE)
    outside = str(Path("/proc/self/ns/net").readlink())
    return [*_unshare(), sys.executable, __file__, "--inside", outside, *map(str, command)]


def skip_if_impossible():
    import pytest

    if _unshare() is None:
        pytest.skip(_IMPOSSIBLE)


def isolated(test):
    """Run a test function in a new process in the sandbox, or skip it."""

    def run(tmp_path):
        skip_if_impossible()
        module = ".".join(Path(test.__code__.co_filename).relative_to(_ROOT).with_suffix("").parts)
        command = sandboxed([sys.executable, "-c", _CALL, module, test.__name__, tmp_path])
        # A sandbox has streams of its own, so it also gets its own folder of bench locks.
        options = {"cwd": _ROOT, "env": os.environ | {"TMPDIR": str(tmp_path)}, "timeout": 240}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr

    def signature(tmp_path):
        return test(tmp_path)

    run.__name__, run.__wrapped__ = test.__name__, signature
    return run


def _enter(outside):
    import fcntl

    if str(Path("/proc/self/ns/net").readlink()) == outside:
        raise SystemExit("this is still the computer's own network")
    with socket.socket() as handle:

        def flags(request, name, value=0):
            reply = fcntl.ioctl(handle, request, struct.pack("16sH22x", name.encode(), value))
            return struct.unpack_from("H", reply, 16)[0]

        flags(_SET_FLAGS, "lo", flags(_GET_FLAGS, "lo") | _UP)
        up = [name for _, name in socket.if_nameindex() if flags(_GET_FLAGS, name) & _UP]
    if up != ["lo"]:
        raise SystemExit(f"only lo may be up, not {up}")


def main(arguments):
    if arguments[:1] != ["--inside"]:
        command = sandboxed(arguments) if arguments else sys.exit(__doc__)
        os.execvp(command[0], command)
    _enter(arguments[1])
    # A file with no name, which lasts as long as the command that takes this process's place.
    with tempfile.TemporaryFile("w+") as config:
        config.write(_CONFIG.format(session=f"wbsn-{os.urandom(8).hex()}"))
        config.flush()
        os.set_inheritable(config.fileno(), True)
        os.environ["LSLAPICFG"] = f"/proc/{os.getpid()}/fd/{config.fileno()}"
        os.execvp(arguments[2], arguments[2:])


if __name__ == "__main__":
    main(sys.argv[1:])
