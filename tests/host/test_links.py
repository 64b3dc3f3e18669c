"""One contract, run against every kind of link."""

import contextlib
import os
import select
import socket
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from wbsn.errors import InputError, LinkError
from wbsn.host.links import make_link, open_link, uart
from wbsn.host.links.tcp import address_of
from wbsn.host.links.uart import require_baud

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs ptys")


class FarEnd:
    def __init__(self, descriptor):
        self.file = os.fdopen(descriptor, "r+b", buffering=0)

    def send(self, data):
        while data:
            data = data[self.file.write(data) :]

    def receive(self, count):
        data = b""
        while len(data) < count and select.select([self.file], [], [], 20)[0]:
            data += self.file.read(count - len(data))
        return data


@pytest.fixture(params=["tcp", "serial", "socket"])
def wire(request, tmp_path):
    """An unconnected link, and `plug()`, which connects a new far end to it."""
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        name = tmp_path / "tty"
        urls = {
            "tcp": "tcp://:0",
            "serial": f"serial://{name}?baud=2000000",
            "socket": f"socket://127.0.0.1:{server.getsockname()[1]}",
        }
        link = stack.enter_context(make_link(urls[request.param]))

        def plug():
            if request.param == "tcp":
                descriptor = socket.create_connection(address_of(link.url)).detach()
            elif request.param == "serial":
                descriptor, terminal = os.openpty()
                stack.callback(os.close, terminal)
                name.unlink(missing_ok=True)
                name.symlink_to(os.ttyname(terminal))
            link.connect(20)
            if request.param == "socket":
                descriptor = server.accept()[0].detach()
            far = FarEnd(descriptor)
            stack.callback(far.file.close)
            return far

        yield SimpleNamespace(link=link, plug=plug, server=server)


def read_exactly(link, count):
    data = b""
    while len(data) < count and (more := link.read(20)):
        data += more
    return data


def test_every_byte_value_passes_both_ways(wire):
    far = wire.plug()
    wire.link.write(bytes(range(256)))
    assert far.receive(256) == bytes(range(256))
    far.send(bytes(range(256)))
    assert read_exactly(wire.link, 256) == bytes(range(256))


def test_more_than_any_buffer_arrives_in_order(wire):
    far, data = wire.plug(), np.random.default_rng(1).bytes(1 << 20)
    sender = threading.Thread(target=far.send, args=(data,))
    sender.start()
    assert read_exactly(wire.link, len(data)) == data
    sender.join()


def test_silence_reads_as_nothing(wire):
    wire.plug()
    assert wire.link.read(0.01) == b""


def test_a_lost_link_is_an_error_and_can_be_connected_again(wire):
    far = wire.plug()
    far.file.close()
    with pytest.raises(LinkError, match="lost"):
        wire.link.read(20)
    wire.plug().send(b"back")
    assert read_exactly(wire.link, 4) == b"back"


def test_old_bytes_do_not_survive_a_new_connection(wire):
    wire.plug().send(b"old")
    wire.plug().send(b"new")
    assert read_exactly(wire.link, 3) == b"new"


def test_waiting_for_nobody_ends(wire):
    wire.server.close()
    with pytest.raises(LinkError):
        wire.link.connect(0.05)


def test_a_closed_link_refuses_use_and_closes_twice(wire):
    wire.plug()
    wire.link.close()
    with pytest.raises(LinkError):
        wire.link.read(0)
    with pytest.raises(LinkError):
        wire.link.write(b"x")


@pytest.mark.parametrize(
    "url",
    [
        "",
        "COM3",
        "udp://127.0.0.1:1",
        "tcp://127.0.0.1",
        "tcp://127.0.0.1:99999",
        "tcp://127.0.0.1:x",
        "tcp://[::1:5",
        "tcp://127.0.0.1:5/path",
        "serial://COM3",
        "serial://COM3?baud=0",
        "serial://COM3?baud=fast",
        "serial://COM3?baud=9600&parity=E",
        "serial://?baud=9600",
    ],
)
def test_a_bad_url_is_refused_with_an_example(url):
    with pytest.raises(InputError, match="://"):
        make_link(url)


def test_tcp_is_on_loopback_unless_told():
    with make_link("tcp://:0") as link:
        assert link.url.startswith("tcp://127.0.0.1:")
        with pytest.raises(LinkError, match="cannot listen"):
            make_link(link.url)


def test_a_failed_opening_releases_the_port():
    with make_link("tcp://:0") as link:
        url = link.url
    with pytest.raises(LinkError, match="no unit connected"):
        open_link(url, 0.01)
    make_link(url).close()


def test_a_slow_baud_rate_is_refused_with_the_rate_needed():
    with pytest.raises(InputError, match=r"921600 baud .* needs 1331200"):
        require_baud(make_link("serial://COM3?baud=921600"), 2080 * 64)
    require_baud(make_link("serial://COM3?baud=1331200"), 2080 * 64)


@pytest.fixture
def terminal():
    ends = os.openpty()
    yield os.ttyname(ends[1])
    for end in ends:
        os.close(end)


def test_a_serial_port_is_opened_exclusively(terminal):
    url = f"serial://{terminal}?baud=115200"
    with open_link(url), pytest.raises(LinkError, match="in use"):
        open_link(url)


def test_a_port_that_is_absent_for_a_moment_is_waited_for(terminal, tmp_path):
    appear = threading.Timer(0.1, (tmp_path / "tty").symlink_to, [terminal])
    appear.start()
    with open_link(f"serial://{tmp_path}/tty?baud=115200", 20) as link:
        assert link.read(0) == b""


def test_reset_lines_are_low_before_the_port_opens(terminal, monkeypatch):
    seen, real_open = [], uart.serial.Serial.open
    monkeypatch.setattr(
        uart.serial.Serial,
        "open",
        lambda port: (seen.append((port.dtr, port.rts)), real_open(port)),
    )
    open_link(f"serial://{terminal}?baud=115200").close()
    assert seen == [(False, False)]


def test_a_usb_adapter_is_looked_up_each_time_and_must_be_the_only_match(terminal, monkeypatch):
    ports = [SimpleNamespace(device=terminal, serial_number="A1", location="1-2")]
    monkeypatch.setattr(uart.list_ports, "comports", lambda: ports)
    with open_link("serial://?usb-serial=A1&baud=115200") as link:
        ports.append(SimpleNamespace(device="other", serial_number="A1", location="1-3"))
        with pytest.raises(LinkError, match="usb-location"):
            link.connect(1)
    open_link("serial://?usb-location=1-2&baud=115200").close()


@pytest.fixture
def adapters(monkeypatch):
    ports = [
        SimpleNamespace(device="COM1", serial_number=None, location=None),
        SimpleNamespace(device="COM3", serial_number="A 1+&", location="1-2:1.0"),
        SimpleNamespace(device="COM4", serial_number="B2", location="1-3"),
        SimpleNamespace(device="COM5", serial_number="B2", location="1-4"),
    ]
    monkeypatch.setattr(uart.list_ports, "comports", lambda: ports)
    return ports


@pytest.mark.parametrize(
    ("name", "device"),
    [
        ("usb:A 1+&", "COM3"),
        ("usb:1-2", "COM3"),
        ("usb:1-2:1.0", "COM3"),
        ("?usb-serial=A%201%2B%26", "COM3"),
        ("?usb-location=1-4", "COM5"),
        ("/dev/ttyUSB0", "/dev/ttyUSB0"),
    ],
)
def test_both_spellings_of_a_usb_port_are_resolved(adapters, name, device):
    assert uart.resolve_port(name) == device


@pytest.mark.parametrize("name", ["usb:", "usb:1", "?usb-serial=1-3", "?usb-location=B2", "?x=B2"])
def test_a_usb_name_that_matches_nothing_is_not_found(adapters, name):
    with pytest.raises(uart.PortNotFoundError, match="no serial port"):
        uart.resolve_port(name)


@pytest.mark.parametrize("name", ["usb:B2", "?usb-serial=B2"])
def test_a_usb_name_that_matches_two_ports_is_refused(adapters, name):
    with pytest.raises(LinkError, match="both COM4 and COM5"):
        uart.resolve_port(name)


@pytest.mark.parametrize("name", ["usb:1-2?", "?usb-serial=A+1%2B%26&"])
def test_a_link_opens_a_usb_port_by_either_spelling(adapters, terminal, name):
    with pytest.raises(LinkError, match=r"cannot open.*no serial port"):
        open_link("serial://usb:absent?baud=115200", timeout_s=0.01)
    adapters[1].device = terminal
    with open_link(f"serial://{name}baud=115200") as link:
        assert link.read(0) == b""


@pytest.mark.skipif(os.name != "posix", reason="Windows gives no error code")
def test_a_missing_port_is_named_once(tmp_path):
    with pytest.raises(LinkError, match=r"\(No such file or directory\); check") as refusal:
        open_link(f"serial://{tmp_path}/absent?baud=115200", timeout_s=0.01)
    assert str(refusal.value).count("absent") == 1
