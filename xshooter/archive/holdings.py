"""What a run asks of the archive: what it has already, and to take in more."""

from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from sqlalchemy import ColumnElement, func, select, update

from xshooter.archive.files.store import Store, relative_path
from xshooter.archive.index import indexing
from xshooter.archive.index.database import Database
from xshooter.archive.index.schema import frames, parents, products
from xshooter.archive.kinds import OWN_SOURCE, SPECTRUM_KINDS
from xshooter.archive.records import Entry, Record
from xshooter.errors import ArchiveError
from xshooter.instrument.arms import ARMS, blue_to_red
from xshooter.instrument.frame import FrameKind
from xshooter.instrument.naming import frame_key
from xshooter.model.history import Origin


class Holdings:
    """The files and the index of an archive that has been opened."""

    def __init__(self, root: Path, readonly: bool = False) -> None:
        self.store = Store(root)
        self.database = Database(root, readonly)

    def add(self, entries: Sequence[Entry]) -> dict[str, Record]:
        """Index written files, in one transaction. Their records come back by id, with their flags."""
        if not entries:
            return {}
        with self.database.writing() as connection:
            indexing.add(connection, entries)
        for entry in entries:
            self.store.settle(entry.record.path)
        return self.records(entry.record.id for entry in entries)

    def make_current(self, record: Record) -> Record:
        """A run has asked for this version. Arms that were joined from current spectra alone follow."""
        if record.newest:
            return record
        column = products.c
        with self.database.writing() as connection:
            latest = connection.scalar(select(func.max(column.asked)).where(column.observation == record.observation))
            asked = self.store.mark_asked(record.id, after=latest or record.written)
            connection.execute(update(products).where(column.id == record.id).values(asked=asked))
            indexing.rank(connection, [record])
        for joined in self._joined_from_current(record) if record.kind == "spectrum" else ():
            self.make_current(joined)
        return self.records([record.id]).get(record.id, record)

    def _joined_from_current(self, arm: Record) -> Iterator[Record]:
        children = select(parents.c.product).where(parents.c.parent == arm.id)
        for child in self.where(products.c.id.in_(children), products.c.arm != arm.arm):
            arms = self.where(products.c.id.in_(select(parents.c.parent).where(parents.c.product == child.id)))
            if all(each.newest for each in arms):
                yield child

    def records(self, ids: Iterable[str]) -> dict[str, Record]:
        """Those of these products that are indexed and whose files are there, by id."""
        found = (record for batch in indexing.batches(ids) for record in self.where(products.c.id.in_(batch)))
        return {record.id: record for record in found if self.has_file(record)}

    def has_file(self, record: Record) -> bool:
        return (self.store.root / record.path).is_file()

    def of_nights(self, nights: Iterable[str]) -> dict[str, Record]:
        """All that is indexed of them, by id."""
        batches = indexing.batches(sorted(nights))
        return {record.id: record for batch in batches for record in self.where(products.c.night.in_(batch))}

    def candidates(self, kind: str, arm: str, start: float, end: float) -> list[Record]:
        """Our own calibrations between two MJDs, in their newest versions, flagged ones included."""
        column = products.c
        ours = (column.source == OWN_SOURCE) & column.newest
        return self.where(column.kind == kind, column.arm == arm, column.mjd.between(start, end), ours)

    def made_with(self, keys: Container[str]) -> set[str]:
        """The ids of all that rests on the raw frames with these keys. An AFC window hands on nothing of its frames."""
        with self.database.reading() as connection:
            rows = connection.execute(select(frames.c.product, frames.c.file, frames.c.path)).all()
            windows = select(products.c.id).where(products.c.kind == "afc")
            new = found = {id for id, *names in rows if any(frame_key(Path(name).name) in keys for name in names)}
            while new:
                links = select(parents.c.product).where(parents.c.parent.not_in(windows))
                queries = (links.where(parents.c.parent.in_(batch)) for batch in indexing.batches(new))
                new = {id for query in queries for id in connection.scalars(query)} - found
                found = found | new
        return found

    def where(self, *conditions: ColumnElement[bool]) -> list[Record]:
        query = select(*(products.c[field.name] for field in fields(Record))).where(*conditions)
        with self.database.reading() as connection:
            rows = connection.execute(query.order_by("mjd", "arm", "id")).mappings().all()
        lists = ("contents", "fallbacks", "failed_checks")
        return [Record(**{**row, **{name: tuple(row[name]) for name in lists}}) for row in rows]

    def targets(self) -> list[str]:
        with self.database.reading() as connection:
            return list(connection.scalars(select(products.c.target).distinct()))

    def resume(self) -> None:
        """Index the files that a stopped run had finished."""
        self.store.sweep()
        self._adopt(self.store.pending())

    def recover(self, kind: str, night: str, id: str) -> Record | None:
        """Index a product's file, if a sound one is there."""
        return self._adopt([relative_path(kind, night, id)]).get(id)

    def _adopt(self, paths: Iterable[str]) -> dict[str, Record]:
        entries = []
        for path in paths:
            with suppress(ArchiveError):  # what is missing or damaged stays unindexed, so the run makes it again
                entries.append(self.store.entry(path))
        return self.add(entries)

    def load(self, record: Record) -> Any:
        """The product itself. A spectrum is handed the way to its exposures."""
        product = self.store.read(record.path)
        if record.kind in SPECTRUM_KINDS:
            product = replace(product, load_exposures=partial(self._all_exposures, product.origin))
        if record.kind == "spectrum" and record.arm in ARMS and product.origin.parents:
            made_from = {parent.kind: parent for parent in self.where(products.c.id.in_(product.origin.parents))}
            if "exposure" in made_from:
                product = replace(product, load_sensitivity=partial(self._load_any, made_from.get("sensitivity")))
        return product

    def _load_any(self, record: Record | None) -> Any:
        return record and self.load(record)

    def _all_exposures(self, spectrum: Origin) -> list[Any]:
        exposures, lost = self._exposures(spectrum.id), set(spectrum.parents) - set(self.records(spectrum.parents))
        if lost and len(exposures) < sum(frame.kind != FrameKind.SKY for frame in spectrum.frames):
            lacks = f"{self.store.root} lacks {', '.join(sorted(lost))}, from which the spectrum {spectrum.id} was made"
            raise ArchiveError(f"{lacks}: reduce the night {spectrum.night} again")
        return exposures

    def _exposures(self, spectrum: str) -> list[Any]:
        """Those on the target, by arm and time. Joined arms and combinations have spectra as their parents."""
        ids = select(parents.c.parent).where(parents.c.product == spectrum)
        exposures = []
        for parent in sorted(self.where(products.c.id.in_(ids)), key=lambda record: blue_to_red(record.arm)):
            if parent.kind in SPECTRUM_KINDS:
                exposures += self.load(parent).exposures
            elif parent.kind == "exposure" and parent.frame_kind != FrameKind.SKY:
                exposures.append(self.load(parent))
        return exposures
