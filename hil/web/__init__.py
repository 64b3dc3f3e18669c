"""The web pages of the production station and the live view.

The web framework is an optional extra, so only the modules that need it import it.
"""

from wbsn._util.extras import require


def require_web() -> None:
    """Check that the web packages are installed. Call it before importing `server` or `app`."""
    for module in ("fastapi", "uvicorn", "websockets"):
        require(module, "station")
