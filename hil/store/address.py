"""Database URLs. No message repeats one as it was given, since it may hold a password."""

from pathlib import Path

import sqlalchemy as sa

from wbsn._util import extras
from wbsn.errors import InputError

_FORMS = "write sqlite:///FILE or postgresql://USER:PASSWORD@HOST:PORT/DATABASE"
_POSTGRESQL = {"postgres", "postgresql", "postgresql+psycopg"}


def of_file(path: Path) -> sa.URL:
    return sa.URL.create("sqlite", database=str(path.absolute()))


def parse(text: str) -> sa.URL:
    text = text.strip()
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(f"the database's URL cannot be understood; {_FORMS}") from None
    local = url.drivername == "sqlite" and not (url.host or url.username)
    if local and url.database and url.database != ":memory:":
        return of_file(Path(url.database).expanduser())
    if url.drivername not in _POSTGRESQL:
        raise InputError(f"the URL names neither an SQLite file nor PostgreSQL; {_FORMS}")
    # Otherwise the rest of a password would be taken for the host, looked up and shown.
    if text.count("@") > 1 or ("@" in text and "?" in text.partition("@")[0]):
        raise InputError("in the database's user name and password, write @ as %40 and ? as %3F")
    ports = [str(url.port or 1), *url.normalized_query.get("port", ())]
    if not all(port.isdecimal() and 0 < int(port) < 65536 for port in ports):
        raise InputError(f"the database's port must be from 1 to 65535; {_FORMS}")
    extras.require("psycopg", "postgresql")
    return url.set(drivername="postgresql+psycopg")


def shown(url: sa.URL) -> str:
    if url.drivername == "sqlite":
        return url.database or ""
    return url.set(drivername="postgresql", query={}).render_as_string(hide_password=True)


def without_secrets(text: str, url: sa.URL) -> str:
    given = [each for key, some in url.normalized_query.items() if "pass" in key for each in some]
    for secret in filter(None, [url.password, *given]):
        text = text.replace(secret, "***")
    return text
