"""Access to SQLite or PostgreSQL: URLs, and transactions with a deadline.

Each transaction has its own connection. Writers hold one database-wide lock, so what a writer reads
stays valid until it commits. This keeps stations from adding a run twice or migrating at the same
time.

A URL may contain a password, so no message repeats one as it was given.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import TypeVar

import sqlalchemy as sa

from wbsn._util import extras
from wbsn.errors import InputError, RigError
from wbsn.hil.store import migrations, schema

T = TypeVar("T")
Transaction = Callable[[sa.Connection], T]

_CONNECT_TIMEOUT_S = 5
_ADVISORY_LOCK_KEY = int.from_bytes(b"wbsn")
_migration_lock = threading.Lock()  # Alembic keeps its state in globals


class StoreDown(RigError):
    """The database is unavailable at the moment. The runs are safe in their folders."""


class CorruptDatabase(InputError):
    """The file is not a valid SQLite database."""


class Database:
    """Runs transactions on one database, and migrates its schema when necessary."""

    def __init__(self, url: sa.URL, deadline_s: float) -> None:
        self._url, self._deadline_s = url, deadline_s
        self._sqlite = url.drivername == "sqlite"
        self.name = _display_name(url)
        if self._sqlite:
            options = {"timeout": deadline_s, "isolation_level": None}  # _lock issues BEGIN
        else:
            options = {"connect_timeout": min(_CONNECT_TIMEOUT_S, int(deadline_s) + 1)}
        self._engine = sa.create_engine(
            url, poolclass=sa.NullPool, connect_args=options, hide_parameters=True
        )

    def require_present(self) -> None:
        """Raise InputError if the SQLite file is missing, since SQLite would silently create it."""
        if self._sqlite and not Path(self.name).is_file():
            raise InputError(f"there is no index {self.name}; `wbsn index RUNS --db URL` makes one")

    def read(self, work: Transaction[T]) -> T:
        return self._with_deadline(lambda: self._read(work))

    def write(self, work: Transaction[T]) -> T:
        return self._with_deadline(lambda: self._write(work))

    def close(self) -> None:
        self._engine.dispose()

    def _read(self, work: Transaction[T]) -> T:
        with self._engine.connect() as connection:
            if _revision(connection) == schema.REVISION:
                return work(connection)
        return self._write(work)

    def _write(self, work: Transaction[T]) -> T:
        with self._engine.begin() as connection:
            self._lock(connection)
            if (found := _revision(connection)) != schema.REVISION:
                with _migration_lock:
                    migrations.upgrade(connection, found)
            return work(connection)

    def _lock(self, connection: sa.Connection) -> None:
        if self._sqlite:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            return
        # Time out, so that a station that loses power cannot keep the lock or block the queue.
        for setting in ("idle_in_transaction_session_timeout", "lock_timeout"):
            connection.exec_driver_sql(f"SET LOCAL {setting} = {self._deadline_s * 1000:.0f}")
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK_KEY)))

    def _with_deadline(self, transaction: Callable[[], T]) -> T:
        """Run a transaction, and raise StoreDown if it does not finish in time.

        It runs in a thread, because no driver's timeout covers a name lookup or a frozen server.
        """
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(transaction())
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=run, name="wbsn-database", daemon=True).start()
        try:
            return outcome.result(self._deadline_s)
        except TimeoutError:
            raise self._unavailable(f"no answer in {self._deadline_s:g} s") from None
        except sa.exc.DBAPIError as error:
            raise self._translate_error(error) from None

    def _translate_error(self, error: sa.exc.DBAPIError) -> Exception:
        reason = _redact_passwords(str(error.orig), self._url).strip().partition("\n")[0]
        code = getattr(error.orig, "sqlite_errorname", "")
        if code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
            return CorruptDatabase(
                f"{self.name} is not a valid index ({reason}); run `wbsn index RUNS --rebuild`"
            )
        if code.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY")):
            reason += "; --db sqlite:///FILE keeps the index elsewhere"
        return self._unavailable(" ".join(reason.split()))

    def _unavailable(self, reason: str) -> StoreDown:
        return StoreDown(f"cannot use the database {self.name}: {reason}")


def _revision(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table(schema.VERSION_TABLE):
        return None
    versions = sa.table(schema.VERSION_TABLE, sa.column("version_num", sa.Text))
    found: str | None = connection.scalar(sa.select(versions.c.version_num))
    return found


_URL_FORMS = "write sqlite:///FILE or postgresql://USER:PASSWORD@HOST:PORT/DATABASE"
_POSTGRESQL = {"postgres", "postgresql", "postgresql+psycopg"}


def sqlite_url(path: Path) -> sa.URL:
    return sa.URL.create("sqlite", database=str(path.absolute()))


def parse_url(text: str) -> sa.URL:
    """Validate a URL from the user, and return it with the driver that wbsn uses."""
    text = text.strip()
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(f"the database URL cannot be parsed; {_URL_FORMS}") from None
    local = url.drivername == "sqlite" and not (url.host or url.username)
    if local and url.database and url.database != ":memory:":
        return sqlite_url(Path(url.database).expanduser())
    if url.drivername not in _POSTGRESQL:
        raise InputError(f"the URL names neither an SQLite file nor PostgreSQL; {_URL_FORMS}")
    # Otherwise part of the password would be taken for the host, and be resolved and printed.
    if text.count("@") > 1 or ("@" in text and "?" in text.partition("@")[0]):
        raise InputError("in the database's user name and password, write @ as %40 and ? as %3F")
    ports = [str(url.port or 1), *url.normalized_query.get("port", ())]
    if not all(port.isdecimal() and 0 < int(port) < 65536 for port in ports):
        raise InputError(f"the database's port must be from 1 to 65535; {_URL_FORMS}")
    extras.require("psycopg", "postgresql")
    return url.set(drivername="postgresql+psycopg")


def _display_name(url: sa.URL) -> str:
    if url.drivername == "sqlite":
        return url.database or ""
    return url.set(drivername="postgresql", query={}).render_as_string(hide_password=True)


def _redact_passwords(text: str, url: sa.URL) -> str:
    given = [each for key, some in url.normalized_query.items() if "pass" in key for each in some]
    for secret in filter(None, [url.password, *given]):
        text = text.replace(secret, "***")
    return text
