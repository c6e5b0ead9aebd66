"""One source as it was seen at several times, on one grid: what only one of them shows, and how its light changed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.flux.weighted_mean import (
    OUTLIER,
    REAL_CHANGE,
    WEIGHT_WINDOW,
    Run,
    divide,
    running_mean,
    variance_factor,
)
from xshooter.fields import Array

CONTINUUM_WINDOW = 101  # bins of the running median from which a feature stands out: about 1000 km/s
SHARPER = 1.2  # by how much seeing may raise a line's peak, beyond what the nominal resolving powers allow
LINE = 4.0  # standard deviations from the continuum: a weaker line hardly changes its bins' variance
UNCORRELATED = 4  # bins apart: beyond the reach of any pipeline's resampling
MOST_CORRELATED = (0.7, 0.3)  # at lags 1 and 2: more is the source's own structure
LEVEL_KNOWN = 10.0  # signal to noise of the mean over a stretch, below which levels cannot be compared
SIGNIFICANT = 3.0  # errors that are taken off a difference in level before it counts


class Feature(NamedTuple):
    """What one run shows and the others lack."""

    run: int
    bins: slice
    width: int  # bins above half its height
    witnesses: int  # other runs that have data there


def smooth_weights(run: Run) -> Array:
    """Inverse variances that do not follow a bin's own noise; 0 where it is not good."""
    return running_mean(divide(1.0, run.variance), run.good, WEIGHT_WINDOW).clip(0) * run.good


def lone_features(runs: Sequence[Run], contrast: Array, reach: int) -> Iterator[Feature]:
    """Of runs over the whole grid. A line that all show is none, however much sharper it is in one.

    `contrast` is how many times higher a line may stand in each run than in the others, and `reach` by how many bins
    it may be wider.
    """
    weights, details = [smooth_weights(run) for run in runs], [_detail(run) for run in runs]
    terms = [np.array([w, w * d, w**2 * run.variance, w > 0]) for run, w, d in zip(runs, weights, details, strict=True)]
    totals = np.sum(terms, axis=0)
    for index, (run, detail) in enumerate(zip(runs, details, strict=True)):
        weight, weighted, spread, witnesses = totals - terms[index]
        weight = np.where(witnesses > 0, weight, 0.0)
        others, error, factor = (
            divide(weighted, weight),
            divide(np.sqrt(spread.clip(0)), weight),
            SHARPER * contrast[index],
        )
        # Where the others have no data, a line of theirs may hide.
        seen = run.good & ndimage.minimum_filter1d(weight > 0, 3)
        noise = np.sqrt(run.variance + (factor * error) ** 2 + (REAL_CHANGE * (run.values - detail)) ** 2)
        for sign in (1, -1):
            shared = ndimage.maximum_filter1d(sign * others - error, 2 * reach + 1).clip(0)
            lone = seen & (sign * detail - factor * shared > OUTLIER * noise)
            for bins, width in _extents(sign * detail, lone):
                yield Feature(index, bins, width, int(witnesses[bins].max()))


def weighting_variances(runs: Sequence[Run], air: Sequence[Array], reach: int) -> list[Array]:
    """What to weight by: each bin's share in the variance of a sum, but under the source's lines the continuum's.

    Weights that fell with a line's own photons would favour the run in which it is lowest, and lose its flux.
    """
    lines = np.any([abs(_detail(run)) > LINE * np.sqrt(run.variance) for run in runs], axis=0)
    lines = ndimage.maximum_filter1d(lines, 4 * reach + 1)
    variances = []
    for run, own in zip(runs, air, strict=True):
        variance = run.variance * variance_factor(run.correlation)
        usual = _running_median(variance * own**2, run.good, 3 * CONTINUUM_WINDOW) / own**2
        variances.append(np.where(lines & (variance > 0) & (usual > 0), usual, variance))
    return variances


def correlation_in(values: Array, error: Array) -> Array:
    """At lags 1 and 2, from how the differences between bins grow with their distance. Lines make it too high."""
    lags = (1, 2, UNCORRELATED)
    *near, far = (np.median(abs(values[lag:] - values[:-lag]) / (error[lag:] + error[:-lag])) ** 2 for lag in lags)
    return (1 - divide(np.array(near), np.array(far), 1.0)).clip(0, MOST_CORRELATED)


def _running_median(values: Array, good: Array, window: int) -> Array:
    bins = np.arange(good.size)
    return ndimage.median_filter(np.interp(bins, bins[good], values[good]), window) if good.any() else 0.0 * bins


def _detail(run: Run) -> Array:
    """The run less its continuum; 0 where it is not good."""
    return (run.values - _running_median(run.values, run.good, CONTINUUM_WINDOW)) * run.good


def _extents(height: Array, lone: Array) -> Iterator[tuple[slice, int]]:
    """Of each feature, highest first: its bins, with one more on either side, and its width at half its height."""
    waiting = lone.copy()
    for peak in np.flatnonzero(lone)[np.argsort(-height[lone])]:
        if not waiting[peak]:
            continue
        start = stop = int(peak)
        while start > 0 and (lone[start - 1] or height[start - 1] > height[peak] / 2):
            start -= 1
        while stop < height.size and (lone[stop] or height[stop] > height[peak] / 2):
            stop += 1
        waiting[start:stop] = False
        yield slice(max(start - 1, 0), stop + 1), int(np.count_nonzero(height[start:stop] > height[peak] / 2))


def levels(runs: Sequence[Run], stretch: slice) -> tuple[Array, Array]:
    """Each run over the mean of all within a stretch of bins, and the error. NaN where that is too faint to tell."""
    weights = np.array([smooth_weights(run)[stretch] for run in runs])
    mean = divide(np.sum(weights * [run.values[stretch] for run in runs], axis=0), weights.sum(axis=0))
    found = np.full((2, len(runs)), np.nan)
    for index, (run, weight) in enumerate(zip(runs, weights, strict=True)):
        # Noisy bins count less. Quiet ones do not count more, lest a few of them decide.
        weight = np.minimum(weight, np.median(weight[weight > 0])) if weight.any() else weight
        error = np.sqrt(weight**2 @ (run.variance * variance_factor(run.correlation))[stretch])
        if (expected := weight @ mean) > LEVEL_KNOWN * np.sqrt(weight**2 @ divide(1.0, weights.sum(axis=0))):
            found[:, index] = weight @ run.values[stretch] / expected, error / expected
    return found[0], found[1]


def level_change(values: Array, errors: Array) -> float:
    """The largest difference between two levels that their errors do not explain, over the higher of the two."""
    beyond_noise = np.subtract.outer(values, values) - SIGNIFICANT * np.hypot.outer(errors, errors)
    return float(np.nan_to_num(divide(beyond_noise, values[:, None] + 0 * values)).max(initial=0.0))
