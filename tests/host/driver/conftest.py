"""Each test of a driver runs over TCP and over a pty."""

import contextlib

import pytest

from wbsn.host.driver import streaming
from wbsn.host.driver.sensor import SensorUnit
from wbsn.host.driver.sync import SyncUnit
from wbsn.host.links import make_link
from wbsn.protocol import client

from ..mock_units import MockSensor


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(client, "RETRY_S", 0.03)
    monkeypatch.setattr(streaming, "RETRY_S", 0.03)


@pytest.fixture(params=["tcp", "serial"])
def plug(request):
    """plug(kind) gives a mock unit and the link to it, not yet opened."""
    with contextlib.ExitStack() as stack:

        def plug(kind=MockSensor, **options):
            if request.param == "serial":
                mock = stack.enter_context(kind(**options))
                return mock, mock.url
            link = stack.enter_context(make_link("tcp://:0"))
            return stack.enter_context(kind(link.url, **options)), link

        yield plug


@pytest.fixture
def connect(plug):
    with contextlib.ExitStack() as stack:

        def connect(kind=MockSensor, **options):
            mock, link = plug(kind, **options)
            driver = SensorUnit if kind is MockSensor else SyncUnit
            return mock, stack.enter_context(driver.open(link, timeout_s=20))

        yield connect
