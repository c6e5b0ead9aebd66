"""Spikes that only one of two exposures shows: cosmic rays that no step on the detector caught."""

import numpy as np
from scipy import ndimage

from xshooter.algorithms.flux.weighted_mean import NEIGHBOURS, OUTLIER, REAL_CHANGE, Run
from xshooter.fields import Array

CONTINUUM_WINDOW = 21  # bins whose median is the continuum: what is wider than half of them is no spike
LEAST_SHARED = 0.4  # of a feature's height: seeing and flexure never take more than the rest off a real line
SPIKE_EDGE = 2.0  # standard deviations at which a bin beside a spike belongs to it: low, since that is likely


def pair_spikes(first: Run, second: Run) -> tuple[Array, Array]:
    """The bins to leave out of each of two runs over the same bins and at the same level."""
    both = first.good & second.good
    continuum = [ndimage.median_filter(run.values, CONTINUUM_WINDOW) for run in (first, second)]
    one, other = ((run.values - level) * both for run, level in zip((first, second), continuum, strict=True))
    noise = np.sqrt(first.variance + second.variance + (REAL_CHANGE * np.maximum(*continuum)) ** 2)
    return _unshared(one, other, noise), _unshared(other, one, noise)


def _unshared(own: Array, other: Array, noise: Array) -> Array:
    """A line that has moved by a bin is still the same line, so the other run answers from the bins around."""
    excess = np.sign(own) * (own - other)
    in_other = np.where(
        own > 0, ndimage.maximum_filter1d(other, NEIGHBOURS), -ndimage.minimum_filter1d(other, NEIGHBOURS)
    )
    spike = (excess > OUTLIER * noise) & (in_other < LEAST_SHARED * abs(own) + noise) & (abs(own) > abs(other))
    return ndimage.binary_dilation(spike, iterations=2, mask=(excess > SPIKE_EDGE * noise) & (abs(own) > abs(other)))
