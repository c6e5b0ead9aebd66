"""How well two measurements of the same light agree: in level, in wavelength and in their noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.flux.weighted_mean import divide, running_mean
from xshooter.algorithms.smoothing import robust_sigma
from xshooter.fields import Array

CHANCE = 3.0  # standard deviations that are put down to noise, which goes further once in 370 times
CHUNK = 32  # bins that are averaged into one sample, so that samples share no pixels to speak of
CORRELATED = 1.6  # variance of a mean over many bins, over that of independent ones
WELL_MEASURED = 20.0  # signal to noise from which a level can show a disagreement of some per cent
LIT_CHUNK = 5.0  # signal to noise from which one chunk can show a gross disagreement
LAG = 5  # bins between which the noise is not correlated, also after ESO's resampling
STEEP = 5.0  # standard deviations of a slope that belongs to a line's flank
BIN_ERROR = 0.005  # of the light in a bin: flat and profile leave so much, which shows from a signal to noise of 100
FEWEST_STEEP, FEWEST_QUIET = 30, 1000  # bins from which a shift and a scatter are worth stating
FEWEST_CHUNKS = 3  # about a hundred bins: a shorter overlap holds only the very ends of two orders
NEAREST = 0.6  # of a bin: half of one, and room for uneven steps; a bin farther off lies across a gap
LONGEST_STEP = 1.2  # over the usual step in wavelength: a longer one spans a missing bin
STEEPEST_PERCENTILE = 80  # of the slopes: steeper flanks than this count no more
OUTLIER = 4.0  # standard deviations beyond which a bin is left out of a scatter: costs normal noise under 0.1%
LEVEL_WINDOW = 4 * CHUNK  # bins over which a spectrum's level is smoothed: wider than lines, narrower than the blaze


class Samples(NamedTuple):
    """The good bins of a spectrum."""

    wavelength: Array
    values: Array
    variance: Array


class Pair(NamedTuple):
    """Two spectra in the bins that are good in both. Values and variance are over (2, bins)."""

    wavelength: Array
    values: Array
    variance: Array

    @classmethod
    def of(cls, first: Samples, second: Samples) -> "Pair":
        """Each bin of the first with the nearest of the second. Interpolation would change the noise."""
        if min(first.wavelength.size, second.wavelength.size) < 2:
            return cls(np.zeros(0), np.zeros((2, 0)), np.zeros((2, 0)))
        nearest = np.searchsorted((second.wavelength[1:] + second.wavelength[:-1]) / 2, first.wavelength)
        both = abs(second.wavelength[nearest] - first.wavelength) < NEAREST * np.median(np.diff(second.wavelength))
        values, variance = (
            np.array([a[both], b[nearest[both]]], float) for a, b in zip(first[1:], second[1:], strict=True)
        )
        return cls(first.wavelength[both], values, variance)


class Measure(NamedTuple):
    value: float
    error: float

    @property
    def beyond_noise(self) -> float:
        """How far from 0 it surely is."""
        return max(abs(self.value) - CHANCE * self.error, 0.0)


def level_difference(pairs: Sequence[Pair], systematic: float = 0.0) -> Measure | None:
    """First less second, over the brighter; `systematic` adds to its error. None with too little light to tell."""
    chunks = [_chunks(pair) for pair in pairs]
    if sum(variance.size for _, variance in chunks) < FEWEST_CHUNKS:
        return None
    means, variance = map(np.hstack, zip(*chunks, strict=True))
    weight = 1 / variance
    first, second = np.average(means, axis=1, weights=weight)
    level, error = max(first, second), weight.sum() ** -0.5
    if level < WELL_MEASURED * error:
        return None
    return Measure(float((first - second) / level), float(np.hypot(error / level, systematic)))


def usual_difference(pair: Pair, systematic: float = 0.0) -> Measure | None:
    """As `level_difference`, but of the median chunk: curves that cross agree just where both are best known."""
    (first, second), variance = _chunks(pair)
    level = np.maximum(first, second)
    lit = np.flatnonzero(level > LIT_CHUNK * np.sqrt(variance))
    if lit.size < FEWEST_CHUNKS:
        return None
    measures = (
        Measure(float((first[k] - second[k]) / level[k]), float(np.hypot(np.sqrt(variance[k]) / level[k], systematic)))
        for k in lit
    )
    return sorted(measures, key=lambda measure: measure.beyond_noise)[(lit.size - 1) // 2]


def _chunks(pair: Pair) -> tuple[Array, Array]:
    """Both means over (2, chunks), and the variance of their difference."""
    count = pair.wavelength.size // CHUNK
    values, variance = (each[:, : count * CHUNK].reshape(2, count, CHUNK) for each in pair[1:])
    # Sky lines count less. Lower variances do not count more: they are partly the noise of the flux itself.
    noise = variance.sum(axis=0)
    weight = 1 / np.maximum(noise, np.sort(noise, axis=-1)[:, CHUNK // 2, None])
    weight /= weight.sum(axis=-1, keepdims=True)
    return (weight * values).sum(axis=-1), CORRELATED * (weight**2 * noise).sum(axis=-1)


def relative_shift(pairs: Sequence[Pair]) -> Measure | None:
    """Of the first's lines from the second's, over the wavelength. None without lines in them."""
    slope, difference = np.hstack([_flanks(pair) for pair in _levelled(pairs)] or [np.zeros((2, 0))])
    if slope.size < FEWEST_STEEP:
        return None
    # No single line may decide: its flank could be a cosmic ray in one of the two.
    weight = slope / np.maximum(1, (slope / np.percentile(abs(slope), STEEPEST_PERCENTILE)) ** 2)
    shift = -(weight @ difference) / (weight @ slope)
    left = weight * (difference + shift * slope)
    return Measure(float(shift), float(np.sqrt(CORRELATED * left @ left) / (weight @ slope)))


def _flanks(pair: Pair) -> Array:
    """Where the mean of both is steep: its slope in log wavelength and their difference, each over the noise."""
    mean, variance = _mean(pair)
    rise, run = mean[2:] - mean[:-2], np.log(pair.wavelength[2:] / pair.wavelength[:-2])
    steep = (rise**2 > STEEP**2 * (variance[2:] + variance[:-2])) & (run < LONGEST_STEP * np.median(run))
    difference, noise = (pair.values[0] - pair.values[1])[1:-1], np.sqrt(pair.variance.sum(axis=0))[1:-1]
    return (np.array([rise / run, difference]) / noise)[:, steep]


def noise_ratio(pairs: Sequence[Pair]) -> Measure | None:
    """The scatter from bin to bin over the stated errors, less 1. The source's own lines cancel in the difference.

    An excess counts only beyond the `BIN_ERROR` share of the light.
    """
    deviations = np.hstack([_quiet_deviations(pair) for pair in _levelled(pairs)] or [np.zeros((2, 0))])
    if deviations.shape[1] < FEWEST_QUIET:
        return None
    most, least = (each[abs(each) <= OUTLIER * robust_sigma(each)].std() for each in deviations)
    return Measure(float(np.clip(1, least, max(most, least)) - 1), deviations.shape[1] ** -0.5)


def _quiet_deviations(pair: Pair) -> Array:
    """Over the errors, and over those with `BIN_ERROR`. Without lines, which the chip's two ends draw differently."""
    (mean, variance), noise = _mean(pair), pair.variance.sum(axis=0)
    difference, noise = pair.values[0] - pair.values[1], np.array([noise, noise + 2 * (BIN_ERROR * mean) ** 2])
    quiet = (mean[LAG:] - mean[:-LAG]) ** 2 < CHANCE**2 * (variance[LAG:] + variance[:-LAG])
    deviation = (difference[LAG:] - difference[:-LAG]) / np.sqrt(noise[:, LAG:] + noise[:, :-LAG])
    return deviation[:, ndimage.minimum_filter1d(quiet, 2 * LAG + 1)]


def _mean(pair: Pair) -> tuple[Array, Array]:
    """Weighted, which makes its noise independent of that of the difference."""
    variance = 1 / (1 / pair.variance).sum(axis=0)
    return variance * (pair.values / pair.variance).sum(axis=0), variance


def _levelled(pairs: Sequence[Pair]) -> list[Pair]:
    """Each spectrum over its own smooth level, so that counts under different blazes can be compared too."""
    levelled = []
    for pair in (pair for pair in pairs if pair.wavelength.size > LEVEL_WINDOW):
        everywhere = np.ones(pair.values.shape, bool)
        level, noise = (
            running_mean(each, everywhere, LEVEL_WINDOW + 1) for each in (pair.values, np.sqrt(pair.variance))
        )
        scale = divide(1.0, np.hypot(level, noise), 1.0)
        levelled.append(Pair(pair.wavelength, pair.values * scale, pair.variance * scale**2))
    return levelled


def below_zero(samples: Samples, size: int) -> float | None:
    """The share of the stretches of `size` bins that are negative by more than the noise of a single bin."""
    count = samples.values.size // size
    deviation = (samples.values / np.sqrt(samples.variance))[: count * size].reshape(count, size)
    return float(np.mean(np.median(deviation, axis=1) < -1)) if count else None
