"""The bytes of a file that may be packed with gzip, compress, bzip2 or xz. Its content tells which, not its name."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import ncompress

from xshooter.errors import FrameError

_GZIP, _LZW, _BZIP2, _XZ = b"\x1f\x8b", b"\x1f\x9d", b"BZh", b"\xfd7zXZ\0"
_STREAMS: dict[bytes, Callable[[BinaryIO], Any]] = {_GZIP: gzip.open, _BZIP2: bz2.open, _XZ: lzma.open}


def unpack(path: Path, size: int) -> bytes:
    """The first `size` bytes of the content, or all if it is shorter. Unpacking stops soon after them."""
    with _opened(path) as (file, magic):
        if magic in _STREAMS:
            return _STREAMS[magic](file).read(size)
        return _uncompress(file, size) if magic == _LZW else file.read(size)


def holds(path: Path, size: int) -> bool | None:
    """Whether the content is at least `size` bytes long. None for packings in which only unpacking all would tell."""
    with _opened(path) as (file, magic):
        length = file.seek(0, io.SEEK_END)
        if magic != _GZIP:
            return None if magic else length >= size
        file.seek(max(length - 4, 0))
        if 0 <= int.from_bytes(file.read(4), "little") - size < 2880:  # the trailer has the length
            return True
    return len(unpack(path, size)) == size


@contextmanager
def _opened(path: Path) -> Iterator[tuple[BinaryIO, bytes]]:
    try:
        with path.open("rb") as file:
            opening = file.read(len(_XZ))
            file.seek(0)
            yield file, next(filter(opening.startswith, (_LZW, *_STREAMS)), b"")
    except EOFError as error:
        raise FrameError(f"{path}: the file is truncated; download it again") from error
    except (OSError, zlib.error, lzma.LZMAError, ValueError) as error:
        if not isinstance(error, OSError) or error.errno is None:  # gzip and bzip2 raise OSErrors without a number
            raise FrameError(f"{path}: the packed file is damaged ({error}); download it again") from error
        raise FrameError(f"{path}: cannot be read: {error.strerror or error}") from error


class _Prefix:
    """Both ends of an unpacking, which it stops by ending the input.

    Raising in `write` would abort the process, since ncompress writes its last bytes from a C++ destructor.
    """

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._wanted, self.content = file, size, io.BytesIO()

    def read(self, size: int) -> bytes:
        return self._file.read(size) if self._wanted else b""

    def write(self, chunk: bytes) -> int:
        self._wanted -= self.content.write(chunk[: self._wanted])
        return len(chunk)


def _uncompress(file: BinaryIO, size: int) -> bytes:
    prefix = _Prefix(file, size)
    if size:
        ncompress.decompress(prefix, prefix)
    return prefix.content.getvalue()
