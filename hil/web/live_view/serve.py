"""What `wbsn view` does."""

import time
from collections.abc import Callable
from contextlib import suppress

from wbsn._util.shutdown import handle_shutdown
from wbsn.errors import RigError
from wbsn.hil.web.live_view.app import view_app
from wbsn.hil.web.live_view.desk import Desk
from wbsn.hil.web.server import Server


def serve_view(desk: Desk, server: Server, say: Callable[[str], None]) -> None:
    """Until Ctrl-C, which ends a recording under way as its button does."""
    with (
        suppress(KeyboardInterrupt),
        handle_shutdown() as signalled,
        desk,
        server.serving(view_app(desk)),
    ):
        say(f"Listening for units on {', '.join(desk.status()['listening'])}.")
        say(f"Open {server.link} in a browser. Ctrl-C stops the view.")
        while not signalled.is_set():
            time.sleep(0.2)
    if recording := desk.status()["recording"]:
        say(f"The last recording is {recording['file']}: {recording['lost_samples']} samples lost.")
        if recording["failed"]:
            raise RigError(recording["error"])
