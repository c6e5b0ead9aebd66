"""One product as one HDF5 file that describes itself and carries its own checksum."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5p, h5s, h5t
from isal import isal_zlib

from xshooter.archive.files.codec import Encoder, decode
from xshooter.archive.kinds import model_of
from xshooter.errors import ArchiveError
from xshooter.fields import Array
from xshooter.model.history import Product

FORMAT_VERSION = 2
_USER_BLOCK = 512  # bytes at the start that HDF5 leaves to us
_INFLATE_FROM = 1 << 20  # bytes from which an array is unpacked here, twice as fast as by HDF5
_COMPRESS_FROM = 8192  # bytes; smaller arrays gain less than a chunk's bookkeeping costs


def file_image(product: Product, kind: str, written: str) -> memoryview:
    """The file's bytes. They are made in memory, because HDF5 does not recover from a full disk."""
    encoder, buffer = Encoder(), io.BytesIO()
    values = encoder.model(product, model_of(kind))
    with h5py.File(buffer, "w", libver=("v110", "v110"), userblock_size=_USER_BLOCK) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, value in {**values, "written": written, "glossary": encoder.glossary}.items():
            file.attrs[name] = np.bytes_(
                json.dumps(value, separators=(",", ":"), default=lambda number: number.tolist())
            )
        for name, (array, unit) in encoder.arrays.items():
            _write_array(file, name, array, unit)
    image = buffer.getbuffer()
    image[:_USER_BLOCK] = _checksum_block(isal_zlib.crc32(image[_USER_BLOCK:]))
    return image


def _write_array(file: h5py.File, name: str, array: Array, unit: str) -> None:
    """Through h5py's lower level: an exposure has some 350 arrays, and `create_dataset` would double its time."""
    array = np.asarray(array, order="C")
    links = h5p.create(h5p.LINK_CREATE)
    links.set_create_intermediate_group(True)
    kind, space = h5t.py_create(array.dtype, logical=True), h5s.create_simple(array.shape)
    packed = array.nbytes >= _COMPRESS_FROM
    dataset = h5d.create(file.id, name.encode(), kind, space, dcpl=_one_chunk(array) if packed else None, lcpl=links)
    if packed:
        dataset.write_direct_chunk((0,) * array.ndim, _deflated(array))
    else:
        dataset.write(h5s.ALL, h5s.ALL, array)
    if unit:
        text = np.array(unit.encode())
        h5a.create(dataset, b"unit", h5t.py_create(text.dtype), h5s.create(h5s.SCALAR)).write(text)


def _one_chunk(array: Array) -> h5p.PropDCID:
    layout = h5p.create(h5p.DATASET_CREATE)
    layout.set_chunk(array.shape)
    layout.set_shuffle()
    layout.set_deflate(1)
    return layout


def _deflated(array: Array) -> bytes:
    """What HDF5's shuffle and gzip filters would give, so any reader undoes it, but several times faster."""
    planes = array.reshape(-1).view(np.uint8).reshape(-1, array.itemsize).T
    return isal_zlib.compress(np.ascontiguousarray(planes).data, 1)


def _inflate(chunk: bytes, array: Array) -> None:
    """Undo `_deflated`, into `array`."""
    try:
        planes = np.frombuffer(isal_zlib.decompress(chunk, bufsize=array.nbytes), np.uint8).reshape(array.itemsize, -1)
    except isal_zlib.error as error:  # type: ignore[misc]
        raise ValueError(error) from error
    for number, plane in enumerate(planes):
        array.reshape(-1).view(np.uint8)[number :: array.itemsize] = plane


def _checksum_block(checksum: int) -> bytes:
    return f"xshooter HDF5 product\ncrc32 from byte {_USER_BLOCK}: {checksum:08x}\n".encode().ljust(_USER_BLOCK, b"\0")


def read_file(path: Path) -> tuple[Product, str]:
    """The product, and when it was written. The whole file is held against its checksum first."""
    with _opened(path) as file:
        version = int(file.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise ArchiveError(f"{path} has format {version}, newer than format {FORMAT_VERSION}: upgrade xshooter")
        _verify(path)
        values = {name: json.loads(text) for name, text in file.attrs.items() if isinstance(text, bytes)}
        return decode(values, model_of(values["origin"]["kind"]), _Arrays(path, file)), values["written"]


def _verify(path: Path) -> None:
    with path.open("rb") as stream:
        block_read, checksum = stream.read(_USER_BLOCK), 0
        while block := stream.read(1 << 20):
            checksum = isal_zlib.crc32(block, checksum)
    if block_read != _checksum_block(checksum):
        raise ArchiveError(f"{path} is damaged: its checksum does not match")


class _Arrays:
    """Reads the arrays of an open file by name. It pickles as the file's path."""

    def __init__(self, path: Path, file: Any = None) -> None:
        self._path, self._file = path, file

    def __call__(self, name: str) -> Array:
        dataset = h5d.open(self._file.id, name.encode())
        array = np.empty(dataset.shape, dataset.dtype)
        if array.nbytes >= _INFLATE_FROM:
            _inflate(dataset.read_direct_chunk((0,) * array.ndim)[1], array)
        else:
            dataset.read(h5s.ALL, h5s.ALL, array)
        return array

    @contextmanager
    def reopened(self) -> Iterator["_Arrays"]:
        with _opened(self._path) as file:
            yield _Arrays(self._path, file)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Arrays, (self._path,)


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
