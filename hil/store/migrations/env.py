"""The environment script that Alembic runs for each command."""

from alembic import context

from wbsn.hil.store.schema import VERSION_TABLE

if hasattr(context, "config"):  # not when merely imported
    context.configure(context.config.attributes["connection"], version_table=VERSION_TABLE)
    with context.begin_transaction():
        context.run_migrations()
