"""How bright one source is in each of several exposures, and which of them were clear."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from xshooter.algorithms.flux.weighted_mean import divide
from xshooter.fields import Array

LEAST_SIGNAL = 10.0  # signal to noise of the source over all exposures, below which they cannot be compared
CHUNK_MISFIT = 0.03  # of a chunk's light: what seeing and telluric bands change, so that no bright chunk decides alone
BY_CHANCE = 0.003  # how often the scatter of a clear night may be taken for cloud: as for 3 sigma
OVERSTATED = 1.5  # in pure noise, the mean of the larger of a squared residual and its variance, over that variance


class Levels(NamedTuple):
    """Of each exposure, in a common unit."""

    values: Array
    errors: Array


def relative_levels(flux: Array, variance: Array) -> Levels | None:
    """From the fluxes over (exposure, chunk of the spectrum). None if the source is too faint to tell."""
    shares = 1 / np.median(variance, axis=1, keepdims=True)
    shares = shares / shares.sum()
    mean, noise = (shares * flux).sum(axis=0), (shares**2 * variance).sum(axis=0)
    weight = 1 / (noise + (CHUNK_MISFIT * np.median(abs(mean))) ** 2)
    # Each exposure's noise is in the mean too, and would pass for light that they share.
    power = weight @ (mean**2 - noise)
    if power < LEAST_SIGNAL * np.sqrt(np.sum(weight**2 * noise * mean**2)):
        return None
    levels = (flux * mean - shares * variance) @ weight / power
    scatter = np.maximum(variance, (flux - levels[:, None] * mean) ** 2)
    return Levels(levels, np.sqrt(scatter @ (weight * mean) ** 2 / OVERSTATED) / power)


def clearest(levels: Levels) -> tuple[Array, float]:
    """Which exposures agree at the top, and their mean level. The highest alone would be too high by its noise."""
    weight = divide(1.0, levels.errors**2)
    clear = np.ones(weight.size, bool)
    while True:
        mean = float(np.average(levels.values[clear], weights=weight[clear]))
        pulls = np.where(clear, (levels.values - mean) * np.sqrt(weight), 0.0)
        if clear.sum() == 1 or chdtrc(clear.sum() - 1, pulls @ pulls) > BY_CHANCE:
            return clear, mean
        clear[pulls.argmin()] = False
