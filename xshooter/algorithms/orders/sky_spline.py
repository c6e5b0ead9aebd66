"""The sky as a spline in wavelength, fitted to an order's own pixels (paper, Sect. 5.7)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage

from xshooter.algorithms.constants import TINY
from xshooter.algorithms.orders import b_splines
from xshooter.algorithms.orders.binning import ratio, sample, spread
from xshooter.algorithms.orders.break_points import warp
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.orders.line_changes import line_changes
from xshooter.algorithms.orders.sky_and_stars import CONTINUUM, THIN, Light
from xshooter.algorithms.orders.sky_gradient import along_slit
from xshooter.fields import Array, stored

NEAR = 1  # bins on either side whose pixels reach into a bin
MARGIN = 3  # bins beyond an order's ends that the spline covers, for an exposure with another flexure
# From one to two rows of tilt over the slit, break points close in from just over a row to half of one.
TILTS, FINEST_SPACINGS = (1, 2), (1.02, 0.5)
CONTINUUM_PERCENTILE, CONTINUUM_WINDOW = 25, 41  # of so many coefficients: low and wide, since they crowd on the lines

# Ties between neighbouring coefficients
TIE = 1e-4  # of the lesser of their weights: too weak to blunt a line
GAP_TIE = 1e-8  # of the usual weight: all that holds them where there are no data
RIDGE = 1e-12  # of the usual weight: keeps the matrix positive definite through rounding
LEAST_USUAL = 1e-3  # of the mean weight: stands in for the median in an order that is mostly empty

# The sky's lines in two exposures
STRONG_LINE = 5  # standard deviations: a ratio to anything weaker is biased by its noise
LINE_ERROR = 0.003  # of a line's height, so that the brightest does not decide alone


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SkyModel:
    """spline(wavelength) x (1 + a slit + b slit^2), in electrons per bin and arcsec of slit.

    To that comes what its lines change along the slit: the sum of each of `lines` times its row of `changes`.
    """

    first_bin: int = stored("number, on the arm's grid, of the first bin of `warp`")
    warp: Array = stored("for each bin, the number of break points before it")
    coefficients: Array = stored("of cubic B-splines that are uniform in `warp`", "electron / arcsec")
    covariance: Array = stored("of each coefficient with itself and the next eleven", "electron2 / arcsec2")
    gradient: tuple[float, float] = stored("a and b, per arcsec and its square", default=(0.0, 0.0))
    lines: Array | None = stored(
        "their light, slope, curvature and edges on the bins of `warp`", "electron / arcsec", default=None
    )
    changes: Array | None = stored(
        "of their strength, place, focus and width, in 75 steps of 0.16 arcsec", default=None
    )

    @classmethod
    def fit(
        cls,
        grid: PixelGrid,
        data: Array,
        weight: Array,
        profile: Array,
        guess: Light,
        gradient: tuple[float, float] = (0.0, 0.0),
    ) -> "SkyModel":
        """To `data`, whatever multiple of `profile` is left in each bin. `guess` places the break points."""
        knots = warp(*(np.pad(each, MARGIN, mode="edge") for each in (*guess, _finest_spacing(grid))))
        position = grid.position + np.float32(MARGIN)
        place, size = sample(knots, position), int(knots[-1]) + b_splines.SUPPORT + 1
        level = data / along_slit(gradient, grid.slit)
        weight = weight * ((position >= 0) & (position <= knots.size - 1))
        band, right = b_splines.normal_equations(place, size, weight, level, position, profile, knots.size)
        factor = _factor(band)
        return cls(
            first_bin=grid.first_bin - MARGIN,
            warp=knots.astype(np.float32),
            coefficients=linalg.cho_solve_banded((factor, True), right, check_finite=False),
            covariance=_covariance(factor),
            gradient=gradient,
        )

    def on(self, grid: PixelGrid) -> Array:
        """At each pixel of a grid."""
        even = b_splines.evaluate(self.coefficients, self._place(grid)) * self.along_slit(grid.slit)
        if self.lines is None or self.changes is None:
            return even
        return even + line_changes(self.lines, self.changes, self._position(grid), grid.slit)

    def at_bins(self) -> Array:
        """In the middle of the slit, at the bins that it was fitted to."""
        return b_splines.evaluate(self.coefficients, self.warp[None, MARGIN:-MARGIN])[0]

    def changed(self, lines: Array, changes: Array) -> "SkyModel":
        """With `lines` over the bins that it was fitted to, and their `changes` along the slit."""
        return replace(self, lines=np.pad(lines, ((0, 0), (MARGIN, MARGIN))), changes=changes)

    def along_slit(self, slit: Array) -> Array:
        return along_slit(self.gradient, slit)

    def break_points(self, grid: PixelGrid) -> Array:
        """In Angstrom."""
        bins = np.interp(np.arange(int(self.warp[-1]) + 1), self.warp, np.arange(self.warp.size))
        return grid.wavelength_at(bins + self.first_bin - grid.first_bin)

    def scaled(self, factor: float, lines: float = 1.0) -> "SkyModel":
        """Times `factor`, and its lines times `lines` more."""
        continuum = ndimage.percentile_filter(self.coefficients, CONTINUUM_PERCENTILE, CONTINUUM_WINDOW)
        coefficients = factor * (continuum + lines * (self.coefficients - continuum))
        both = np.float32(factor * lines)
        own = None if self.lines is None else self.lines * both
        return replace(self, coefficients=coefficients, covariance=self.covariance * both**2, lines=own)

    def with_lines(self, bins: Array, ratios: Array, errors: Array) -> "SkyModel":
        """With its lines times `ratios`, given at these `bins` of the arm's grid, and those `errors` in its own."""
        own_bins = self.first_bin + np.arange(self.warp.size)
        places = np.interp(
            np.arange(self.coefficients.size) - 1, self.warp, own_bins
        )  # a B-spline peaks one break back
        continuum = ndimage.percentile_filter(self.coefficients, CONTINUUM_PERCENTILE, CONTINUUM_WINDOW)
        lines, scale = self.coefficients - continuum, np.interp(places, bins, ratios)
        error, lags = lines * np.interp(places, bins, errors), self.covariance.shape[1]
        later = np.lib.stride_tricks.sliding_window_view(np.pad(error, (0, lags - 1)), lags)
        return replace(
            self,
            coefficients=continuum + scale * lines,
            covariance=(self.covariance * scale[:, None] ** 2 + error[:, None] * later).astype(np.float32),
            lines=None if self.lines is None else (self.lines * np.interp(own_bins, bins, ratios)).astype(np.float32),
        )

    def error_in(self, grid: PixelGrid, weight: Array) -> Array:
        """What the sky's error adds to the covariance, at lags 0 to 2, of spread(weight x (data - sky)).

        It holds for data that the sky was not fitted to, and for the star's optimal weights.
        """
        origin = self._origin(grid, 0.5 + grid.height.max() / 2)
        leak = b_splines.leakage(self._place(grid), origin, grid.position, grid.height, weight, b_splines.BAND)
        return b_splines.propagate(self.covariance, origin, leak, leak)

    def error_in_own(self, grid: PixelGrid, weight: Array, profile: Array, fitted: Array) -> Array:
        """The same for any weights, on the data that it was fitted to beside `profile` with the weights `fitted`.

        The sky has taken up their noise, but for the part that went into the star's flux in each bin.
        """
        place, origin, size = self._place(grid), self._origin(grid, NEAR + 0.5), 2 * b_splines.BAND
        leak = b_splines.leakage(place, origin, grid.position, grid.height, weight, size)
        nearest, thin = np.rint(grid.position).astype(np.int32), np.full_like(grid.height, THIN)
        # How each bin's flux answers to the coefficients, and how much of the bins near it a sum holds
        norm = spread(grid.position, thin, grid.bins, fitted * profile**2)
        answer = ratio(b_splines.leakage(place, origin, grid.position, thin, fitted * profile, size), norm[:, None])
        kept, bins = np.zeros_like(leak), np.arange(grid.bins)
        for phase in range(2 * NEAR + 1):
            held = spread(grid.position, grid.height, grid.bins, weight * profile * (nearest % (2 * NEAR + 1) == phase))
            other = (bins + (phase - bins + NEAR) % (2 * NEAR + 1) - NEAR).clip(0, grid.bins - 1)
            columns = np.arange(size) + (origin - origin[other])[:, None]
            kept += held[:, None] * answer[other[:, None], columns % size] * ((columns >= 0) & (columns < size))
        # Large terms cancel, so the covariance must be that of these very weights.
        band, _ = b_splines.normal_equations(
            place, self.coefficients.size, fitted, fitted, self._position(grid), profile, self.warp.size
        )
        return b_splines.propagate(_covariance(_factor(band)), origin, leak, 2 * kept - leak)

    def _origin(self, grid: PixelGrid, reach: float) -> Array:
        """The first coefficient that matters within `reach` of each bin."""
        bins = np.arange(grid.bins) + (grid.first_bin - self.first_bin) - reach
        return np.interp(bins, np.arange(self.warp.size), self.warp).astype(np.int64)

    def _place(self, grid: PixelGrid) -> Array:
        return sample(self.warp, self._position(grid))

    def _position(self, grid: PixelGrid) -> Array:
        return grid.position + np.float32(grid.first_bin - self.first_bin)


def _finest_spacing(grid: PixelGrid) -> Array:
    """Tilted lines are sampled finer than a pixel; where they lie along the rows, they are not."""
    tilt = abs(grid.along[1]) * grid.width / grid.height
    return np.interp(np.arange(grid.bins), grid.along[0], grid.height * np.interp(tilt, TILTS, FINEST_SPACINGS))


def _factor(band: Array) -> Array:
    return linalg.cholesky_banded(_tied(band).T, lower=True, check_finite=False)


def _covariance(factor: Array) -> Array:
    return b_splines.band_of_inverse(np.ascontiguousarray(factor.T)).astype(np.float32)


def _tied(band: Array) -> Array:
    """Tie neighbouring coefficients, too weakly to matter where there are data, so that gaps are bridged."""
    diagonal = band[:, 0]
    usual = max(float(np.median(diagonal)), float(diagonal.mean()) * LEAST_USUAL, TINY)
    tie = TIE * np.minimum(diagonal[1:], diagonal[:-1]).clip(0) + GAP_TIE * usual
    band[:-1, 0] += tie
    band[1:, 0] += tie
    band[:-1, 1] -= tie
    band[:, 0] += RIDGE * usual
    return band


def line_ratio(own: Light, other: Array) -> tuple[float, float]:
    """How much brighter the sky's lines are in `own` than in `other`, and the error of that."""
    mine, lines = (values - ndimage.median_filter(values, CONTINUUM) for values in (own.values, other))
    noise = own.variance + ndimage.median_filter((mine - lines) ** 2, CONTINUUM)  # the source has lines of its own
    strong = lines**2 > STRONG_LINE**2 * noise
    weight = strong * lines**2 / (noise + (LINE_ERROR * lines) ** 2)
    if not strong.any():
        return 1.0, np.inf
    return float(np.average(mine[strong] / lines[strong], weights=weight[strong])), float(2 / np.sqrt(weight.sum()))
