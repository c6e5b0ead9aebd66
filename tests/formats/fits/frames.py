"""Small raw frames, written card by card so that a test can break the standard as real files do."""

import bz2
import gzip
import io
import lzma

import ncompress
import numpy as np
from astropy.io import fits

from xshooter.instrument.arms import ARMS

CARDS = {
    "INSTRUME": "XSHOOTER",
    "ARCFILE": "XSHOO.2019-08-22T23:46:55.000.fits",
    "DATE-OBS": "2019-08-22T23:46:55.000",
    "MJD-OBS": 58717.99091435,
    "EXPTIME": 600.0,
    "RA": 245.891,
    "DEC": -39.2295,
    "ESO SEQ ARM": "UVB",
    "ESO DPR TYPE": "OBJECT",
    "ESO DPR TECH": "ECHELLE,SLIT,NODDING",
    "ESO DET READ CLOCK": "100k/1pt/hg",
    "ESO DET WIN1 BINX": 16,
    "ESO DET WIN1 BINY": 10,
    "ESO DET OUT1 PRSCX": 3,
    "ESO DET OUT1 OVSCX": 5,
    "ESO DET OUT1 CONAD": 0.62,
    "ESO DET OUT1 GAIN": 1.6,
    "ESO DET OUT1 RON": 2.6,
    "ESO INS OPTI3 NAME": "1.0x11",
    "ESO INS OPTI4 NAME": "0.9x11",
    "ESO OBS ID": 7,
    "ESO OBS TARG NAME": "Faint star",
    "ESO TPL START": "2019-08-22T23:35:40",
    "ESO SEQ CUMOFF Y": 2.5,
    "ESO ADA POSANG": -101.88768,
    "ESO TEL ALT": 30.0,
    "ESO TEL AIRM START": 1.2,
    "ESO TEL AIRM END": 1.3,
    "ESO TEL AMBI FWHM START": 0.7,
    "ESO TEL AMBI FWHM END": 0.9,
    "ESO TEL AMBI RHUM": 10.0,
}


def raw_pixels(arm="UVB", seed=0):
    rows, columns = ARMS[arm].shape
    return np.random.default_rng(seed).integers(0, 65536, (rows // 10, columns // 16 + 8), np.uint16)


def card(keyword, value):
    """Bytes go in as they are."""
    text = value if isinstance(value, bytes) else (f"'{value}'" if isinstance(value, str) else f"{value:>20}").encode()
    start = f"HIERARCH {keyword} = " if len(keyword) > 8 else f"{keyword:8}= "
    return (start.encode() + text).ljust(80)[:80]


def header_bytes(shape, changes=None):
    """A change to None drops the card."""
    structure = {"SIMPLE": b"T".rjust(20), "BITPIX": 16, "NAXIS": 2, "NAXIS1": shape[1], "NAXIS2": shape[0]}
    cards = structure | {"BZERO": 32768} | CARDS | (changes or {})
    text = b"".join(card(*pair) for pair in cards.items() if pair[1] is not None) + b"END".ljust(80)
    return text + b" " * (-len(text) % 2880)


def frame_bytes(changes=None, pixels=None):
    pixels = raw_pixels() if pixels is None else pixels
    data = (pixels ^ 32768).astype(">u2").tobytes()
    return header_bytes(pixels.shape, changes) + data + bytes(-len(data) % 2880)


def write(path, changes=None, pixels=None, packing="plain"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(PACKINGS[packing](frame_bytes(changes, pixels)))
    return path


def _fpack(content):
    packed = io.BytesIO()
    with fits.open(io.BytesIO(content)) as hdus:
        fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(hdus[0].data, hdus[0].header)]).writeto(packed)
    return packed.getvalue()


PACKINGS = {"plain": bytes, "gz": gzip.compress, "Z": lambda content: ncompress.compress(content), "fz": _fpack}
PACKINGS |= {"bz2": lambda content: bz2.compress(content, 1), "xz": lambda content: lzma.compress(content, preset=0)}
