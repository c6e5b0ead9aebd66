"""Hold the files and the index against each other, and make the index anew from the files."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import select

from xshooter.archive.files.store import Store, relative_path
from xshooter.archive.index import failures, indexing
from xshooter.archive.index.database import DamagedIndexError, Database
from xshooter.archive.index.schema import parents, products
from xshooter.archive.records import Entry
from xshooter.errors import ArchiveError, NoArchiveError

Progress = Callable[[list[str]], Iterable[str]]


@dataclass
class Findings:
    """Problems need mending; notes do not."""

    sound: int = 0  # files
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def check(root: Path, progress: Progress = iter) -> Findings:
    """Read every file in full. It changes nothing, and may run beside a reduction."""
    store, database, found = Store(root), Database(root, readonly=True), Findings()
    # In this order, a file that a run adds meanwhile is either unseen, pending or indexed.
    paths, pending = _files(database), set(store.pending())
    try:
        indexed = _indexed(database)
    except DamagedIndexError as error:
        found.problems.append(str(error))
        indexed = None
    for entry in _sound(store, progress(sorted({*paths, *(indexed or ())})), found):
        path = entry.record.path
        if indexed is None or path in indexed:
            continue
        if path in pending:
            found.notes.append(f"{root / path} is from a run that has not finished: the next run indexes it")
        else:
            found.problems.append(f"{root / path} is unindexed")
    if indexed:
        found.notes += _orphans(database)
    return found


def rebuild(root: Path, progress: Progress = iter) -> Findings:
    """Index the sound files, and only those, in one transaction. No HDF5 file is changed or removed."""
    store, database, found = Store(root), Database(root), Findings()
    try:
        before = _indexed(database)
    except DamagedIndexError:
        before = None
    entries = list(_sound(store, progress(_files(database)), found))
    found.notes += [
        f"{root / path} is missing, and has left the index" for path in before or () if not (root / path).exists()
    ]
    if before is None:
        database.discard()
    database.migrate()
    with database.writing() as connection:  # the rows that a run has added meanwhile stay
        indexing.remove(connection, (before or {}).values())
        indexing.add(connection, entries)
        found.notes += failures.reindex(connection, root)
    for entry in entries:
        store.settle(entry.record.path)
    store.sweep()
    found.notes += _orphans(database)
    return found


def _files(database: Database) -> list[str]:
    """Every HDF5 file in the folder, wherever it lies."""
    root = database.root
    if not database.path.exists() and not Store(root).paths():
        raise NoArchiveError(f"{root} is not an archive: it has no {database.path.name} and no products")
    return sorted(path.relative_to(root).as_posix() for path in root.rglob("[!.]*.h5"))


def _indexed(database: Database) -> dict[str, str]:
    """The ids by path, once the index has proved sound."""
    if database.revision() is None and not Store(database.root).paths():
        return {}  # a run was stopped while it made the index
    database.open()
    with database.reading() as connection:
        verdict = connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar()
        if verdict != "ok":
            raise database.damaged(" ".join(str(verdict).split()))
        return {path: id for path, id in connection.execute(select(products.c.path, products.c.id))}


def _sound(store: Store, paths: Iterable[str], found: Findings) -> Iterator[Entry]:
    for path in paths:
        try:
            entry = store.entry(path)
        except ArchiveError as error:
            found.problems.append(str(error))
            continue
        proper = relative_path(entry.record.kind, entry.record.night, entry.record.id)
        if path == proper:
            found.sound += 1
            yield entry
        else:
            found.problems.append(f"{store.root / path} is unindexed and out of place: its product belongs in {proper}")


def _orphans(database: Database) -> list[str]:
    query = select(products.c.path, parents.c.parent).join(parents, parents.c.product == products.c.id)
    query = query.where(parents.c.parent.not_in(select(products.alias().c.id))).order_by(products.c.path)
    with database.reading() as connection:
        rows = connection.execute(query).all()
    return [f"{database.root / path} was made from {parent}, which the index lacks" for path, parent in rows]
