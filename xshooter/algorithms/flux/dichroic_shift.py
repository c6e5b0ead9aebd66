"""How far the dichroic's curves have moved since the standard star was taken.

Calibrated with the standard's curves, each arm shows the star times its curve now over its curve then. The star is
the same in both arms, so their ratio gives the shift whatever its spectrum. One arm alone needs a smooth star.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

from xshooter.fields import Array

BIN = 4.0  # Angstrom: a quarter of the dip's width, and wider than the arms' line profiles, which differ
TRIAL_SHIFTS = np.arange(-80.0, 80.5, 1.0)  # Angstrom: several times what the dip has been seen to move
FADE = 100.0  # Angstrom beyond the dichroic's range over which the shift fades out
MISFIT = 0.015  # of a bin: what the standard's curves may miss
LEVEL_BINS = 15  # over which the flux is averaged before it scales that
ARMS_DIFFER = 0.1  # in level, by their slit losses: a star that is less well measured is taken as alike in both
SMOOTH_DEGREE = 3  # of the continuum that stands in for the other arm
FEWEST_BINS = 40
EVIDENCE = 100.0  # chi-square between the best and the median trial, for the curves to show at all
SAME_STANDARD, OTHER_STANDARD = 0.01, 10.0  # Angstrom by which the two arms' shifts may differ
LEAST_ERROR = (0.5, 0.15)  # Angstrom, from one arm and from two: the star's lines, and the curves' own noise


class Curve(NamedTuple):
    """An arm's throughput without the blaze, as the standard showed it."""

    wavelength: Array
    logarithm: Array
    span: tuple[float, float]  # where the dichroic shapes it

    def change(self, wavelength: Array, shift: float) -> Array:
        """The throughput after a shift to the red, over that before."""
        then, now = (np.interp(at, self.wavelength, self.logarithm) for at in (wavelength, wavelength - shift))
        share = np.interp(wavelength, (self.span[0] - FADE, *self.span, self.span[1] + FADE), (0, 1, 1, 0))
        return np.exp(share * (now - then))

    def reaches(self, wavelength: Array, shift: float) -> Array:
        """False where the shift calls for a part of the curve that lies beyond the arm's end."""
        within = (wavelength > self.span[0]) & (wavelength < self.span[1])
        return ~within | (abs(np.clip(wavelength - shift, *self.wavelength[[0, -1]]) - (wavelength - shift)) < BIN)


class Seen(NamedTuple):
    """One arm's calibrated flux in the bins that all arms share; NaN where it has none."""

    flux: Array
    variance: Array
    curve: Curve


def in_bins(edges: Array, wavelength: Array, flux: Array, variance: Array) -> tuple[Array, Array]:
    """The means of good pixels, and their variances."""
    # Not np.histogram: it takes differences of running sums, which the huge variances at an arm's end would swamp.
    place = np.searchsorted(edges, wavelength, side="right")
    count, total, spread = np.array(
        [np.bincount(place, each, edges.size + 1)[1:-1] for each in (None, flux, variance)], float
    )
    count = np.where(count > np.median(count[count > 0]) / 2, count, np.nan) if count.any() else count * np.nan
    return total / count, spread / count**2


def fit_shifts(wavelength: Array, arms: Sequence[Seen], same_standard: bool) -> tuple[Array, float] | None:
    """Each arm's shift to the red, in Angstrom, and the first one's error. None if the light does not show it."""
    from scipy.optimize import least_squares  # slow to import

    known = np.isfinite([arm.flux + arm.variance for arm in arms]).all(axis=0)
    if known.sum() < FEWEST_BINS:
        return None
    wavelength, arms = wavelength[known], [Seen(arm.flux[known], arm.variance[known], arm.curve) for arm in arms]
    costs = np.array([np.log1p(_pulls(wavelength, arms, [shift] * len(arms)) ** 2 / 4).sum() for shift in TRIAL_SHIFTS])
    best = int(costs.argmin())
    if best in (0, costs.size - 1) or 4 * (np.median(costs) - costs[best]) < EVIDENCE:
        return None
    apart = SAME_STANDARD if same_standard else OTHER_STANDARD

    def pulls(shifts: Array) -> Array:
        return np.r_[_pulls(wavelength, arms, shifts), np.diff(shifts) / apart]

    fit = least_squares(pulls, np.full(len(arms), TRIAL_SHIFTS[best]), loss="soft_l1", f_scale=2.0)
    excess = max(1.0, float(np.mean(pulls(fit.x) ** 2)))
    variance = np.linalg.pinv(fit.jac.T @ fit.jac)[0, 0] * excess
    return fit.x, float(np.sqrt(variance + LEAST_ERROR[len(arms) - 1] ** 2))


def _pulls(wavelength: Array, arms: Sequence[Seen], shifts: Sequence[float] | Array) -> Array:
    """What is left between the arms, or about a smooth continuum, over its error."""
    changes = np.array([arm.curve.change(wavelength, shift) for arm, shift in zip(arms, shifts, strict=True)])
    flux = np.array([arm.flux for arm in arms]) / changes
    variance = np.array([arm.variance for arm in arms]) / changes**2
    level = ndimage.median_filter(np.average(flux, axis=0, weights=1 / variance), LEVEL_BINS, mode="nearest")
    weight = 1 / (variance.sum(axis=0) + (MISFIT * level) ** 2)
    if len(arms) == 1:
        model = legendre.Legendre.fit(wavelength, flux[0], SMOOTH_DEGREE, w=np.sqrt(weight))(wavelength)
    else:
        first, second = flux @ weight + np.sqrt(weight.sum()) / ARMS_DIFFER
        model = flux[1] * first / second
    return (flux[0] - model) * np.sqrt(weight)
