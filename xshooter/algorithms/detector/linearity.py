"""Find bad pixels in evenly lit frames of different exposure (the paper's section on bad pixel interpolation)."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from xshooter.fields import Array

BOX = 32  # pixels on a side of the boxes in which a pixel meets its neighbours
THRESHOLD = 5.0  # sigma: noise passes it in a few pixels of a detector, the paper's 4 in hundreds
DEAD, HOT = 0.5, 1.2  # responses beyond which a flat field should not be trusted to mend a pixel
LEAST_RESPONSE = 0.01  # that is divided by, so that a dead pixel's ratio stays finite
ROW_STEP = 8  # every eighth row still gives a column's level far better than a pixel's
QUANTILES = (0.159, 0.5, 0.841)  # of normal noise: its median, and a standard deviation to either side


class LevelStack:
    """The mean of frames, each over its own level, without each pixel's highest value: a cosmic ray, if any."""

    def __init__(self, relative: Array) -> None:
        self.total, self.highest, self.count = relative, relative.copy(), 1

    def add(self, relative: Array) -> None:
        self.total += relative
        np.maximum(self.highest, relative, out=self.highest)
        self.count += 1


def combine(stacks: Sequence[LevelStack]) -> Array:
    """The mean over several stacks. A lone frame keeps its cosmic rays."""
    total, count = sum(stack.total for stack in stacks), sum(stack.count for stack in stacks)
    if count == 1:
        return stacks[0].total
    return (total - reduce(np.maximum, (stack.highest for stack in stacks))) / (count - 1)


def dead_and_hot(bright: Array) -> tuple[Array, Array]:
    """Masks of the pixels that give far less, and far more, than their neighbours."""
    level, sigma = _local(bright)
    lit = level > 2 * THRESHOLD * sigma
    return lit & (bright < DEAD * level), lit & (bright > np.maximum(HOT * level, level + THRESHOLD * sigma))


def nonlinear(faint: Array, bright: Array) -> tuple[Array, Array]:
    """Masks of the pixels that are too low, and too high, in the faint frames for what they give in the bright."""
    ratio = faint / np.maximum(bright, LEAST_RESPONSE)
    level, sigma = _local(ratio)
    ratio -= level
    # No master bias is taken off, so its columns show in the faint frames; one that is far off is bad, and stays.
    columns, limit = np.median(ratio[::ROW_STEP], axis=0), 2 * np.median(sigma[::BOX, ::BOX])
    ratio -= np.where(abs(columns) < limit, columns, 0)
    sigma *= THRESHOLD
    return ratio < -sigma, ratio > sigma


def _local(image: Array) -> tuple[Array, Array]:
    """The median and the robust standard deviation of the box that each pixel lies in."""
    rows, columns = (-(-size // BOX) for size in image.shape)
    padded = np.pad(image, ((0, rows * BOX - image.shape[0]), (0, columns * BOX - image.shape[1])), mode="reflect")
    boxes = np.sort(padded.reshape(rows, BOX, columns, BOX).swapaxes(1, 2).reshape(rows, columns, -1), axis=-1)
    low, middle, high = (boxes[..., round(share * BOX**2)] for share in QUANTILES)
    level, sigma = (
        values.repeat(BOX, axis=1).repeat(BOX, axis=0)[: image.shape[0], : image.shape[1]]
        for values in (middle, (high - low) / 2)
    )
    return level, sigma
