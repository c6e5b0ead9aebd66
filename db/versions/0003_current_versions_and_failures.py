"""When a version was last asked for, which one the trends take, names without their hyphens, and what failed."""

import sqlalchemy as sa
from alembic import op

from xshooter.instrument.naming import target_key

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("products", sa.Column("asked", sa.Text, nullable=False, server_default=""))
    for name in ("trial", "in_trends"):
        op.add_column("products", sa.Column(name, sa.Boolean, nullable=False, server_default="0"))
    op.get_bind().connection.create_function("key_of", 1, target_key)
    op.execute("UPDATE products SET asked = written, in_trends = newest, target_key = key_of(target)")
    texts = ("kind", "night", "arm", "target", "target_key", "file", "path", "message")
    op.create_table(
        "failures",
        sa.Column("id", sa.Text, primary_key=True),
        *(sa.Column(name, sa.Text, nullable=False) for name in texts),
        sa.Column("frames", sa.JSON, nullable=False),
    )
