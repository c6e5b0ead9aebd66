"""The mean of calibration frames, without cosmic rays and without holding the frames in memory."""

import numpy as np

from xshooter.algorithms.compiled import kernel
from xshooter.fields import Array

HIT = 5  # standard deviations above the other frames: noise gets there in a few pixels of a detector


class Stack:
    """Keeps the sum and the highest value of each pixel: a cosmic ray can only be the highest."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.total = np.zeros(shape, np.float32)
        self.highest = np.full(shape, -np.inf, np.float32)
        self.count = 0

    def add(self, image: Array, row_level: Array, scale: float = 1.0) -> None:
        """Add (image - row_level) x scale."""
        _add(self.total, self.highest, image, row_level.astype(np.float32), np.float32(scale))
        self.count += 1

    def mean(self, read_noise: float, gain: float) -> Array:
        """In ADU, as `read_noise` is. The stack is used up."""
        if self.count > 1:
            _mean(self.total, self.highest, self.count, np.float32(read_noise**2), np.float32(1 / gain))
        return self.total


@kernel
def _add(total: Array, highest: Array, image: Array, row_level: Array, scale: float) -> None:
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            value = (np.float32(image[y, x]) - row_level[y]) * scale
            total[y, x] += value
            highest[y, x] = max(highest[y, x], value)


@kernel
def _mean(total: Array, highest: Array, count: int, read_variance: float, photon_variance: float) -> None:
    limit = np.float32(HIT**2 * count / (count - 1))
    for y in range(total.shape[0]):
        for x in range(total.shape[1]):
            others = (total[y, x] - highest[y, x]) / np.float32(count - 1)
            variance = read_variance + photon_variance * max(others, np.float32(0))
            is_hit = (highest[y, x] - others) ** 2 > limit * variance
            total[y, x] = others if is_hit else total[y, x] / np.float32(count)
