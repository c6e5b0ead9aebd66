"""What a download holds: our frames once each, the company counted by kind, and the files that cannot be read."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from xshooter.errors import FrameError
from xshooter.formats.fits.fitsfile import FitsFile, NotFits
from xshooter.formats.fits.frame_type import company
from xshooter.formats.fits.known_headers import KnownHeaders, state_of
from xshooter.formats.fits.raw import frame_in
from xshooter.instrument.frame import Frame, FrameKind

_FITS_NAME = re.compile(r"\.(fits?|fts|fz)(\.(z|gz|fz|bz2|xz|zip))*$", re.IGNORECASE)
_BY_SUFFIX = {".xml": "XML files", ".txt": "logs and text files", ".log": "logs and text files"}
_OFF_SLIT = 11.0  # arcsec: the slit's length


@dataclass(frozen=True)
class Survey:
    frames: tuple[Frame, ...] = ()  # each once, by time
    skipped: dict[str, list[Path]] = field(default_factory=dict)  # by kind, named in the plural
    failures: list[FrameError] = field(default_factory=list)
    unreadable: dict[Path, FrameError] = field(default_factory=dict)  # those of the failures that are one file's


def survey(paths: Iterable[str | os.PathLike[str]], known: KnownHeaders | None = None) -> Survey:
    """Read the headers of these files, and of all files in and below these folders, unless they are `known`."""
    found, frames = Survey(), dict[str, Frame]()
    for path in find_files(paths, found.failures):
        try:
            content = _recalled(path, known) if known else _identify(path)
        except FrameError as error:
            found.failures.append(error)
            found.unreadable[path] = error
            continue
        if isinstance(content, str):
            found.skipped.setdefault(content, []).append(path)
        elif (earlier := frames.setdefault(content.fingerprint, content)) is not content:
            frames[content.fingerprint], spare = sorted((earlier, content), key=_is_damaged)
            found.skipped.setdefault("duplicates", []).append(Path(spare.path))
    ordered = sorted(frames.values(), key=lambda frame: (frame.mjd, frame.arm, frame.fingerprint))
    return replace(found, frames=_with_untyped_sky(ordered))


def find_files(paths: Iterable[str | os.PathLike[str]], failures: list[FrameError]) -> Iterator[Path]:
    """These files and all below these folders, by name. Links are followed, but no folder is entered twice."""
    waiting, entered = [Path(path) for path in paths][::-1], set()
    while waiting:
        path = waiting.pop()
        try:
            if not os.path.lexists(path):
                failures.append(FrameError(f"{path}: there is no such file or folder"))
            elif not path.is_dir():
                yield path
            elif path.resolve() not in entered:
                entered.add(path.resolve())
                waiting += sorted(path.iterdir(), reverse=True)
        except OSError as error:
            failures.append(FrameError(f"{path}: cannot be read: {error.strerror}"))


def open_fits(path: Path) -> FitsFile | str:
    """The FITS file, whatever its name, or else the kind of file that it is. One named as FITS must be FITS."""
    if path.name.startswith("._") or path.name.lower() in (".ds_store", "thumbs.db"):
        return "system files"
    try:
        if not path.is_file():  # opening a pipe would wait for ever
            raise NotFits(f"{path}: is a broken link, or not a regular file")
        return FitsFile(path)
    except NotFits:
        if _FITS_NAME.search(path.name):
            raise
        return _BY_SUFFIX.get(path.suffix.lower(), "other files")


def _identify(path: Path) -> Frame | str:
    file = open_fits(path)
    return file if isinstance(file, str) else company(file.header) or frame_in(file)


def _recalled(path: Path, known: KnownHeaders) -> Frame | str:
    state = state_of(path)  # before the reading, so that a change during it shows next time
    if frame := known.frame_in(path, state):
        return frame
    if isinstance(content := _identify(path), Frame) and state:
        known.note(path, state, content)
    return content


def _is_damaged(frame: Frame) -> bool:
    """Of two copies, a whole one comes first: the other may be a broken download."""
    file = FitsFile(Path(frame.path))
    if (whole := file.is_whole()) is not None:
        return not whole
    try:
        file.pixels()
    except FrameError:
        return True
    return False


def _with_untyped_sky(frames: list[Frame]) -> tuple[Frame, ...]:
    """An OFFSET template that types no frame as sky: those a slit's length or more off the target are its sky."""
    offsets = [frame for frame in frames if frame.technique == "OFFSET"]
    typed = {frame.template for frame in offsets if frame.kind == FrameKind.SKY}
    untyped = {frame.template for frame in offsets if abs(frame.offset or 0) < _OFF_SLIT} - typed
    note = "a frame typed as the target lies far off it, and is taken as sky"
    return tuple(
        replace(frame, kind=FrameKind.SKY, fallbacks=(*frame.fallbacks, note))
        if frame.technique == "OFFSET" and frame.template in untyped and abs(frame.offset or 0) >= _OFF_SLIT
        else frame
        for frame in frames
    )
