"""A run's failures go into the archive, and those that it has mended leave it."""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

from xshooter.archive.index import failures
from xshooter.archive.index.database import Database
from xshooter.archive.index.failures import UNREADABLE, Failure
from xshooter.archive.index.indexing import storable
from xshooter.errors import XshooterError
from xshooter.formats.fits.fitsfile import FitsFile
from xshooter.formats.fits.keywords import describe
from xshooter.instrument.arms import joined_name
from xshooter.instrument.frame import MJD_ZERO, Frame, night_of
from xshooter.instrument.naming import FILE_ENDINGS
from xshooter.reduction.planning.jobs import Job
from xshooter.reduction.planning.sorting import on_target

_TIME_IN_NAME = re.compile(r"XSHOO\.(\d{4}-\d\d-\d\dT\d\d)[:_-](\d\d)")


def failure_of(kind: str, frames: Sequence[Frame], error: XshooterError) -> Failure:
    first = (on_target(tuple(frames)) or frames)[0]
    arm, names = joined_name(frame.arm for frame in frames), tuple(frame.name for frame in frames)
    place = {"night": first.night, "arm": arm, "target": first.target, "file": first.name, "path": first.path}
    return Failure(kind=kind, message=str(error), frames=names, **place)


def remember_jobs(database: Database, tried: Iterable[Job], found: Iterable[Failure]) -> None:
    """What a run has found of the frames of its jobs replaces what earlier runs did."""
    seen = _Seen(frame for job in tried for frame in (*job.frames, *job.afc_frames))
    failures.update(database, filter(seen.has, failures.known(database)), found)


def unreadable_files(errors: Mapping[Path, XshooterError], frames: Collection[Frame] = ()) -> tuple[Failure, ...]:
    """As the archive keeps them. One that has a sound copy among `frames` is no loss."""
    seen = _Seen(frames if errors else ())
    found = (_unreadable(path.absolute(), error, frames) for path, error in errors.items())
    return tuple(failure for failure in found if not seen.has(failure))


def remember_files(
    database: Database, unreadable: Sequence[Failure], frames: Iterable[Frame] = (), read: Iterable[Path] = ()
) -> None:
    """Keep the files that are `unreadable`, and forget those that were `read` or that are gone from beside `frames`.

    It takes frames of the same night to show that a file is gone, since a folder for downloads is often reused.
    """
    tried = {_stem(path.absolute()) for path in read} | {_stem(failure.path) for failure in unreadable}
    visited = {(os.path.dirname(storable(frame.path)), frame.night) for frame in frames}

    def is_past(old: Failure) -> bool:
        revisited = (os.path.dirname(old.path), old.night) in visited
        still_there = old.arm and os.path.lexists(old.path)  # one without a header would be among the unreadable
        return (revisited and not still_there) or (old.kind == UNREADABLE and _stem(old.path) in tried)

    failures.update(database, filter(is_past, failures.known(database)), unreadable)


class _Seen:
    """Frames by their names and their paths, whatever their packing."""

    def __init__(self, frames: Iterable[Frame]) -> None:
        self._keys = {key for f in frames for key in ((_stem(f.name), f.night), (_stem(f.path), "")) if key[0]}

    def has(self, failure: Failure) -> bool:
        keys = {(_stem(failure.path), ""), *((_stem(name), failure.night) for name in failure.frames)}
        return not keys.isdisjoint(self._keys)


def _stem(name: str | Path) -> str:
    return FILE_ENDINGS.sub("", storable(str(name))).replace(":", "_")


def _unreadable(path: Path, error: XshooterError, neighbours: Collection[Frame]) -> Failure:
    """With as much as its header still tells."""
    night = ""
    with suppress(XshooterError, OSError, OverflowError):
        if path.is_file():
            header = FitsFile(path).header
            night = night_of(mjd) if (mjd := header.number("MJD-OBS")) else ""
            return failure_of(UNREADABLE, [describe(header, path)], error)
    night = night or _night_in_name(path) or _night_beside(path, neighbours)
    return Failure(
        kind=UNREADABLE, night=night, file=path.name, path=str(path), message=str(error), frames=(path.name,)
    )


def _night_in_name(path: Path) -> str:
    with suppress(ValueError, OverflowError):
        if time := _TIME_IN_NAME.search(path.name):
            return night_of((datetime.fromisoformat(f"{time[1]}:{time[2]}") - MJD_ZERO) / timedelta(days=1))
    return ""


def _night_beside(path: Path, frames: Collection[Frame]) -> str:
    """That of the frame whose path begins most alike."""
    shared = os.path.commonprefix  # letter by letter, so that numbered files find their neighbours
    nearest = max(frames, key=lambda frame: len(shared([frame.path, str(path)])), default=None)
    return nearest.night if nearest else ""
