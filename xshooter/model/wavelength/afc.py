"""Flexure from the AFC frames: a lamp's spots in a window of the detector whose corner the header does not give."""

from dataclasses import dataclass, replace

import numpy as np

from xshooter.algorithms.wavelength.format_fit import locate
from xshooter.algorithms.wavelength.pattern_shift import pattern_offset
from xshooter.algorithms.wavelength.pinholes import centre_errors, find, measure
from xshooter.fields import Array, stored
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import EchelleFormat, blaze_phase
from xshooter.instrument.frame import RawImage
from xshooter.model.detector.orientation import FLIPS
from xshooter.model.history import History, Product

FEWEST_LINES = 3  # two can match by chance, and cannot outvote a blend
MOST_SPOTS = 60  # of the brightest: several times the listed lines, and more would add chance matches
MATCH = 1.5  # pixels within which peak pixels match: each is rounded by up to half of one in x and y
LEAST_AGREEING = 0.6  # of the lines: a clear majority
FARTHEST_PHASE = 0.9  # of the blaze: beyond, near its zero, an order shows no line
AGREEMENT = 0.5  # pixels: a line further than this from the others is a blend, or another line


@dataclass(frozen=True, kw_only=True)
class AFCSpots:
    """Where pixel (0, 0) of an AFC frame would lie on the detector without flexure: its corner minus the flexure."""

    x: float  # unbinned pixels
    y: float
    error: float  # of each
    lines: int
    arm: str
    label: str = ""  # of the frame, for a history's inputs


def locate_afc(image: RawImage, format: EchelleFormat) -> AFCSpots | None:
    """Match the lamp's spots with those of the central pinhole in `format`. None if they show another pattern."""
    predicted = _lamp_positions(format)
    corner = pattern_offset(predicted, find(image, most=MOST_SPOTS), tolerance=MATCH, fewest=FEWEST_LINES)
    if corner is None:
        return None
    spots = measure(image, predicted - corner)
    error = centre_errors(spots).max(axis=1)
    corners, error = (predicted - spots.position)[error < AGREEMENT], error[error < AGREEMENT]
    if error.size < FEWEST_LINES:
        return None
    agree = np.hypot(*(corners - np.median(corners, axis=0)).T) < AGREEMENT
    if agree.sum() < max(FEWEST_LINES, LEAST_AGREEING * agree.size):
        return None
    (x, y), uncertainty = _weighted_mean(corners[agree], error[agree])
    return AFCSpots(
        x=float(x), y=float(y), error=uncertainty, lines=int(agree.sum()), arm=format.arm, label=image.label
    )


def afc_flip(image: RawImage, format: EchelleFormat) -> str | None:
    """How an AFC frame is flipped or transposed, if it shows the lamp's pattern only when that is undone."""
    if locate_afc(image, format):
        return None
    undone = {name: image.data[::y, ::x] for name, (y, x) in FLIPS.items()} | {"transposed": image.data.T}
    return next((name for name, data in undone.items() if locate_afc(replace(image, data=data), format)), None)


def _lamp_positions(format: EchelleFormat) -> Array:
    """Of each line, in every order that shows it."""
    arm = ARMS[format.arm]
    order, wavelength = np.meshgrid(arm.orders, arm.afc_lines)
    shown = abs(blaze_phase(arm.name, order, wavelength)) < FARTHEST_PHASE
    return locate(format, order[shown], wavelength[shown], 0.0)


def _weighted_mean(corners: Array, error: Array) -> tuple[Array, float]:
    """The mean and its error, which grows if the lines scatter by more than theirs."""
    weight = error**-2
    mean = np.average(corners, axis=0, weights=weight)
    excess = np.max(weight @ (corners - mean) ** 2) / (weight.size - 1)
    return mean, float(np.sqrt(max(excess, 1) / weight.sum()))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AFCWindow(Product):
    """The corner of the AFC window. It is a whole pixel and stays put, so one measurement on the sky fixes it."""

    arm: str = stored("UVB, VIS or NIR")
    corner_x: int = stored("detector column of the window's first pixel: unbinned, trimmed and oriented", "pix")
    corner_y: int = stored("detector row of the same", "pix")
    sky_error: float | None = stored("of the flexure that fixed it; None from an earlier release", "pix", default=None)

    def __repr__(self) -> str:
        return f"<AFCWindow {self.arm} at x={self.corner_x}, y={self.corner_y}>"

    @classmethod
    def fix(cls, spots: AFCSpots, shift_x: float, shift_y: float, error: float = 0.0) -> "AFCWindow":
        """From an AFC frame's `spots`, and the flexure just after it, as the sky shows it to `error` pixels."""
        x, y = spots.x + shift_x, spots.y + shift_y
        history = History().then(
            "AFC window",
            inputs=[spots.label],
            rounding_x=x - round(x),
            rounding_y=y - round(y),
            afc_lines=spots.lines,
            sky_error=error,
        )
        return cls(arm=spots.arm, corner_x=round(x), corner_y=round(y), sky_error=error, history=history)

    @classmethod
    def whole_chip(cls, spots: AFCSpots) -> "AFCWindow":
        """Of an arm whose AFC frames, such as that with these `spots`, are no windows."""
        history = History().then("AFC window", inputs=[spots.label], afc_lines=spots.lines, sky_error=0.0)
        return cls(arm=spots.arm, corner_x=0, corner_y=0, sky_error=0.0, history=history)

    @property
    def unproven(self) -> bool:
        """Whether an earlier release may have fixed it on a frame through the wide slit: it took the last of a run."""
        return self.sky_error is None and bool(self.origin and len(self.origin.other_frames) > 1)

    def shift(self, spots: AFCSpots) -> tuple[float, float]:
        """The flexure of an AFC frame, as the `dx, dy` of `EchelleFormat.moved`."""
        return self.corner_x - spots.x, self.corner_y - spots.y
