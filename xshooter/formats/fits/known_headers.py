"""What the headers of raw files said when they were last read, so that a large download is not unpacked again."""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from xshooter.instrument.frame import Frame, FrameKind, ReadMode
from xshooter.version import ALGORITHM_VERSION, __version__

_READER = [__version__, ALGORITHM_VERSION, [field.name for field in fields(Frame)]]  # another may read them otherwise


class KnownHeaders:
    """A JSON file in `folder` for each folder of raw files. It only saves time: what is missing or spoilt is read anew.

    A file counts as the same while its size, its number and both of its times of change are.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._known: dict[Path, dict[str, Any]] = {}
        self._changed: set[Path] = set()

    def frame_in(self, path: Path, state: list[int]) -> Frame | None:
        """If the file is known in this `state_of` it."""
        with suppress(KeyError, TypeError, ValueError):
            then, values = self._of(path.parent)[path.name]
            parts = {"kind": FrameKind(values["kind"]), "mode": ReadMode(**values["mode"])}
            return Frame(**values | parts | {"fallbacks": tuple(values["fallbacks"])}) if then == state else None
        return None

    def note(self, path: Path, state: list[int], frame: Frame) -> None:
        self._of(path.parent)[path.name] = state, asdict(frame)
        self._changed.add(path.parent)

    def unsaved(self) -> dict[str, str]:
        """The name and the text of each file that has changed."""
        return {_name(raw): json.dumps({"reader": _READER, "files": self._known[raw]}) for raw in self._changed}

    def _of(self, raw: Path) -> dict[str, Any]:
        if raw not in self._known:
            self._known[raw] = {}
            with suppress(OSError, KeyError, TypeError, ValueError):
                content = json.loads((self.folder / _name(raw)).read_bytes())
                self._known[raw] = dict(content["files"]) if content["reader"] == _READER else {}
        return self._known[raw]


def state_of(path: Path) -> list[int]:
    """Empty if the file cannot be reached."""
    with suppress(OSError):
        status = path.stat()
        return [status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns]
    return []


def _name(raw: Path) -> str:
    return hashlib.sha256(os.fsencode(raw)).hexdigest()[:16] + ".json"
