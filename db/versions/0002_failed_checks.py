"""The sentences of a spectrum's failed checks. Spectra from before have no checks, so none that failed."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("products", sa.Column("failed_checks", sa.JSON, nullable=False, server_default="[]"))
