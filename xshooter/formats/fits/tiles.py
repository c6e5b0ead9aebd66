"""The first row of an image from fpack, without Astropy's parsing of the whole file, which takes 30 times longer."""

from collections.abc import Callable

import numpy as np

from xshooter.fields import Array
from xshooter.formats.fits.header import Header

_DESCRIPTORS = {"P": ">u4", "Q": ">u8"}  # a tile's length and its place in the heap


def first_tile(header: Header, start: int, first: Callable[[int], bytes]) -> Array | None:
    """The stored values, if packed as fpack does by default: 16-bit rows in Rice's code. None for anything else.

    The table of tiles begins at `start`, and `first(size)` gives at least so many of the file's first bytes.
    """
    width, descriptor = header.integer("ZNAXIS1"), _DESCRIPTORS.get(header.text("TFORM1").lstrip("1")[:1])
    options = {header.text(f"ZNAME{n}"): header.integer(f"ZVAL{n}") for n in (1, 2)}
    layout = (header.text("ZCMPTYPE"), header.integer("ZBITPIX"), header.integer("TFIELDS"), options)
    tile = header.integer("ZTILE1", width), header.integer("ZTILE2", 1)
    if layout != ("RICE_1", 16, 1, {"BLOCKSIZE": 32, "BYTEPIX": 2}) or tile != (width, 1) or not descriptor:
        return None
    try:
        from astropy.io.fits.hdu.compressed._codecs import Rice1

        length, place = map(int, np.frombuffer(first(start + 16), descriptor, 2, start))
        if place or "THEAP" in header or not 0 < length < 4 * width + 32:
            return None
        heap = start + header.integer("NAXIS1") * header.integer("NAXIS2")
        packed = np.frombuffer(first(heap + length), np.uint8, length, heap)
        return np.asarray(Rice1(blocksize=32, bytepix=2, tilesize=width).decode(packed)).astype(">i2").reshape(1, width)
    except Exception:  # the codec is not public; and of a damaged file, Astropy's own reading names the fault
        return None
