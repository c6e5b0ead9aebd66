"""What the frames of one calibration must share. A run sorts them so; a user who passes them by hand may not."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from xshooter.errors import CalibrationError
from xshooter.instrument.frame import Frame, FrameKind, RawImage

PAIR_PAUSE = 600.0  # s from a lamp's frame to its lamp-off frame, at the most; they follow within about a minute


def are_a_pair(lit: Frame, off: Frame) -> bool:
    """Only its template and its time tell what a lamp-off frame belongs to."""
    alike = all(getattr(lit, name) == getattr(off, name) for name in ("arm", "template", "dit"))
    near = abs(off.mjd - lit.mjd) * 86400 < PAIR_PAUSE + lit.exptime
    return lit.kind != FrameKind.LAMP_OFF and off.kind == FrameKind.LAMP_OFF and alike and near


def lamp_off_frame(lit: Frame, frames: Sequence[Frame]) -> Frame | None:
    """The one that follows it, else the nearest before it."""
    offs = (frame for frame in frames if are_a_pair(lit, frame))
    return min(offs, key=lambda off: (off.mjd < lit.mjd, abs(off.mjd - lit.mjd)), default=None)


def of_one_set(images: Iterable[RawImage], same_mode: bool = True, same_light: bool = False) -> Iterator[RawImage]:
    """The images, one at a time. CalibrationError at one of another arm, or of another mode, slit or lamp if asked."""
    shared, first = ["arm", *["mode"] * same_mode, *["slit", "lamp"] * same_light], None
    for image in images:
        first = first or image.frame
        require_alike(first, image.frame, *shared)
        yield image


def require_alike(first: Frame, other: Frame, *names: str) -> None:
    for name in names:
        if (one := getattr(first, name)) != (another := getattr(other, name)):
            cause = f"they differ in {name}, {one} and {another}"
            raise CalibrationError(f"{first.name} and {other.name} cannot make one calibration: {cause}")


def require_arm(calibration: Any, frame: Frame) -> None:
    if calibration.arm != frame.arm:
        what = f"{type(calibration).__name__} of {calibration.arm}"
        raise CalibrationError(f"{frame.name} is a frame of {frame.arm}, and cannot take the {what}")
