"""The two served pages: the production station and the live view.

The web framework is an extra, so only the modules that need it import it.
"""

from wbsn._util.extras import require


def require_web() -> None:
    """Call this before importing `server` or an `app`."""
    for module in ("fastapi", "uvicorn", "websockets"):
        require(module, "station")
