"""The archive's HDF5 files. Workers use them without the index."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from uuid import uuid4

from xshooter.archive.files.hdf5 import file_image, read_file
from xshooter.archive.records import Entry, Record, entry_of
from xshooter.errors import ArchiveError
from xshooter.model.history import Product

_ABANDONED_AFTER = 3600.0  # s; a younger temporary file may belong to a run that is still going
_TIME = "%Y-%m-%dT%H:%M:%S.%f"


def relative_path(kind: str, night: str, id: str) -> str:
    if not re.fullmatch(r"\d{4}-\d\d-\d\d/[a-z]+_[\w-]+", name := f"{night}/{kind}_{id}"):
        raise ArchiveError(f"{name!r} cannot name a file of the archive")
    return f"{night[:4]}/{name}.h5"


@dataclass(frozen=True)
class Store:
    """A file appears whole or not at all. A note in `incoming/` marks it until it is indexed."""

    root: Path

    @property
    def _incoming(self) -> Path:
        return self.root / "incoming"

    def write(self, product: Product) -> Entry:
        if (origin := product.origin) is None:
            raise ArchiveError(f"{product!r} has no origin, so it has no place in {self.root}")
        path = relative_path(origin.kind, origin.night, origin.id)
        written = datetime.now(UTC).strftime(_TIME)
        image = file_image(product, origin.kind, written)
        entry = entry_of(product, path, len(image), written)
        with self._failing(path, "written"):
            self._place(image, path, pending=True)
        return entry

    def write_text(self, path: str, text: str) -> None:
        with self._failing(path, "written"):
            self._place(text.encode(), path, pending=False)

    def mark_asked(self, id: str, after: str) -> str:
        """Note that a run has come back to a product. The time is later than `after`, whatever the clocks say."""
        earliest = datetime.fromisoformat(after) + timedelta(microseconds=1)
        asked = max(datetime.now(UTC).strftime(_TIME), earliest.strftime(_TIME))
        self.write_text(_mark(id), asked)
        return asked

    def delete(self, path: str) -> None:
        with self._failing(path, "removed"):
            (self.root / path).unlink(missing_ok=True)

    def discard(self, record: Record) -> None:
        """Delete a product's file, and the folders that this leaves empty."""
        path = relative_path(record.kind, record.night, record.id)
        self.delete(path)
        with suppress(ArchiveError, OSError):  # what is left does no harm
            self.delete(_mark(record.id))
            for folder in Path(path).parents[:-1]:
                (self.root / folder).rmdir()

    @contextmanager
    def _failing(self, path: str, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ArchiveError(f"{self.root / path} cannot be {verb}: {error.strerror or error}") from error

    def _place(self, image: memoryview | bytes, path: str, pending: bool) -> None:
        target, temporary = self.root / path, self._incoming / f"{uuid4().hex}.tmp"
        self._incoming.mkdir(exist_ok=True)
        try:
            with temporary.open("xb") as stream:
                stream.write(image)
                stream.flush()
                os.fsync(stream.fileno())
            target.parent.mkdir(parents=True, exist_ok=True)
            if pending:
                self._note(path).touch()
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
        _sync_folder(target.parent)

    def read(self, path: str) -> Any:
        """The product in a file, by its path within the archive."""
        return read_file(self.root / path)[0]

    def entry(self, path: str) -> Entry:
        """What `write` returned for this file, and when a run last came back to it."""
        product, written = read_file(self.root / path)
        entry = entry_of(product, path, (self.root / path).stat().st_size, written)
        return replace(entry, record=replace(entry.record, asked=self._asked(entry.record.id)))

    def _asked(self, id: str) -> str:
        try:
            return datetime.fromisoformat((self.root / _mark(id)).read_text("ascii").strip()).strftime(_TIME)
        except (OSError, ValueError):
            return ""

    def paths(self) -> list[str]:
        return sorted(path.relative_to(self.root).as_posix() for path in self.root.glob("[0-9]*/*/[!.]*.h5"))

    def pending(self) -> list[str]:
        """The files that a run has finished but not yet indexed."""
        paths = (note.stem.replace("+", "/") for note in self._incoming.glob("*.pending"))
        return sorted(path for path in paths if (self.root / path).is_file())

    def settle(self, path: str) -> None:
        """Note that a file is indexed."""
        with suppress(OSError):  # a note left behind costs only a second look
            self._note(path).unlink()

    def sweep(self) -> None:
        """Remove what killed runs left half written."""
        for path in self._incoming.glob("*.tmp"):
            with suppress(OSError):  # another run may have been quicker
                if time.time() - path.stat().st_mtime > _ABANDONED_AFTER:
                    path.unlink()

    def _note(self, path: str) -> Path:
        return self._incoming / f"{path.replace('/', '+')}.pending"


def _mark(id: str) -> str:
    return f"asked/{id}.txt"


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, on the file systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
