"""What could not be read or made, kept until a run mends it. Each has a file, so that a rebuilt index has it too."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, delete, insert, select

from xshooter.archive.files.store import Store
from xshooter.archive.index.database import Database
from xshooter.archive.index.indexing import batches, storable
from xshooter.archive.index.schema import failures
from xshooter.errors import ArchiveError
from xshooter.instrument.naming import target_key

UNREADABLE = "file"  # the kind of a failure that is no product's
_FOLDER = "failures"


@dataclass(frozen=True, kw_only=True)
class Failure:
    """What a damaged header does not tell is empty."""

    kind: str  # of the product that was not made, or UNREADABLE
    night: str = ""
    arm: str = ""
    target: str = ""
    file: str  # the name of its first frame
    path: str  # where that lay
    message: str
    frames: tuple[str, ...] = ()  # the names of all its frames

    def __post_init__(self) -> None:
        vars(self).update({name: storable(value) for name, value in vars(self).items()}, frames=tuple(self.frames))

    @property
    def id(self) -> str:
        return hashlib.sha256(json.dumps([self.kind, self.arm, self.file, self.message]).encode()).hexdigest()[:16]


def known(database: Database) -> list[Failure]:
    with database.reading() as connection:
        rows = connection.execute(select(*(failures.c[field.name] for field in fields(Failure)))).mappings()
        return [Failure(**row) for row in rows]


def update(database: Database, mended: Iterable[Failure], found: Iterable[Failure]) -> None:
    """Forget the first and keep the second. One that is in both stays as it is."""
    store, old, new = Store(database.root), set(mended), set(found)
    if old == new:
        return
    with database.writing() as connection:
        for failure in old - new:
            store.delete(_path(failure))
        for failure in new - old:
            store.write_text(_path(failure), json.dumps(vars(failure), indent=1))
        for batch in batches(failure.id for failure in old ^ new):
            connection.execute(delete(failures).where(failures.c.id.in_(batch)))
        _insert(connection, new - old)


def reindex(connection: Connection, root: Path) -> list[str]:
    """Make the table anew from the files; gives a note on each that cannot be read."""
    notes = list[str]()
    connection.execute(delete(failures))
    _insert(connection, _read_all(root, notes))
    return notes


def _read_all(root: Path, notes: list[str]) -> Iterator[Failure]:
    for path in sorted((root / _FOLDER).glob("[!.]*.json")):
        try:
            yield _checked(json.loads(path.read_bytes()), path)
        except (OSError, ValueError, TypeError, ArchiveError):
            notes.append(f"{path} is no note of a failure, and is passed over")


def _checked(values: Any, path: Path) -> Failure:
    failure = Failure(**values)
    texts = (*(value for name, value in vars(failure).items() if name != "frames"), *failure.frames)
    if failure.id != path.stem or not all(isinstance(text, str) for text in texts):
        raise ArchiveError(f"{path} was changed")
    return failure


def _insert(connection: Connection, found: Iterable[Failure]) -> None:
    if rows := {each.id: {**vars(each), "id": each.id, "target_key": target_key(each.target)} for each in found}:
        connection.execute(insert(failures), list(rows.values()))


def _path(failure: Failure) -> str:
    return f"{_FOLDER}/{failure.id}.json"
