"""Raw frames: what their headers say, and their pixels. The files are only ever read."""

import hashlib
from dataclasses import replace
from itertools import product
from os import PathLike
from pathlib import Path

import numpy as np
from isal import isal_zlib

from xshooter.errors import FrameError
from xshooter.fields import Array
from xshooter.formats.fits.fitsfile import FitsFile
from xshooter.formats.fits.frame_type import company
from xshooter.formats.fits.keywords import describe
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import Frame, FrameKind, RawImage

WIDEST_SCANS = 200  # columns of prescan and overscan together; ESO's have up to 96
UNDEFINED = 1e7  # ADU for a pixel that holds no number, so that it is flagged with the saturated ones


def read_frame(path: str | PathLike[str]) -> Frame:
    """The raw frame in a file, without its pixels."""
    file = FitsFile(Path(path))
    if kind := company(file.header):
        raise FrameError(f"{path}: is not a raw slit frame; it belongs with the {kind}")
    return frame_in(file)


def frame_in(file: FitsFile) -> Frame:
    frame = describe(file.header, file.path.absolute())
    return replace(frame, fingerprint=fingerprint(frame, _as_read_out(file.first_row(), frame)))


def fingerprint(frame: Frame, sample: Array) -> str:
    """A hash of what the reduction takes from the header, and of some of the data."""
    essentials = (frame.name, frame.arm, frame.kind, f"{frame.mjd:.7f}", frame.exptime, frame.mode, frame.gain)
    pointing = (frame.slit, frame.target, frame.technique, frame.offset, frame.airmass and round(frame.airmass, 5))
    return hashlib.sha256(" ".join(map(str, essentials + pointing)).encode() + sample.tobytes()).hexdigest()[:20]


def read_pixels(frame: Frame) -> RawImage:
    """The frame's pixels, parted from the scan regions and turned so that red is at high x and y."""
    pixels = _as_read_out(FitsFile(Path(frame.path)).pixels(), frame)
    label = f"{frame.name} crc32:{isal_zlib.crc32(pixels.data):08x}"
    pixels = _without_border(pixels.T if frame.detector.transposed else pixels, frame)
    if frame.integrations > 1:
        pixels = pixels * np.float32(frame.integrations)
    end = max(pixels.shape[1] - frame.overscan, 0)
    data, scans = pixels[:, frame.prescan : end], np.hstack((pixels[:, : frame.prescan], pixels[:, end:]))
    _require_whole_chip(frame, data, pixels.shape)
    if ARMS[frame.arm].rotated:
        data, scans = data[::-1, ::-1], scans[::-1, ::-1]
    return RawImage(frame=frame, data=np.ascontiguousarray(data), overscan=np.ascontiguousarray(scans), label=label)


def _as_read_out(values: Array, frame: Frame) -> Array:
    """In the type that the detector gives, whatever a user's tool has stored them in."""
    if not frame.detector.whole_adu:
        return np.maximum(np.fmin(values, UNDEFINED, dtype=np.float32), -UNDEFINED)  # NaN counts as saturated
    if values.dtype == np.uint16:
        return values
    return np.nan_to_num(values).round().clip(0, np.iinfo(np.uint16).max).astype(np.uint16)


def _without_border(pixels: Array, frame: Frame) -> Array:
    """A frame of another size than the whole chip's stays as it is."""
    (top, bottom), (left, right) = frame.detector.border
    rows, columns = ARMS[frame.arm].shape
    whole = pixels.shape == (top + rows + bottom, left + columns + right)
    return pixels[top : top + rows, left : left + columns] if whole else pixels


def _require_whole_chip(frame: Frame, data: Array, shape: tuple[int, ...]) -> None:
    """Only the flexure frames are windows."""
    rows, columns = ARMS[frame.arm].shape
    rows, columns = rows // frame.mode.biny, columns // frame.mode.binx
    if data.shape != (rows, columns) and (frame.kind != FrameKind.AFC or not data.size):
        raise FrameError(
            f"{frame.path}: has {data.shape[1]} x {data.shape[0]} pixels besides its scan regions, where {frame.arm} "
            f"in the mode {frame.mode} has {columns} x {rows}; {_cause(frame, shape, rows, columns)}"
        )


def _cause(frame: Frame, shape: tuple[int, ...], rows: int, columns: int) -> str:
    """Why a file of this `shape` does not hold the `rows` and `columns` that its header promises."""
    if shape[1] - rows in (0, sum(frame.detector.border[0])) and 0 <= shape[0] - columns <= WIDEST_SCANS:
        return f"it is transposed: the dispersion must run along {'x' if frame.detector.transposed else 'y'}"
    if shape[0] == rows and 0 <= shape[1] - columns <= WIDEST_SCANS:
        stated = f"{frame.prescan} + {frame.overscan} of the header's DET OUT1 PRSCX and OVSCX"
        return f"its scan regions are {shape[1] - columns} columns wide, not the {stated}"
    for arm, binx, biny in product(ARMS.values(), (1, 2), (1, 2)):
        if shape[0] == arm.shape[0] // biny and 0 <= shape[1] - arm.shape[1] // binx <= WIDEST_SCANS:
            return f"its size is that of {arm.name} binned {binx}x{biny}, so the header's arm or binning is wrong"
    return "windowed or trimmed frames cannot be reduced, nor those of another size"
