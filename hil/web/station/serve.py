"""What `wbsn station` does."""

from collections.abc import Callable
from contextlib import suppress

from wbsn._util.shutdown import handle_shutdown
from wbsn.hil.web.server import Server
from wbsn.hil.web.station.app import station_app
from wbsn.hil.web.station.history import History
from wbsn.hil.web.station.station import Station


def serve_station(
    station: Station, server: Server, db: str | None, say: Callable[[str], None]
) -> None:
    """Until Ctrl-C, which ends a run under way with its outputs off and its results kept."""
    with (
        suppress(KeyboardInterrupt),
        handle_shutdown() as signalled,
        History(station.shelf, db, say) as history,
        server.serving(station_app(station, history)),
    ):
        say(f"Runs are kept in {station.setup.runs.resolve()}, which can be written.")
        say(f"Their index is {history.name}")
        say(f"A serial must match {station.setup.serial_pattern}")
        if station.simulated:
            say("The bench is SIMULATED: no hardware is measured.")
        say(f"Open {server.link} in a browser. Ctrl-C stops the station.")
        station.work(signalled, history.nudge)
