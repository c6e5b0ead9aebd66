"""Combining overlapping spectra that share a grid (paper, Sect. 5.9). The last axis is wavelength.

Every result is a linear sum of its inputs, so variance and correlation follow exactly.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import EllipsisType

import numpy as np
from scipy import ndimage

from xshooter.fields import Array

WEIGHT_WINDOW = 33  # bins over which a variance is smoothed: a bin's own noise is then 3% of its weight
RAISED = 1.3  # a variance this far above its neighbours' is no chance: a sky line, or lost pixels
TAPER = 40  # bins over which a run's weight fades at its ends, so that joins leave no step
LEAST_SHARE = 0.2  # of a sum of counts that must be measured for the rest to be scaled from it, at most fivefold
LEAST_VARIANCE_SHARE = 0.2  # of a bin's own variance that it adds to a sum: noisy correlations must not cancel it

LEVEL_WINDOW = 301  # bins over which exposures are compared in level: wider than a line, narrower than the blaze
LEVEL_SCATTER = 0.3  # by how much their levels may plausibly differ; holds the levels of a faint source near 1
LEVEL_LIMITS = (0.05, 20)  # of a run over the mean: noise must not bring a level to 0, which is divided by

OUTLIER = 5.0  # standard deviations: noise gets there in under one bin of a million
FEWEST_TO_VOTE = 3  # runs in a bin: of two that differ, neither can be told to be the wrong one
LEAST_VOTE = 0.02  # of a bin's weight: a run with less, as at an order's faint end, has no say
REAL_CHANGE = 0.03  # of the flux: what a bin may truly differ by between exposures, lest a bright star be clipped
PROFILE_CHANGE = 0.1  # of the step from bin to bin: what seeing and flexure change in a line's profile
NEIGHBOURS = 3  # bins: one and the next on either side


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """Consecutive bins of the common grid. Bins without data have a variance of 0."""

    start: int
    values: Array
    variance: Array
    good: Array
    correlation: Array | None = None  # with the next bin and the next but one
    order: int | None = None  # runs of one order are different exposures

    @property
    def place(self) -> tuple[EllipsisType, slice]:
        return ..., slice(self.start, self.start + self.values.shape[-1])


def divide(top: Array | float, bottom: Array, otherwise: float = 0.0) -> Array:
    """The quotient where `bottom` is positive."""
    quotient = np.full(np.broadcast_shapes(np.shape(top), bottom.shape), otherwise)
    return np.divide(top, bottom, out=quotient, where=bottom > 0)


def running_mean(values: Array, good: Array, window: int) -> Array:
    """Over the good bins; 0 where the window holds none."""
    share = ndimage.uniform_filter1d(good.astype(float), window, mode="constant")
    total = ndimage.uniform_filter1d(np.where(good, values, 0.0), window, mode="constant")
    return divide(total, np.where(share > 0.5 / window, share, 0.0))


def variance_factor(correlation: Array | None) -> Array | float:
    """What each bin adds to the variance of a sum over many, over its own variance."""
    return 1.0 if correlation is None else (1 + 2 * np.nansum(correlation, axis=0)).clip(LEAST_VARIANCE_SHARE)


def stack(runs: Sequence[Run], arrays: Iterable[Array], size: int) -> Array:
    """The sum on the common grid of one array for each run."""
    total = np.zeros((*runs[0].values.shape[:-1], size))
    for run, array in zip(runs, arrays, strict=True):
        total[run.place] += array
    return total


def mean_factors(runs: Sequence[Run], size: int) -> tuple[list[Array], int]:
    """Each run's factors in the inverse-variance mean, and the number of outliers left out of it."""
    smooth, weights = map(list, zip(*map(_weights, runs), strict=True))
    good_weights = [weight * run.good for run, weight in zip(runs, weights, strict=True)]
    levels, rejected = _levels(runs, smooth, good_weights, size), 0
    if max(Counter(run.order for run in runs).values()) >= FEWEST_TO_VOTE:
        outliers = _outliers(runs, good_weights, levels, size)
        good_weights = [weight * ~outlier for weight, outlier in zip(good_weights, outliers, strict=True)]
        rejected = sum(map(np.count_nonzero, outliers))
    if rejected:
        levels = _levels(runs, smooth, good_weights, size)
    covered = stack(runs, good_weights, size) > 0
    used = [np.where(covered[run.place], a, b) for run, a, b in zip(runs, good_weights, weights, strict=True)]
    total = stack(runs, map(np.multiply, used, levels), size)
    return [divide(weight, total[run.place]) for run, weight in zip(runs, used, strict=True)], rejected


def _weights(run: Run) -> tuple[Array, Array]:
    """The smooth weight, and the one to use. A bin's own noisy variance would favour low fluxes."""
    own = divide(1.0, run.variance)
    smooth = running_mean(own, run.good, WEIGHT_WINDOW).clip(0)
    weight = np.where((own * RAISED < smooth) | (smooth == 0), own, smooth)
    bins = np.arange(own.shape[-1])
    taper = np.minimum(np.minimum(bins, bins[::-1]) + 1, TAPER) / TAPER
    return running_mean(smooth, smooth > 0, WEIGHT_WINDOW).clip(0) * taper, weight * taper


def _levels(runs: Sequence[Run], smooth: list[Array], weights: list[Array], size: int) -> list[Array]:
    """Each run over the mean of all, smoothed: without it, leaving out a bin of a brighter exposure digs a hole."""
    total = stack(runs, weights, size)
    mean = divide(stack(runs, (w * run.values for run, w in zip(runs, weights, strict=True)), size), total)
    continuum = running_mean(mean, total > 0, WEIGHT_WINDOW)
    levels = []
    for run, weight in zip(runs, weights, strict=True):
        weighted = weight * continuum[run.place]
        terms = weighted * (run.values - mean[run.place]), weighted * continuum[run.place]
        excess, norm = LEVEL_WINDOW * ndimage.uniform_filter1d(np.array(terms), LEVEL_WINDOW, mode="constant")
        levels.append((1 + excess / (norm.clip(0) + LEVEL_SCATTER**-2)).clip(*LEVEL_LIMITS))
    usual = divide(stack(runs, map(np.multiply, smooth, levels), size), stack(runs, smooth, size), 1.0)
    return [level / usual[run.place] for run, level in zip(runs, levels, strict=True)]


def _outliers(runs: Sequence[Run], weights: list[Array], levels: list[Array], size: int) -> list[Array]:
    """In each bin at most one run: the one farthest from the others, if these agree among themselves."""
    scaled = [run.values / level for run, level in zip(runs, levels, strict=True)]
    moments = [stack(runs, (w * x**n for w, x in zip(weights, scaled, strict=True)), size) for n in (0, 1, 2)]
    voters = stack(runs, (w > LEAST_VOTE * moments[0][run.place] for run, w in zip(runs, weights, strict=True)), size)
    distances, worst = [], np.zeros_like(voters)
    for run, weight, values in zip(runs, weights, scaled, strict=True):
        total, first, second = (moment[run.place] - weight * values**n for n, moment in enumerate(moments))
        others = divide(first, total)
        step = ndimage.maximum_filter1d(others, NEIGHBOURS) - ndimage.minimum_filter1d(others, NEIGHBOURS)
        noise = run.variance + divide(1.0, total)
        scatter = (divide(second, total) - others**2 - noise).clip(0) + (PROFILE_CHANGE * step) ** 2
        distance = divide((values - others) ** 2, noise + scatter + (REAL_CHANGE * others) ** 2)
        distances.append(distance * (weight > 0) * (voters[run.place] >= FEWEST_TO_VOTE))
        worst[run.place] = np.maximum(worst[run.place], distances[-1])
    return [(d > OUTLIER**2) & (d == worst[run.place]) for run, d in zip(runs, distances, strict=True)]


def sum_factors(runs: Sequence[Run], size: int) -> list[Array]:
    """Each run's factors in the sum of counts: 1, and more where another run lacks the bin."""
    expected = list(map(_expected_counts, runs))
    measured = stack(runs, (counts * run.good for run, counts in zip(runs, expected, strict=True)), size)
    share = divide(measured, stack(runs, expected, size))
    scale = divide(1.0, share)
    return [np.where(share[run.place] >= LEAST_SHARE, run.good * scale[run.place], run.variance > 0) for run in runs]


def _expected_counts(run: Run) -> Array:
    """The run's smooth level, carried across its gaps. A faint run counts by its noise, which stays positive."""
    level = running_mean(run.values, run.good, LEVEL_WINDOW).clip(0)
    return level + np.sqrt(running_mean(run.variance, run.good, LEVEL_WINDOW).clip(0) / LEVEL_WINDOW)


def add_runs(runs: Sequence[Run], factors: Sequence[Array], size: int) -> tuple[Array, Array, Array | None]:
    """Values, variance and, if any run has it, the correlation at lags 1 and 2 of the weighted sum."""
    values = stack(runs, (factor * run.values for run, factor in zip(runs, factors, strict=True)), size)
    errors = [factor * np.sqrt(run.variance) for run, factor in zip(runs, factors, strict=True)]
    variance = stack(runs, map(np.square, errors), size)
    if all(run.correlation is None for run in runs):
        return values, variance, None
    covariance = np.zeros((2, size))
    for run, error in zip(runs, errors, strict=True):
        if run.correlation is not None:
            covariance[run.place] += run.correlation * neighbour_products(error)
    return values, variance, divide(covariance, neighbour_products(np.sqrt(variance)))


def neighbour_products(error: Array) -> Array:
    padded = np.r_[error, 0.0, 0.0]
    return error * np.array([padded[1:-1], padded[2:]])
