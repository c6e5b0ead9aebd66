"""The detector's gain, from the photon noise in the difference of two flats."""

import numpy as np

from xshooter.algorithms.smoothing import clipped_variance
from xshooter.fields import Array

PHOTONS_RULE = 100  # times the read variance in ADU: an error of the read noise then hardly matters
BRIGHT_PERCENTILE, SAMPLE_STEP = 99, 7  # of every seventh pixel: the level of the bright orders
LIT = 0.1  # of that level: fainter pixels lie mostly at the slit's ends, which move between frames
LINEAR = 50000  # ADU: well short of saturation, which cuts the noise off
FEWEST_PIXELS = 1000  # they give the gain to about 5%
PIECE = 20000  # pixels with one ratio of the two frames: a lamp that warms changes its colour as well
UNIT = 100  # steps to a standard deviation or so, since `clipped_variance` allows for whole numbers
ERROR_FACTOR = 3  # over the pixels, the squared relative error: 2 for a variance, and differences share their pixels


def pair_gain(first: Array, second: Array, read_noise: float) -> tuple[float, float] | None:
    """Electrons per ADU and its error, from the same pixels of two flats in ADU above the bias."""
    mean = (first + second) / 2
    faintest = max(PHOTONS_RULE * read_noise**2, LIT * np.percentile(mean[::SAMPLE_STEP], BRIGHT_PERCENTILE))
    lit = (mean > faintest) & (np.maximum(first, second) < LINEAR)
    if lit.sum() < FEWEST_PIXELS:
        return None
    pieces = (np.array_split(each[lit], max(lit.sum() // PIECE, 1)) for each in (first, second))
    inverse = float(np.mean([_inverse_gain(a, b, read_noise) for a, b in zip(*pieces, strict=True)]))
    return (1 / inverse, float(np.sqrt(ERROR_FACTOR / lit.sum()) / inverse)) if inverse > 0 else None


def _inverse_gain(first: Array, second: Array, read_noise: float) -> float:
    scale = first.sum(dtype=float) / second.sum(dtype=float)
    level = (first + scale * second) / 2 * (1 + scale)
    # From pixel to pixel along the slit, so that light which changed between the frames does not pass for noise
    scatter = clipped_variance(UNIT * np.diff((first - scale * second) / np.sqrt(level))) / UNIT**2 / 2
    return float(scatter - read_noise**2 * (1 + scale**2) * np.mean(1 / level))
