"""A FITS file in any packing: its header at once, its pixels on demand, and both within limits."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from xshooter.errors import FrameError, XshooterError
from xshooter.fields import Array
from xshooter.formats.fits.header import BLOCK, CARD, Header, header_length
from xshooter.formats.fits.packing import holds, unpack
from xshooter.formats.fits.tiles import first_tile

MAX_HEADER_CARDS = 10_000  # real headers have under 1,000
MAX_PIXELS = 25_000_000  # a full VIS frame has 8.4 million
MAX_FILE_BYTES = 200_000_000  # unpacked

_FIRST_READ = 16 * BLOCK  # holds a real header and the first row
_PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", -32: ">f4", -64: ">f8"}


class NotFits(FrameError):
    """The file is something else, which is a fault only if its name promises FITS."""


class FitsFile:
    """Opening reads the header alone. In a file from fpack that is the primary's and the packed image's together."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._head = unpack(path, _FIRST_READ)
        self._require_fits()
        self._start = self._header_end(0)
        self.header = Header(self._head[: self._start])
        self._tiled = False
        if not self.header.integer("NAXIS"):
            self._enter_packed_image()

    def first_row(self) -> Array:
        """The same in every packing, and cheap to reach. A truncated file is refused, if that shows as cheaply."""
        self._require_image()
        if self.is_whole() is False:
            raise self._truncated()
        if self._tiled:
            tile = first_tile(self.header, self._start, self._first)
            return self._untiled(slice(1)) if tile is None else self._scaled(tile)
        return self._plain(self._first(self._start + self._shape[1] * self._pixel_type.itemsize), 1)

    def is_whole(self) -> bool | None:
        """None if only reading the pixels will tell."""
        return holds(self.path, self._end)

    def pixels(self) -> Array:
        """The image in ADU: uint16 if it is stored so, else float32."""
        self._require_image()
        if self._tiled:
            return self._untiled(slice(None))
        return self._plain(unpack(self.path, self._end + BLOCK), self._shape[0])  # past the end, gzip checks its sum

    def hdus(self) -> list[Any]:
        """All of the file, as Astropy reads it."""
        with self._opened() as hdus:
            if sum(np.prod(getattr(hdu, "shape", ()), dtype=float) for hdu in hdus) > MAX_PIXELS:
                raise FrameError(f"{self.path}: declares images past the limit of {MAX_PIXELS:,} pixels")
            for hdu in hdus:
                _ = hdu.data  # read now, while errors are caught
            return list(hdus)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        from astropy.io import fits

        content = unpack(self.path, MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise FrameError(f"{self.path}: unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes")
        try:
            with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(content)) as hdus:
                yield hdus
        except XshooterError:
            raise
        except Exception as error:  # Astropy has no common base for what a damaged file makes it raise
            raise FrameError(f"{self.path}: is damaged or truncated ({error}); download it again") from error

    def _require_fits(self) -> None:
        if self._head.startswith(b"SIMPLE"):
            return
        opening = self._head[:1000].lower()
        cause = "is a web page, not FITS" if b"<html" in opening or b"<!doctype html" in opening else "is not FITS"
        raise NotFits(f"{self.path}: {cause if opening else 'is empty'}; download it again")

    def _enter_packed_image(self) -> None:
        following = self._first(self._start + CARD)[self._start :]
        if len(following) < CARD and "INSTRUME" not in self.header:  # all that is left of a file from fpack
            raise self._truncated()
        if following.startswith(b"XTENSION"):
            end = self._header_end(self._start)
            both = Header(self._head[:end])
            if both.text("ZIMAGE") == "T":
                self.header, self._start, self._tiled = both, end, True

    def _require_image(self) -> None:
        rows, columns = self._shape
        if self._structure("NAXIS") != 2 or min(rows, columns) < 1 or self._structure("BITPIX") not in _PIXEL_TYPES:
            raise FrameError(f"{self.path}: holds no 2D image, so it is not a raw frame as ESO's archive serves it")
        if rows * columns > MAX_PIXELS or not self._start < self._end <= MAX_FILE_BYTES or self._oversized_tiles:
            raise FrameError(
                f"{self.path}: declares {columns} x {rows} pixels in {self._end:,} bytes; "
                f"the limits are {MAX_PIXELS:,} pixels and {MAX_FILE_BYTES:,} bytes"
            )

    def _first(self, size: int) -> bytes:
        if size > len(self._head) >= _FIRST_READ:
            self._head = unpack(self.path, size)
        return self._head

    def _header_end(self, start: int) -> int:
        limit = start + MAX_HEADER_CARDS * CARD
        length = header_length(self._head, start) or header_length(self._first(limit), start)
        if length:
            return start + length
        if len(self._head) < limit:
            raise self._truncated()
        raise FrameError(f"{self.path}: the header does not end within the limit of {MAX_HEADER_CARDS:,} cards")

    def _truncated(self) -> FrameError:
        return FrameError(f"{self.path}: the file is truncated; download it again")

    def _structure(self, keyword: str) -> int:
        return self.header.integer("Z" * self._tiled + keyword)

    @property
    def _shape(self) -> tuple[int, int]:
        return self._structure("NAXIS2"), self._structure("NAXIS1")

    @property
    def _pixel_type(self) -> np.dtype:
        return np.dtype(_PIXEL_TYPES[self._structure("BITPIX")])

    @property
    def _oversized_tiles(self) -> bool:
        return self._tiled and self.header.integer("ZTILE1", 1) * self.header.integer("ZTILE2", 1) > MAX_PIXELS

    @property
    def _end(self) -> int:
        """Where the data end; for packed tiles, that is a table and its heap."""
        bits, width, height, heap = map(self.header.integer, ("BITPIX", "NAXIS1", "NAXIS2", "PCOUNT"))
        return self._start + abs(bits) // 8 * width * height + heap

    def _plain(self, content: bytes, rows: int) -> Array:
        count = rows * self._shape[1]
        if len(content) < self._start + count * self._pixel_type.itemsize:
            raise self._truncated()
        return self._scaled(np.frombuffer(content, self._pixel_type, count, self._start).reshape(rows, -1))

    def _scaled(self, values: Array) -> Array:
        scale, zero = self.header.number("BSCALE") or 1.0, self.header.number("BZERO") or 0.0
        if (values.dtype, scale, zero) == (">i2", 1, 32768):
            return values.view(">u2") ^ np.uint16(32768)
        with np.errstate(all="ignore"):
            return values.astype(np.float32) * np.float32(scale) + np.float32(zero)

    def _untiled(self, rows: slice) -> Array:
        with self._opened() as hdus:
            values = hdus[1].section[rows]
            return values if values.dtype == np.uint16 else values.astype(np.float32)
