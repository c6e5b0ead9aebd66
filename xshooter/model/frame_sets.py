"""What the frames of one calibration must share. A run sorts them so; a user who passes them by hand may not."""

from collections.abc import Iterable, Iterator
from typing import Any

from xshooter.errors import CalibrationError
from xshooter.instrument.frame import Frame, RawImage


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
