"""Alembic migrations. They run inside the caller's transaction, which holds the write lock."""

from pathlib import Path

import sqlalchemy as sa

from wbsn._util import extras
from wbsn.errors import InputError


def upgrade(connection: sa.Connection, found: str | None) -> None:
    extras.require("alembic", "station")
    from alembic import command
    from alembic.config import Config
    from alembic.script import ScriptDirectory

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    if found is not None and found not in known:
        raise InputError(
            f"a newer wbsn made this index (schema {found!r}); upgrade wbsn on this computer"
        )
    command.upgrade(config, "head")
