"""The pixels that do not count light as their neighbours do."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xshooter.algorithms.detector.linearity import LevelStack, combine, dead_and_hot, nonlinear
from xshooter.algorithms.detector.photon_transfer import pair_gain
from xshooter.errors import CalibrationError
from xshooter.fields import Array, stored
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import bad_columns
from xshooter.instrument.frame import Frame, RawImage, ReadMode
from xshooter.model.detector.gain import Pair, gain_sample, measure_gain
from xshooter.model.detector.orientation import FLIPS
from xshooter.model.detector.scans import overscan_noise
from xshooter.model.frame_sets import of_one_set
from xshooter.model.history import History, Product

FAINTEST = 100.0  # ADU: below, a frame shows its bias more than its response
LEVEL_STEP = 4.0  # frames within about this factor in level share a stack, so that memory does not grow with them
LEAST_CONTRAST = 2.0  # between the levels of the faint and the bright frames, for their ratio to mean something
BAD_COLUMN = 0.1  # relative difference from the columns beside it: ten times the pixels' own scatter
FLIP_FACTOR, FLIP_MARGIN = 1.2, 0.1  # on the share of bad columns that show unflipped: no flip may win by chance
SAMPLE_STEP = 7  # rows and columns between the pixels that give a frame's level
PEAK_PERCENTILE = 99  # of them: a frame is saturated when more than its hot pixels are


def known_bad_pixels(arm: str, mode: ReadMode) -> Array:
    """The columns that ESO lists as bad, as a mask over (y, x) in this binning."""
    rows, columns = ARMS[arm].shape
    mask = np.zeros((rows // mode.biny, columns // mode.binx), bool)
    for x, first, last in bad_columns(arm):
        mask[first // mode.biny : last // mode.biny + 1, x // mode.binx] = True
    return mask


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BadPixelMap(Product):
    """The dead, hot and non-linear pixels of one arm."""

    arm: str = stored("UVB or VIS")
    mode: ReadMode = stored("of the linearity flats")
    x: Array = stored("column of each bad pixel, in that binning", "pix")
    y: Array = stored("row of each bad pixel, in that binning", "pix")

    def __repr__(self) -> str:
        return f"<BadPixelMap {self.arm} {self.mode}: {self.x.size} pixels>"

    def mask(self, mode: ReadMode) -> Array:
        """Over (y, x) in any binning: true where a pixel holds part of a bad one, or of a known bad column."""
        mask = known_bad_pixels(self.arm, mode)
        for down, across in np.ndindex(self.mode.biny, self.mode.binx):
            mask[(self.y * self.mode.biny + down) // mode.biny, (self.x * self.mode.binx + across) // mode.binx] = True
        return mask

    @classmethod
    def fit(cls, images: Iterable[RawImage]) -> "BadPixelMap":
        """From the linearity flats of one arm and read mode, which are read one at a time."""
        flats = _Flats()
        for image in of_one_set(images):
            flats.add(image)
        if not flats.frames:
            raise CalibrationError(f"no usable linearity flat: {'; '.join(flats.notes) or 'no frames were given'}")
        y, x = np.nonzero(flats.bad_pixels())
        first = flats.frames[0]
        gain: dict[str, Any] = measure_gain(flats.gains, first)[0]
        history = History().then("bad pixels", inputs=flats.labels, fallbacks=flats.notes, bad_pixels=x.size, **gain)
        return cls(arm=first.arm, mode=first.mode, x=x.astype(np.uint16), y=y.astype(np.uint16), history=history)


def _flip_shown(image: RawImage) -> str | None:
    """An evenly lit frame has no orders to tell its orientation by, but it has the bad columns that ESO lists."""
    known = known_bad_pixels(image.frame.arm, image.frame.mode)
    y, x = np.nonzero(known[:, 2:-2])
    if image.data.shape != known.shape or not x.size:
        return None

    def standing_out(data: Array) -> float:
        left, middle, right = (data[y, x + 2 + step] - image.level for step in (-2, 0, 2))
        return float(np.mean(abs(2 * middle - left - right) > BAD_COLUMN * (left + right)))

    shares = {name: standing_out(image.data[::down, ::across]) for name, (down, across) in FLIPS.items()}
    flip = max(shares, key=shares.__getitem__)
    return flip if shares[flip] > FLIP_FACTOR * standing_out(image.data) + FLIP_MARGIN else None


class _Flats:
    """Linearity flats, stacked by their level as they come."""

    def __init__(self) -> None:
        self.stacks: dict[int, LevelStack] = {}
        self.levels: list[float] = []
        self.frames: list[Frame] = []
        self.labels: list[str] = []
        self.notes: list[str] = []
        self.gains: list[Pair | None] = []
        self._unpaired: Array | None = None

    def add(self, image: RawImage) -> None:
        sample = image.data[::SAMPLE_STEP, ::SAMPLE_STEP]
        bias, (level, peak) = image.level, np.percentile(sample, (50, PEAK_PERCENTILE))
        saturated = peak >= image.saturation
        if saturated or level - bias < FAINTEST:
            fault = "saturated" if saturated else "dark"
            self.notes.append(f"the linearity flat {image.frame.name} is {fault}: left out")
            return
        if flip := _flip_shown(image):
            self.notes.append(f"the linearity flat {image.frame.name} is {flip}, as its bad columns show: left out")
            return
        relative = (image.data - np.float32(bias)) / np.float32(level - bias)
        if (step := int(np.log((level - bias) / FAINTEST) / np.log(LEVEL_STEP))) in self.stacks:
            self.stacks[step].add(relative)
        else:
            self.stacks[step] = LevelStack(relative)
        self.levels.append(level - bias)
        self.frames.append(image.frame)
        self.labels.append(image.label)
        self._pair(image)

    def _pair(self, image: RawImage) -> None:
        """Each frame and the next show the gain, whatever their levels."""
        sample = gain_sample(image)
        if self._unpaired is None:
            self._unpaired = sample
        else:
            self.gains.append(pair_gain(self._unpaired, sample, overscan_noise(image)))
            self._unpaired = None

    def bad_pixels(self) -> Array:
        """A cosmic ray in a lone frame looks like a pixel that gives too much, so such pixels are then let pass."""
        faint, bright = self._halves()
        several_faint, several_bright = (sum(stack.count for stack in half) > 1 for half in (faint, bright))
        response = combine(bright)
        dead, hot = dead_and_hot(response)
        if not several_bright or (faint and not several_faint):
            self.notes.append("a level has only one linearity flat: bad pixels that look like cosmic rays are missed")
        if not faint:
            self.notes.append("the linearity flats are all of one level: non-linear pixels cannot be found")
            return dead | (hot & several_bright)
        low, high = nonlinear(combine(faint), response)
        return dead | ((hot | low) & several_bright) | (high & several_faint)

    def _halves(self) -> tuple[list[LevelStack], list[LevelStack]]:
        """The faint stacks and the bright ones."""
        contrast = max(self.levels) / min(self.levels)
        middle = (min(self.stacks) + max(self.stacks)) / 2 if contrast > LEAST_CONTRAST else 0
        faint = [stack for step, stack in self.stacks.items() if step < middle]
        return faint, [stack for step, stack in self.stacks.items() if step >= middle]
