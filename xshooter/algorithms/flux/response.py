"""The smooth response of echelle orders, fitted to a standard star over its model (paper, Sect. 5.9).

log S(order, wavelength) = throughput(wavelength) + blaze(phase) + own(order, wavelength), each a penalised spline.
What the orders share carries an order across stellar lines and telluric bands. The data choose each term's stiffness.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage, sparse

from xshooter.algorithms.flux.response_splines import (
    Prior,
    basis,
    coefficient_count,
    design_and_priors,
    throughput_knots,
)
from xshooter.algorithms.flux.weighted_mean import running_mean
from xshooter.fields import Array
from xshooter.instrument.arms import Arm
from xshooter.instrument.reference import OPAQUE_BANDS, TELLURIC_BANDS, in_bands

DETECTED = 3.0  # signal to noise of a bin from which its logarithm has roughly normal errors
RIDGE = 1e-3  # weight of a pull on each coefficient to 0: settles the constant that the terms could trade, and no more
LARGEST_LOG = 25  # of the fit over the median bin: keeps its exponential finite where there are no data

# A floor under each bin's relative error, high at first: the dip looks like an outlier until the splines bend to it
FIRST_ERROR = 0.02  # in the first round, so that the brightest bins do not rule it
ERROR_FLOOR = 1.5e-3  # in the end: no model atmosphere or flat field is better
EXTRA_FLOOR, FLOOR_DECAY = 0.05, 0.45  # on top of that after the first round, and the share that each round keeps
LEARNING_FLOOR = 0.01  # the priors learn once the floor is below this; a higher one would hide the detail from them
ROUNDS = 14  # the floor takes eight to settle; the rest are for the weights and the priors

OUTLIER = 3.0  # standard deviations at which a bin's weight is halved (Student's t)
ROUGH_SIGMA_PER_MAD = 1.48  # for the scatter about the fit, which scales the errors up but never down

# Telluric bands
ABSORBED = 6.0  # squared standard deviations below the continuum that quarter a weight: stricter than for an outlier
CONTINUUM_WINDOW = 31  # bins, 1900 km/s: wide enough to hold a gap between the lines, whose highest bin is continuum
CONTINUUM_BIAS = 1.5  # standard deviations by which that highest bin is lowered, since its noise helped it there
LINE_NOISE = 2.0  # standard deviations of absorption that are put down to noise
CROWDING_WINDOW = 9  # bins over which the lines' depth is averaged: a few lines
CROWDING = 2.0  # the error of a bin among telluric lines, over their mean depth: their wings lower it too
SAME_BIN = 1e-5  # of the wavelength, a twentieth of a bin: two orders' bins this close see the same telluric lines
TIE_ERROR = 0.01  # of their ratio: two orders never sample a telluric line quite alike


@dataclass(frozen=True, kw_only=True, eq=False)
class Ratios:
    """A standard over its model, in bins that rise in wavelength within each order. Empty bins are NaN."""

    order: Array
    wavelength: Array
    phase: Array | None  # of the blaze; None for merged orders
    values: Array
    error: Array
    model_error: Array  # relative
    corrected: bool = False  # for the telluric bands

    @property
    def absorbed(self) -> Array:
        """Whether each bin lies in a band that is still there."""
        return in_bands(self.wavelength, TELLURIC_BANDS) & (not self.corrected)


@dataclass(frozen=True, kw_only=True, eq=False)
class Response:
    """The fit at every bin, and the term that all orders share."""

    values: Array
    relative_error: Array
    weights: Array  # that the bins had in the end, for their logarithm
    knots: Array
    coefficients: Array
    covariance: Array

    def throughput(self, wavelength: Array) -> tuple[Array, Array]:
        """The logarithm of the throughput without the blaze, up to a constant, and its covariance."""
        splines = basis(wavelength, self.knots).toarray()
        return splines @ self.coefficients, splines @ self.covariance @ splines.T


def fit_response(ratios: Ratios, arm: Arm) -> Response:
    """Robust against outliers; in telluric bands that are not corrected it follows the continuum between the lines."""
    knots = throughput_knots(ratios.wavelength, arm)
    design, priors = design_and_priors(ratios.order, ratios.wavelength, ratios.phase, knots, arm)
    known = np.isfinite(ratios.values) & (ratios.error > 0)
    unit = np.median(abs(ratios.values[known]))
    values, error = np.where(known, ratios.values / unit, 0.0), np.where(known, ratios.error / unit, np.inf)
    bright = values > DETECTED * error
    target = np.log(np.where(bright, values, 1.0))
    noise = np.where(bright, error / np.exp(target), np.inf) ** 2
    ties, gaps, tie_variance = _ties(ratios, design, target, noise)
    error[in_bands(ratios.wavelength, OPAQUE_BANDS) & (not ratios.corrected)] = np.inf
    weights = np.isfinite(error) / (noise + ratios.model_error**2 + FIRST_ERROR**2)
    tie_weights = 1 / (tie_variance + FIRST_ERROR**2)
    rows = sparse.vstack([design, ties], format="csr")
    for round_ in range(ROUNDS):
        coefficients, covariance = _solve(rows, np.r_[target, gaps], np.r_[weights, tie_weights], priors)
        fitted = (design @ coefficients).clip(-LARGEST_LOG, LARGEST_LOG)
        residual = (values / np.exp(fitted) - 1).clip(-1, 1) * np.isfinite(error)
        floor = ERROR_FLOOR + EXTRA_FLOOR * FLOOR_DECAY**round_
        variance = (error / np.exp(fitted)) ** 2 + ratios.model_error**2 + floor**2
        target, weights = fitted + residual, _robust_weights(residual, variance, ratios.absorbed)
        tie_weights = 1 / (tie_variance + floor**2 + (ties @ coefficients - gaps) ** 2 / OUTLIER**2)
        for prior in priors if floor < LEARNING_FLOOR else ():
            prior.learn(coefficients, covariance)
    shared = slice(coefficient_count(knots))
    return Response(
        values=unit * np.exp(fitted),
        relative_error=np.sqrt(design.multiply(design @ covariance).sum(axis=1).clip(0)),
        weights=weights,
        knots=knots,
        coefficients=coefficients[shared],
        covariance=covariance[shared, shared],
    )


def _ties(
    ratios: Ratios, design: sparse.csr_array, logs: Array, variance: Array
) -> tuple[sparse.csr_array, Array, Array]:
    """Design, value and variance of the ratios of overlapping orders in telluric bands, where the air cancels."""
    wavelength, bins = ratios.wavelength, np.flatnonzero(np.isfinite(variance) & ratios.absorbed)
    bins = bins[np.argsort(wavelength[bins])]
    twins = np.flatnonzero(np.diff(wavelength[bins]) < SAME_BIN * wavelength[bins[1:]])
    one, other = bins[twins], bins[twins + 1]
    return design[one] - design[other], logs[one] - logs[other], variance[one] + variance[other] + TIE_ERROR**2


def _robust_weights(residual: Array, variance: Array, telluric: Array) -> Array:
    """Student's t; in telluric bands, absorbed bins count for little, and so do all among crowded lines."""
    known = np.isfinite(variance)
    clear = known & ~telluric
    excess = ROUGH_SIGMA_PER_MAD * float(np.median(abs(residual / np.sqrt(variance))[clear])) if clear.any() else 1.0
    sigma = np.sqrt(variance) * max(1.0, excess)
    # Lines are judged against the highest bins near them, so that a fit that lies too high is still pulled down.
    ceiling = ndimage.maximum_filter1d(np.where(known, residual - CONTINUUM_BIAS * sigma, -1.0), CONTINUUM_WINDOW).clip(
        None, 0
    )
    absorption = np.where(known & telluric, ceiling - residual, 0.0).clip(0)
    depth = running_mean((absorption - LINE_NOISE * sigma).clip(0), known, CROWDING_WINDOW)
    crowding = ndimage.uniform_filter1d(depth, CROWDING_WINDOW)
    share = (1 + (absorption / sigma) ** 2 / ABSORBED) ** -2 / (1 + (residual / sigma) ** 2 / OUTLIER**2)
    return share / (sigma**2 + (CROWDING * crowding) ** 2)


def _solve(design: sparse.csr_array, target: Array, weights: Array, priors: list[Prior]) -> tuple[Array, Array]:
    weighted = design.T.multiply(weights).tocsr()
    normal = (weighted @ design).toarray()
    normal[np.diag_indices_from(normal)] += RIDGE
    for prior in priors:
        normal[prior.place, prior.place] += prior.rows.T / prior.scatter**2 @ prior.rows
    factor = linalg.cho_factor(normal, check_finite=False)
    upper = np.triu(linalg.lapack.dpotri(factor[0])[0])
    return linalg.cho_solve(factor, weighted @ target, check_finite=False), upper + np.triu(upper, 1).T
