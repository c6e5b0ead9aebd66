"""The index's tables. A change here needs a migration in `db/versions`, and its number in `REVISION`."""

from sqlalchemy import JSON, Boolean, Column, Float, Index, Integer, LargeBinary, MetaData, Table, Text

REVISION = "0004"

# The columns that `products` has gained since its first layout, with the SQL value that older rows have in them
LATER_COLUMNS = {"failed_checks": "'[]'", "asked": "written", "trial": "0", "in_trends": "newest", "programme": "''"}

metadata = MetaData()

# The columns are the fields of `Record`, and the target's name as queries compare it.
products = Table(
    "products",
    metadata,
    Column("id", Text, primary_key=True),
    *(Column(name, Text, nullable=False) for name in ("kind", "arm", "night", "path", "written", "observation")),
    *(Column(name, Text, nullable=False) for name in ("source", "file", "frame_kind", "clock", "technique", "flag")),
    *(Column(name, Text, nullable=False) for name in ("target", "target_key", "settings")),
    *(Column(name, Integer, nullable=False) for name in ("size", "binx", "biny", "version")),
    *(Column(name, Boolean, nullable=False) for name in ("calibrated", "extended", "newest")),
    Column("mjd", Float, nullable=False),
    *(
        Column(name, Float)
        for name in ("exptime", "slit", "ra", "dec", "airmass", "rotator", "humidity", "temperature")
    ),
    *(Column(name, JSON, nullable=False) for name in ("figures", "contents", "fallbacks")),
    Column("failed_checks", JSON, nullable=False, server_default="[]"),
    *(Column(name, Text, nullable=False, server_default="") for name in ("asked", "programme")),
    *(Column(name, Boolean, nullable=False, server_default="0") for name in ("trial", "in_trends")),
    Index("products_by_time", "kind", "mjd", "arm"),
    Index("products_by_night", "night", "kind", "newest", "arm", "flag", "size"),
    Index("products_by_kind", "kind", "night"),
    Index("products_by_target", "target_key", "kind", "mjd", "arm"),
    Index("products_by_declination", "kind", "dec"),
    Index("products_by_observation", "observation"),
)

# No foreign keys: products may be indexed in any order, and a lost file must not take its children along.
parents = Table(
    "parents",
    metadata,
    Column("product", Text, primary_key=True),
    Column("parent", Text, primary_key=True),
    Index("parents_by_parent", "parent"),
    sqlite_with_rowid=False,
)

frames = Table(
    "frames",
    metadata,
    Column("product", Text, primary_key=True),
    Column("position", Integer, primary_key=True),
    *(Column(name, Text, nullable=False) for name in ("file", "arm", "kind", "path")),
    Column("mjd", Float, nullable=False),
    sqlite_with_rowid=False,
)

curves = Table(
    "curves",
    metadata,
    Column("product", Text, primary_key=True),
    Column("samples", LargeBinary, nullable=False),
)

# The columns are the fields of `Failure`, with its id and the target's name as queries compare it.
failures = Table(
    "failures",
    metadata,
    Column("id", Text, primary_key=True),
    *(Column(name, Text, nullable=False) for name in ("kind", "night", "arm", "target", "target_key")),
    *(Column(name, Text, nullable=False) for name in ("file", "path", "message")),
    Column("frames", JSON, nullable=False),
)
