"""The smooth response of echelle orders, fitted to a standard star over its model (paper, Sect. 5.9).

log S(order, wavelength) = throughput(wavelength) + blaze(phase) + own(order, wavelength), each a penalised spline.
What the orders share carries an order across stellar lines and telluric bands. The data choose each term's stiffness.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage, sparse

from xshooter.algorithms.flux.weighted_mean import running_mean
from xshooter.fields import Array
from xshooter.instrument.arms import Arm
from xshooter.instrument.reference import OPAQUE_BANDS, TELLURIC_BANDS, in_bands

KNOT_STEP = 0.008  # of the wavelength
DICHROIC_KNOT_STEP, DIP_KNOT_STEP = 12.0, 3.0  # Angstrom
BLAZE_KNOTS, OWN_KNOTS = 32, 12
ERROR_FLOOR = 1.5e-3  # of a bin: no model atmosphere or flat field is better
BAND_STIFFNESS = 30.0  # how much less the splines may bend where the air absorbs
CROWDING = 2.0  # the error of a bin among telluric lines, over their mean depth
TIE_ERROR = 0.01  # two orders never sample a telluric line quite alike
ROUNDS = 14


@dataclass(frozen=True, kw_only=True, eq=False)
class Ratios:
    """A standard over its model, in bins that rise in wavelength within each order. Empty bins are NaN."""

    order: Array
    wavelength: Array
    phase: Array | None  # of the blaze; None for merged orders
    values: Array
    error: Array
    doubt: Array  # relative error of the model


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
        basis = _basis(wavelength, self.knots).toarray()
        return basis @ self.coefficients, basis @ self.covariance @ basis.T


@dataclass(kw_only=True, eq=False)
class _Prior:
    """Sums of coefficients that should be near 0, and by how much they scatter."""

    rows: Array
    first: int  # the first coefficient that the rows apply to
    scatter: Array | float
    limits: tuple[float, float]
    reach: float = 0.0  # rows over which the scatter may change; 0 for one scatter

    @property
    def place(self) -> slice:
        return slice(self.first, self.first + self.rows.shape[1])

    def learn(self, coefficients: Array, covariance: Array) -> None:
        """A step towards the scatter of greatest evidence (MacKay 1992)."""
        unknown = np.sum(self.rows @ covariance[self.place, self.place] * self.rows, axis=1)
        terms = np.array([(self.rows @ coefficients[self.place]) ** 2, 1 - unknown / self.scatter**2])
        squares, used = ndimage.gaussian_filter1d(terms, self.reach) if self.reach else terms.mean(axis=1)
        self.scatter = np.sqrt(squares / np.maximum(used, 1e-3)).clip(*self.limits)


def fit_response(ratios: Ratios, arm: Arm) -> Response:
    """Robust against outliers; in telluric bands it follows the continuum between the lines."""
    knots = _throughput_knots(ratios.wavelength, arm)
    design, priors = _terms(ratios, knots, arm)
    known = np.isfinite(ratios.values) & (ratios.error > 0)
    unit = np.median(abs(ratios.values[known]))
    values, error = np.where(known, ratios.values / unit, 0.0), np.where(known, ratios.error / unit, np.inf)
    bright = values > 3 * error
    target = np.log(np.where(bright, values, 1.0))
    noise = np.where(bright, error / np.exp(target), np.inf) ** 2
    ties, gaps, tie_variance = _ties(ratios.wavelength, design, target, noise)
    error[in_bands(ratios.wavelength, OPAQUE_BANDS)] = np.inf
    weights, tie_weights = np.isfinite(error) / (noise + ratios.doubt**2 + 0.02**2), 1 / (tie_variance + 0.02**2)
    rows = sparse.vstack([design, ties], format="csr")
    for round_ in range(ROUNDS):
        coefficients, covariance = _solve(rows, np.r_[target, gaps], np.r_[weights, tie_weights], priors)
        fitted = (design @ coefficients).clip(-25, 25)
        residual = (values / np.exp(fitted) - 1).clip(-1, 1) * np.isfinite(error)
        # Tolerant at first: the dip is no outlier, though it looks like one until the splines have bent to it.
        floor = ERROR_FLOOR + 0.05 * 0.45**round_
        variance = (error / np.exp(fitted)) ** 2 + ratios.doubt**2 + floor**2
        target, weights = fitted + residual, _robust_weights(residual, variance, ratios.wavelength)
        tie_weights = 1 / (tie_variance + floor**2 + (ties @ coefficients - gaps) ** 2 / 9)
        for prior in priors if floor < 0.01 else ():
            prior.learn(coefficients, covariance)
    shared = slice(knots.size - 4)
    return Response(
        values=unit * np.exp(fitted),
        relative_error=np.sqrt(design.multiply(design @ covariance).sum(axis=1).clip(0)),
        weights=weights,
        knots=knots,
        coefficients=coefficients[shared],
        covariance=covariance[shared, shared],
    )


def _ties(
    wavelength: Array, design: sparse.csr_array, logs: Array, variance: Array
) -> tuple[sparse.csr_array, Array, Array]:
    """Design, value and variance of the ratios of overlapping orders in telluric bands, where the air cancels."""
    bins = np.flatnonzero(np.isfinite(variance) & in_bands(wavelength, TELLURIC_BANDS))
    bins = bins[np.argsort(wavelength[bins])]
    twins = np.flatnonzero(np.diff(wavelength[bins]) < 1e-5 * wavelength[bins[1:]])
    one, other = bins[twins], bins[twins + 1]
    return design[one] - design[other], logs[one] - logs[other], variance[one] + variance[other] + TIE_ERROR**2


def _robust_weights(residual: Array, variance: Array, wavelength: Array) -> Array:
    """Student's t; in telluric bands, absorbed bins count for little, and so do all among crowded lines."""
    known, telluric = np.isfinite(variance), in_bands(wavelength, TELLURIC_BANDS)
    clear = known & ~telluric
    excess = 1.48 * float(np.median(abs(residual / np.sqrt(variance))[clear])) if clear.any() else 1.0
    sigma = np.sqrt(variance) * max(1.0, excess)
    # Lines are judged against the highest bins near them, so that a fit that lies too high is still pulled down.
    ceiling = ndimage.maximum_filter1d(np.where(known, residual - 1.5 * sigma, -1.0), 31).clip(None, 0)
    absorption = np.where(known & telluric, ceiling - residual, 0.0).clip(0)
    crowding = ndimage.uniform_filter1d(running_mean((absorption - 2 * sigma).clip(0), known, 9), 9)
    trust = (1 + (absorption / sigma) ** 2 / 6) ** -2 / (1 + (residual / sigma) ** 2 / 9)
    return trust / (sigma**2 + (CROWDING * crowding) ** 2)


def _solve(design: sparse.csr_array, target: Array, weights: Array, priors: list[_Prior]) -> tuple[Array, Array]:
    weighted = design.T.multiply(weights).tocsr()
    normal = (weighted @ design).toarray()
    normal[np.diag_indices_from(normal)] += 1e-3  # settles the constant that the terms could trade
    for prior in priors:
        normal[prior.place, prior.place] += prior.rows.T / prior.scatter**2 @ prior.rows
    factor = linalg.cho_factor(normal, check_finite=False)
    upper = np.triu(linalg.lapack.dpotri(factor[0])[0])
    return linalg.cho_solve(factor, weighted @ target, check_finite=False), upper + np.triu(upper, 1).T


def _terms(ratios: Ratios, knots: Array, arm: Arm) -> tuple[sparse.csr_array, list[_Prior]]:
    """The design matrix and the priors of the throughput and, for separate orders, the blaze and their own terms."""
    bases, priors = [_basis(ratios.wavelength, knots)], _throughput_priors(knots, arm)
    if ratios.phase is not None:
        blaze_knots = _padded(np.linspace(ratios.phase.min(), ratios.phase.max(), BLAZE_KNOTS))
        bases.append(_basis(ratios.phase, blaze_knots))
        first = bases[0].shape[1]
        priors.append(_Prior(rows=_bends(blaze_knots), first=first, scatter=0.02, limits=(1e-4, 0.1), reach=3.0))
        orders = np.split(ratios.wavelength, np.flatnonzero(np.diff(ratios.order)) + 1)
        own = [_basis(w, _padded(np.linspace(w[0], w[-1], OWN_KNOTS))) for w in orders]
        first, unit = first + bases[1].shape[1], np.eye(OWN_KNOTS + 2)
        bases.append(sparse.block_diag(own))
        # An order bends little, and its level, tilt and bow stay near the others' where it has no data of its own.
        for rows, scatter, limits in (
            (np.diff(unit, 3, axis=0), 3e-3, (2e-4, 0.03)),
            (
                np.array([unit.mean(axis=0), (unit[-3] - unit[2]), unit[2] + unit[-3] - unit[6] - unit[7]]),
                0.03,
                (3e-3, 0.3),
            ),
        ):
            priors.append(_Prior(rows=np.kron(np.eye(len(orders)), rows), first=first, scatter=scatter, limits=limits))
    return sparse.hstack(bases, format="csr"), priors


def _zones(wavelength: Array, arm: Arm) -> Array:
    """0 for most wavelengths, 1 where the dichroic shapes the throughput, 2 around its dip."""
    spans = [span for span in (arm.dichroic_range, arm.dip_range) if span is not None]
    return np.sum([in_bands(wavelength, (span,)) for span in spans], axis=0)


def _throughput_knots(wavelength: Array, arm: Arm) -> Array:
    fine = np.linspace(wavelength.min(), wavelength.max(), 4000)
    zones = _zones(fine, arm)
    steps = np.select([zones == 2, zones == 1], [DIP_KNOT_STEP, DICHROIC_KNOT_STEP], KNOT_STEP * fine)
    count = np.cumsum(ndimage.gaussian_filter1d((fine[1] - fine[0]) / steps, 20))
    return _padded(np.interp(np.linspace(count[0], count[-1], max(4, round(count[-1]))), count, fine))


def _throughput_priors(knots: Array, arm: Arm) -> list[_Prior]:
    middles = (knots[3:-4] + knots[4:-3]) / 2
    zones = _zones(middles, arm)
    stiff = in_bands(middles, TELLURIC_BANDS) & (zones == 0)
    rows = _bends(knots) * np.where(stiff, np.sqrt(BAND_STIFFNESS), 1.0)[:, None]
    starts = ((3e-3, (1e-4, 0.02), 0.0), (1e-2, (3e-4, 0.1), 0.0), (0.1, (3e-4, 0.5), 2.5))
    return [
        _Prior(rows=rows[zones == zone], first=0, scatter=scatter, limits=limits, reach=reach)
        for zone, (scatter, limits, reach) in enumerate(starts)
        if (zones == zone).any()
    ]


def _padded(breaks: Array) -> Array:
    """The knots of a cubic spline with these break points."""
    beyond = np.arange(1, 4)
    before, after = breaks[0] - (breaks[1] - breaks[0]) * beyond[::-1], breaks[-1] + (breaks[-1] - breaks[-2]) * beyond
    return np.r_[before, breaks, after]


def _basis(x: Array, knots: Array) -> sparse.csr_array:
    from scipy.interpolate import BSpline  # slow to import, and not needed to read a stored function

    return BSpline.design_matrix(x.clip(knots[3], knots[-4]), knots, 3)


def _bends(knots: Array) -> Array:
    """Rows that give the third derivative between each two break points, per step between them."""
    rows = np.eye(knots.size - 4)
    for degree in (3, 2, 1):
        inner = knots[4 - degree : degree - 4]
        rows = degree * np.diff(rows, axis=0) / (inner[degree:] - inner[:-degree])[:, None]
    return rows * np.diff(knots[3:-3])[:, None] ** 3
