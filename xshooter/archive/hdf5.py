"""One product as one HDF5 file that describes itself and carries its own checksum."""

import io
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from xshooter.archive.codec import Encoder, decode
from xshooter.archive.kinds import model_of
from xshooter.errors import ArchiveError
from xshooter.fields import Array
from xshooter.model.history import Product

FORMAT_VERSION = 1
_USER_BLOCK = 512  # bytes at the start that HDF5 leaves to us
_COMPRESS_FROM = 32_768  # bytes; below, a chunk's bookkeeping costs more time than it saves space
_CHUNK_BYTES = 262_144  # small enough to be shuffled and packed within the processor's cache


def file_image(product: Product, kind: str, written: str) -> memoryview:
    """The file's bytes. They are made in memory, because HDF5 does not recover from a full disk."""
    encoder, buffer = Encoder(), io.BytesIO()
    values = encoder.model(product, model_of(kind))
    with h5py.File(buffer, "w", libver=("v110", "v110"), userblock_size=_USER_BLOCK, rdcc_nbytes=0) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, value in {**values, "written": written, "glossary": encoder.glossary}.items():
            file.attrs[name] = np.bytes_(json.dumps(value, default=lambda number: number.tolist()))
        for name, (array, unit) in encoder.arrays.items():
            dataset = file.create_dataset(name, data=array, **_packing(array))
            if unit:
                dataset.attrs["unit"] = np.bytes_(unit.encode())
    image = buffer.getbuffer()
    image[:_USER_BLOCK] = _seal(zlib.crc32(image[_USER_BLOCK:]))
    return image


def _packing(array: Array) -> dict[str, Any]:
    if array.nbytes < _COMPRESS_FROM:
        return {}
    rows = min(len(array), max(1, _CHUNK_BYTES * len(array) // array.nbytes))
    return {"chunks": (rows, *array.shape[1:]), "compression": "lzf", "shuffle": array.itemsize > 1}


def _seal(checksum: int) -> bytes:
    return f"xshooter HDF5 product\ncrc32 from byte {_USER_BLOCK}: {checksum:08x}\n".encode().ljust(_USER_BLOCK, b"\0")


def read_file(path: Path) -> tuple[Product, str]:
    """The product, and when it was written. The whole file is held against its checksum first."""
    arrays = _Arrays(path)
    with arrays.opened() as file:
        version = int(file.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise ArchiveError(f"{path} has format {version}, newer than format {FORMAT_VERSION}: upgrade xshooter")
        _verify(path)
        values = {name: json.loads(text) for name, text in file.attrs.items() if isinstance(text, bytes)}
        return decode(values, model_of(values["origin"]["kind"]), arrays), values["written"]


def _verify(path: Path) -> None:
    with path.open("rb") as stream:
        seal, checksum = stream.read(_USER_BLOCK), 0
        while block := stream.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    if seal != _seal(checksum):
        raise ArchiveError(f"{path} is damaged: its checksum does not match")


class _Arrays:
    """Reads a file's arrays by name, also after the file was closed, as lazy mappings need."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: h5py.File | None = None

    def __call__(self, name: str) -> Array:
        if self._file is not None:
            return np.asarray(self._file[name][()])
        with _opened(self._path) as file:
            return np.asarray(file[name][()])

    @contextmanager
    def opened(self) -> Iterator[h5py.File]:
        try:
            with _opened(self._path) as self._file:
                yield self._file
        finally:
            self._file = None


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """Through a Python stream, since HDF5's own file locks fail on some shared and read-only disks."""
    try:
        stream = path.open("rb")
    except FileNotFoundError as error:
        raise ArchiveError(f"{path} is missing") from error
    except OSError as error:
        raise ArchiveError(f"{path} cannot be read: {error.strerror}") from error
    try:
        with stream, h5py.File(stream, "r") as file:
            yield file
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise ArchiveError(f"{path} is damaged: {error}") from error
