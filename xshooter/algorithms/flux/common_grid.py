"""Two spectra on one grid, held against each other within a window of its bins. NaN is what cannot be measured."""

import numpy as np
from scipy import ndimage

from xshooter.algorithms.constants import FWHM_PER_SIGMA
from xshooter.algorithms.flux.weighted_mean import Run, divide
from xshooter.fields import Array

DETECTED = 5.0  # sigma that a window's flux must reach to be divided by: a noisier divisor skews the ratio
MATCHED = 6.0  # sigma that a correlation must reach: the best of some hundred lags in pure noise reaches 4
FEWEST_BINS = 30  # in a window: with fewer, a median or a correlation is mostly noise
LONGEST_LAG = 0.25  # of a window: an autocorrelation at longer lags rests on too few pairs
BLOCK = 4  # bins that are averaged before their scatter is taken, since resampling correlates neighbours
UNKNOWN = (np.nan, np.nan)


def flux_ratio(values: Array, variance: Array) -> tuple[float, float]:
    """The ratio of the two rows' sums, and its error. Both get the same weights, which fall only in noisy bins."""
    noise = (variance / np.median(variance, axis=1, keepdims=True)).mean(axis=0)
    weights = 1 / np.maximum(noise, 1)
    (top, bottom), (top_error, bottom_error) = values @ weights, np.sqrt(variance @ weights**2)
    if bottom < DETECTED * bottom_error:
        return UNKNOWN
    return float(top / bottom), float(np.hypot(top_error, top / bottom * bottom_error) / bottom)


def error_ratio(variance: Array) -> float:
    """The first row's stated error over the second's."""
    return float(np.sqrt(np.median(variance[0] / variance[1])))


def scatter_ratio(values: Array) -> float:
    """The first row's measured noise over the second's, from second differences. Lines that both show pull it to 1."""
    blocks = ndimage.uniform_filter1d(values, BLOCK, axis=1)
    bends = 2 * blocks[:, BLOCK:-BLOCK] - blocks[:, : -2 * BLOCK] - blocks[:, 2 * BLOCK :]
    top, bottom = np.median(abs(bends), axis=1)
    return float(top / bottom) if bottom > 0 else np.nan


def features(run: Run, continuum: int) -> Array:
    """The spectrum less its mean over `continuum` bins, slightly smoothed so that correlations peak roundly."""
    good, values = run.good.astype(float), np.where(run.good, run.values, 0.0)
    fine, level = (
        divide(ndimage.gaussian_filter1d(values, sigma), ndimage.gaussian_filter1d(good, sigma))
        for sigma in (1.0, continuum / FWHM_PER_SIGMA)
    )
    return np.where(run.good, fine - level, np.nan)


def shift(first: Array, second: Array, window: slice, reach: int) -> tuple[float, float]:
    """By how many bins the features of `first` lie to the right of those of `second`, and the error (Zucker 2003)."""
    padded, fixed = np.pad(first, reach, constant_values=np.nan), second[window]
    moved = np.lib.stride_tricks.sliding_window_view(padded[window.start : window.stop + 2 * reach], fixed.size)
    match = _correlation(moved, fixed)
    best = int(match.argmax())
    if not 0 < best < 2 * reach:
        return UNKNOWN
    before, at, after = match[best - 1 : best + 2]
    if (bend := 2 * at - before - after) <= 0:
        return UNKNOWN
    offset = (after - before) / (2 * bend)
    peak = min(at + bend * offset**2 / 2, 1.0)
    pair = np.array([moved[best], fixed])
    both = np.isfinite(pair).all(axis=0)
    if both.sum() < FEWEST_BINS or peak * np.sqrt(_independent(pair[:, both])) < MATCHED * np.sqrt(1 - peak**2):
        return UNKNOWN
    return best + offset - reach, float(np.sqrt((1 - peak**2) / (_independent(pair[:, both]) * bend * peak)))


def _correlation(rows: Array, other: Array) -> Array:
    """Pearson's, of each row with `other`, over the bins that both have."""
    both = np.isfinite(rows) & np.isfinite(other)
    count = both.sum(axis=1, keepdims=True)
    a, b = (np.where(both, each, 0.0) for each in (rows, other))
    a, b = ((each - divide(each.sum(axis=1, keepdims=True), count)) * both for each in (a, b))
    return divide((a * b).sum(axis=1), np.sqrt((a * a).sum(axis=1)) * np.sqrt((b * b).sum(axis=1)))


def _independent(pair: Array) -> float:
    """The number of bins that would give their correlation the same scatter if they were independent (Bartlett)."""
    size = pair.shape[1]
    power = abs(np.fft.rfft(pair - pair.mean(axis=1, keepdims=True), 2 * size)) ** 2
    lagged = np.fft.irfft(power)[:, : int(LONGEST_LAG * size)]
    lagged = divide(lagged, lagged[:, :1])
    return float(size / max(2 * (lagged[0] @ lagged[1]) - 1, 1.0))
