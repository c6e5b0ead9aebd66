"""The sky's slope and curvature along the slit: what is left of an uneven illumination."""

import numpy as np

from xshooter.algorithms.orders.binning import sample
from xshooter.algorithms.orders.sky_and_stars import SkyAndStars, fit_bins, inverses, local_range
from xshooter.algorithms.smoothing import steady
from xshooter.fields import Array

# Per arcsec and its square: how uneven the illumination may be after its correction, 2% and 1% at the slit's ends
GRADIENT_PRIOR = (0.004, 0.0004)
ORDER_SHARE = 0.02  # of that, by which one order may differ from its arm: all see the same slit
WING_GRADIENT = 3e-4  # per arcsec, of a star's peak: the gradient that ill-fitted wings can mimic
BACKGROUND_SLOPE = 0.03  # electrons in a pixel, per arcsec: what the scattered light may leave
FLANK_SLOPE = 0.01  # per arcsec, of the sky's `local_range`: the slope that a slightly tilted line mimics on its flanks
FLANK_VARIANCES = np.diag([1, 0.04])  # of slope and curvature from that: the two are alike 5 arcsec out, at the ends
PLAUSIBLE = 3  # times the prior, up to which a bin's slope may all be the sky's
ODD_BIN = 8.0  # standard deviations of slope beyond that, from which a bin is not the sky's
LEVEL, GRADIENT = 0, slice(1, 3)  # among the terms that are fitted to a bin


def along_slit(gradient: tuple[float, float], slit: Array) -> Array:
    factor = np.float32(gradient[1]) * slit  # in place from here: it is called for every pixel
    factor += np.float32(gradient[0])
    factor *= slit
    factor += 1
    return factor


def gradient_sums(sources: SkyAndStars, data: Array, weight: Array) -> Array:
    """What `fit_gradient` needs of one order, from the slope and the curvature along the slit that each bin has.

    The sums of several orders add.
    """
    grid, sky = sources.grid, steady(*sources.sky)
    residual = data - sources.starlight - sample(sources.sky.values, grid.position)
    shapes, covariance = fit_bins(grid, residual, weight, sources.profiles)
    flanks = (FLANK_SLOPE * local_range(sources.sky.values))[:, None, None] ** 2 * FLANK_VARIANCES
    gradients, inverse = shapes[:, GRADIENT], inverses(covariance[:, GRADIENT, GRADIENT] + flanks)
    # A source's own line, or a cosmic ray, tilts a bin far more than the sky can.
    excess = (abs(gradients) - PLAUSIBLE * np.array(GRADIENT_PRIOR) * abs(sky)[:, None]).clip(0)
    chi2 = (excess**2 * _diagonals(inverse)).sum(axis=1)
    inverse = inverse / (1 + chi2**2 / ODD_BIN**4)[:, None, None]
    # What all bins share may be the background's: the sky's lines count in full, a dark sky's continuum less.
    slope_weight = inverse[:, 0, 0]
    common = slope_weight @ sky / (slope_weight.sum() + (BACKGROUND_SLOPE / grid.area.mean()) ** -2)
    share = inverse * (sky - common)[:, None, None]
    peak = sum(steady(*star) * peak for star, peak in zip(sources.stars, sources.peaks, strict=True))
    signal, wings = np.einsum("kij,kj->i", share, gradients), (abs(_diagonals(share)).T * peak).sum(axis=1)
    sharp = sources.sky.values + shapes[:, LEVEL]  # the sky's own bins share their pixels, which blunts a line
    return np.vstack([np.einsum("kij,k->ij", share, sharp), signal, wings])


def _diagonals(matrices: Array) -> Array:
    return matrices[:, (0, 1), (0, 1)]


def fit_gradient(sums: Array, expected: tuple[float, float] | None = None) -> tuple[float, float]:
    """The sky's relative slope and curvature along the slit. An order stays near what is `expected` of its arm."""
    information, (signal, wings), mean = sums[:2], sums[2:], np.array(expected or (0.0, 0.0))
    if (np.linalg.eigvalsh(information) > 0).all():
        covariance = np.linalg.inv(information)
        prior = np.diag(np.square(GRADIENT_PRIOR)) * (ORDER_SHARE**2 if expected else 1)
        from_wings = np.diag((WING_GRADIENT * wings / np.diag(information)) ** 2)
        mean = mean + prior @ np.linalg.solve(prior + covariance + from_wings, covariance @ signal - mean)
    return float(mean[0]), float(mean[1])
