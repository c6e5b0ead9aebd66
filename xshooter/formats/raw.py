"""Raw frames: what their headers say, and their pixels. The files are only ever read."""

import hashlib
import zlib
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from xshooter.errors import FrameError
from xshooter.fields import Array
from xshooter.formats.fitsfile import FitsFile
from xshooter.formats.keywords import describe
from xshooter.formats.kinds import company
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import Frame, FrameKind, RawImage


def read_frame(path: str | PathLike[str]) -> Frame:
    """The raw UVB or VIS frame in a file, without its pixels."""
    file = FitsFile(Path(path))
    if kind := company(file.header):
        raise FrameError(f"{path}: is not a raw UVB or VIS slit frame; it belongs with the {kind}")
    return frame_in(file)


def frame_in(file: FitsFile) -> Frame:
    frame = describe(file.header, file.path.absolute())
    return replace(frame, fingerprint=fingerprint(frame, file.first_row()))


def fingerprint(frame: Frame, sample: Array) -> str:
    """A hash of what the reduction takes from the header, and of some of the data."""
    essentials = (frame.name, frame.arm, frame.kind, f"{frame.mjd:.7f}", frame.exptime, frame.mode, frame.gain)
    pointing = (frame.slit, frame.target, frame.technique, frame.offset, frame.airmass and round(frame.airmass, 5))
    return hashlib.sha256(" ".join(map(str, essentials + pointing)).encode() + sample.tobytes()).hexdigest()[:20]


def read_pixels(frame: Frame) -> RawImage:
    """The frame's pixels, parted from the scan regions and turned so that red is at high x and y."""
    pixels = FitsFile(Path(frame.path)).pixels()
    end = max(pixels.shape[1] - frame.overscan, 0)
    data, scans = pixels[:, frame.prescan : end], np.hstack((pixels[:, : frame.prescan], pixels[:, end:]))
    _require_whole_chip(frame, data)
    if ARMS[frame.arm].rotated:
        data, scans = data[::-1, ::-1], scans[::-1, ::-1]
    label = f"{frame.name} crc32:{zlib.crc32(pixels.data):08x}"
    return RawImage(frame=frame, data=np.ascontiguousarray(data), overscan=np.ascontiguousarray(scans), label=label)


def _require_whole_chip(frame: Frame, data: Array) -> None:
    """Only the flexure frames are windows."""
    rows, columns = ARMS[frame.arm].shape
    rows, columns = rows // frame.mode.biny, columns // frame.mode.binx
    if data.shape != (rows, columns) and (frame.kind != FrameKind.AFC or not data.size):
        raise FrameError(
            f"{frame.path}: has {data.shape[1]} x {data.shape[0]} pixels besides its scan regions, where {frame.arm} "
            f"in the mode {frame.mode} has {columns} x {rows}; windowed or trimmed frames cannot be reduced"
        )
