"""Products, their parents, their raw frames and their efficiency curves."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_REQUIRED = {
    sa.Text: "kind arm night path written observation source file frame_kind clock technique flag target target_key",
    sa.Integer: "size binx biny version",
    sa.Boolean: "calibrated extended newest",
    sa.Float: "mjd",
}


def upgrade() -> None:
    _create_products()
    op.create_table("parents", _key("product"), _key("parent"), sqlite_with_rowid=False)
    op.create_index("parents_by_parent", "parents", ["parent"])
    op.create_table(
        "frames",
        _key("product"),
        sa.Column("position", sa.Integer, primary_key=True),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("file", "arm", "kind", "path")),
        sa.Column("mjd", sa.Float, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table("curves", _key("product"), sa.Column("samples", sa.LargeBinary, nullable=False))


def _key(name: str) -> sa.Column[str]:
    return sa.Column(name, sa.Text, primary_key=True)


def _create_products() -> None:
    optional = ("exptime", "slit", "ra", "dec", "airmass", "rotator", "humidity", "temperature")
    op.create_table(
        "products",
        _key("id"),
        *(sa.Column(name, kind, nullable=False) for kind, names in _REQUIRED.items() for name in names.split()),
        *(sa.Column(name, sa.Float) for name in optional),
        *(sa.Column(name, sa.JSON, nullable=False) for name in ("figures", "contents", "fallbacks")),
        sa.Column("settings", sa.Text, nullable=False),
    )
    op.create_index("products_by_time", "products", ["kind", "mjd", "arm"])
    op.create_index("products_by_night", "products", ["night", "kind", "newest", "arm", "flag", "size"])
    op.create_index("products_by_kind", "products", ["kind", "night"])
    op.create_index("products_by_target", "products", ["target_key", "kind", "mjd", "arm"])
    op.create_index("products_by_declination", "products", ["kind", "dec"])
    op.create_index("products_by_observation", "products", ["observation"])
