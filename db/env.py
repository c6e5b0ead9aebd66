"""Alembic's entry point. An archive hands over its connection; from the shell, name one with `-x index=FILE`."""

from alembic import context
from sqlalchemy import URL, Connection, create_engine

from xshooter.archive.index.schema import metadata


def migrate(connection: Connection) -> None:
    context.configure(connection=connection, target_metadata=metadata, render_as_batch=True, transactional_ddl=True)
    with context.begin_transaction():
        context.run_migrations()


if "connection" in context.config.attributes:
    migrate(context.config.attributes["connection"])
else:
    url = URL.create("sqlite", database=context.get_x_argument(as_dictionary=True)["index"])
    with create_engine(url).begin() as own_connection:
        migrate(own_connection)
