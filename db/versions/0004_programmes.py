"""The observing programmes of a product's frames. Those of the first release's frames were not kept."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("products", sa.Column("programme", sa.Text, nullable=False, server_default=""))
