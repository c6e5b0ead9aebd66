"""The SQLite file of the index: connections, transactions and migration."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from importlib.resources import files
from math import asin, cos, degrees, radians, sin, sqrt
from pathlib import Path

from sqlalchemy import Connection, Engine, NullPool, create_engine
from sqlalchemy.exc import DBAPIError

from xshooter.archive.files.store import Store
from xshooter.archive.index.schema import LATER_COLUMNS, REVISION, failures, products
from xshooter.errors import ArchiveError, NoArchiveError
from xshooter.instrument.naming import target_key

_LOCK_TIMEOUT = 120.0  # s to wait for another process's transaction
_MIGRATING = threading.Lock()  # Alembic keeps its context in module globals
REBUILD_HINT = "`xshooter check --rebuild` makes it anew from the HDF5 files"


class DamagedIndexError(ArchiveError):
    """The index is lost or unreadable, and can be rebuilt."""


@dataclass(frozen=True)
class Database:
    """No connection outlives its transaction, so an archive needs no closing, and can be pickled or forked.

    SQLite's rollback journal is kept: a write-ahead log would not work on shared or read-only disks.
    """

    root: Path
    readonly: bool = False

    @property
    def path(self) -> Path:
        return self.root / "index.sqlite"

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._translated("read"), _engine(self.path, "rw", query_only=True).connect() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """One transaction, on an index that is migrated first if it is older."""
        if not self.readonly and self.revision() != REVISION:
            self.migrate()
        with self._locked() as connection:
            yield connection

    @contextmanager
    def _locked(self) -> Iterator[Connection]:
        """It takes the lock at once, so that two writers queue instead of deadlocking."""
        if self.readonly:
            raise ArchiveError(f"{self.root} was opened read-only")
        with self._translated("written"), _engine(self.path, "rwc", query_only=False).begin() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def open(self) -> None:
        """Make sure that the index is there, or create it if that is allowed. An older one is read as it is."""
        if self.revision() is not None:
            return
        # Asked twice, because another run may have made the index and its first files in between.
        if Store(self.root).paths() and self.revision() is None:
            raise DamagedIndexError(f"{self.path} is missing or empty: {REBUILD_HINT}")
        if not self.readonly:
            self.migrate()
        elif self.revision() is None:
            raise NoArchiveError(f"{self.root} is not an archive: it has no {self.path.name}")

    def revision(self) -> str | None:
        """None where there is no index yet. A newer one is refused."""
        with self._translated("read"):
            if not self.path.exists():
                return None
        with self.reading() as connection:
            ask = connection.exec_driver_sql
            if not ask("SELECT count(*) FROM sqlite_master WHERE name = 'alembic_version'").scalar():
                return None
            revision = ask("SELECT version_num FROM alembic_version").scalar()
        if revision is not None and str(revision) > REVISION:
            raise ArchiveError(f"{self.path} has layout {revision}, newer than layout {REVISION}: upgrade xshooter")
        return revision

    def migrate(self) -> None:
        from alembic import command
        from alembic.config import Config
        from alembic.util import CommandError

        with self._translated("written"):
            self.root.mkdir(parents=True, exist_ok=True)
        config = Config()
        config.set_main_option("script_location", str(files("xshooter.db")).replace("%", "%%"))
        with _MIGRATING, self._locked() as config.attributes["connection"]:
            try:
                command.upgrade(config, "head")
            except CommandError as error:
                raise ArchiveError(f"{self.path} has an unknown layout ({error}): upgrade xshooter") from error

    def damaged(self, cause: str) -> DamagedIndexError:
        return DamagedIndexError(f"{self.path} is damaged ({cause}): {REBUILD_HINT}")

    def discard(self) -> None:
        with self._translated("removed"):
            self.path.with_name(f"{self.path.name}-journal").unlink(missing_ok=True)
            self.path.unlink(missing_ok=True)

    @contextmanager
    def _translated(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (DBAPIError, sqlite3.Error) as error:
            cause = getattr(error, "orig", error)
            name = getattr(cause, "sqlite_errorname", "")
            if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")) or str(cause).startswith(_SIGNS_OF_DAMAGE):
                raise self.damaged(str(cause)) from error
            hint = "; is the folder writable?" if name == "SQLITE_CANTOPEN" and verb == "written" else ""
            raise ArchiveError(f"{self.path} cannot be {verb}: {cause}{hint}") from error
        except OSError as error:
            raise ArchiveError(f"{self.path} cannot be {verb}: {error.strerror or error}") from error


_SIGNS_OF_DAMAGE = ("no such table", "no such column", "malformed JSON", "Could not decode")


@lru_cache(maxsize=16)
def _engine(path: Path, mode: str, query_only: bool) -> Engine:
    return create_engine("sqlite://", creator=partial(_connect, path, mode, query_only), poolclass=NullPool)


def _connect(path: Path, mode: str, query_only: bool) -> sqlite3.Connection:
    """Readers ask for 'rw' too, so that they can undo a killed writer's transaction; SQLite falls back to 'ro'."""
    connection = sqlite3.connect(f"{path.as_uri()}?mode={mode}", uri=True, timeout=_LOCK_TIMEOUT, isolation_level=None)
    try:
        if query_only:
            _show_as_migrated(connection)
    except sqlite3.Error:
        connection.close()
        raise
    connection.execute(f"PRAGMA query_only = {query_only}")
    connection.create_function("separation", 4, _separation, deterministic=True)
    return connection


def _show_as_migrated(connection: sqlite3.Connection) -> None:
    """Let a reader see an older index through views in memory: its file may be write-protected."""
    present = {row[1]: row[1] for row in connection.execute("PRAGMA table_info(products)")}
    if not present or LATER_COLUMNS.keys() <= present.keys():
        return
    connection.execute("PRAGMA temp_store = MEMORY")
    connection.create_function("key_of", 1, lru_cache(maxsize=None)(target_key), deterministic=True)
    values = LATER_COLUMNS | present | {"target_key": "key_of(target)"}  # the first layouts kept more hyphens
    columns = ", ".join(f'{value} AS "{name}"' for name, value in values.items() if name in products.c)
    connection.execute(f"CREATE TEMP VIEW products AS SELECT {columns} FROM main.products")
    if not connection.execute("PRAGMA table_info(failures)").fetchall():
        connection.execute(f"CREATE TEMP TABLE failures ({', '.join(failures.c.keys())})")


def _separation(ra: float | None, dec: float | None, other_ra: float, other_dec: float) -> float | None:
    """In degrees, by the haversine. Not every build of SQLite has trigonometry of its own."""
    if ra is None or dec is None:
        return None
    across = cos(radians(dec)) * cos(radians(other_dec)) * sin(radians(ra - other_ra) / 2) ** 2
    return degrees(2 * asin(min(1.0, sqrt(abs(sin(radians(dec - other_dec) / 2) ** 2 + across)))))
