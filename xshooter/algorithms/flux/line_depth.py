"""How deep a star's lines are, against those of the model that it is taken for."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.flux.model_spectrum import CONTINUUM_WINDOW
from xshooter.algorithms.flux.response import DETECTED, Ratios
from xshooter.algorithms.smoothing import running_mean
from xshooter.fields import Array

SHALLOWEST = 0.01  # of the continuum; below, a table's noise and the air's weak lines count as much as the star's
FLOOR = 0.005  # relative error of a bandpass, whatever its photons, so that the brightest do not decide alone
SHARED = 5  # bandpasses that err together, since a wrong profile is wrong over a line's core
FEWEST_BINS = 8  # in lines: about one core
SURROUNDINGS = 3 * CONTINUUM_WINDOW // 2  # bandpasses: most of what the continuum, taken out twice, reaches
LEAST_GOOD = 0.8  # share of those that must be good, or the continuum is taken from one side only


class LineDepth(NamedTuple):
    """1 for the model's own star, 0 for one without its lines."""

    value: float
    error: float


def line_depth(ratios: Ratios, model: Array, usable: Array) -> LineDepth | None:
    """From the ratios, the `model` flux that they were divided by, and a mask. None if no line of the model is seen.

    The sensitivity fit cannot tell: it takes whatever is smooth for the instrument's, the wings of lines included.
    """
    good = usable & (ratios.values > DETECTED * ratios.error) & (model > 0)
    parts = [_fine_structure(ratios, model, good, ratios.order == number) for number in np.unique(ratios.order)]
    expected, seen, variance = np.hstack(parts)
    lines = abs(expected) > SHALLOWEST
    if lines.sum() < FEWEST_BINS:
        return None
    expected, seen, weight = expected[lines], seen[lines], 1 / variance[lines]
    information = np.sum(weight * expected**2)
    depth = np.sum(weight * expected * seen) / information
    misfit = np.mean(weight * (seen - depth * expected) ** 2)
    return LineDepth(float(depth), float(np.sqrt(SHARED * max(misfit, 1) / information)))


def _fine_structure(ratios: Ratios, model: Array, good: Array, order: Array) -> Array:
    """Rows of the model's and the star's logarithm without what is smooth, and the latter's variance, in one order."""
    good, values = good[order], ratios.values[order]
    logs = np.log(np.where(good, [model[order], values * model[order]], 1.0))
    for _ in range(2):  # twice takes out the curvature of the blaze too
        logs = logs - [running_mean(row, good, CONTINUUM_WINDOW) for row in logs]
    surrounded = good & (ndimage.uniform_filter1d(good.astype(float), SURROUNDINGS, mode="constant") > LEAST_GOOD)
    return np.vstack([logs[:, surrounded], (ratios.error[order][surrounded] / values[surrounded]) ** 2 + FLOOR**2])
