"""A standard star's model as the spectrograph sees it: blurred, binned and moving."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from xshooter.algorithms.flux.weighted_mean import running_mean
from xshooter.fields import Array
from xshooter.instrument.reference import LIGHT_SPEED, TELLURIC_BANDS, in_bands
from xshooter.instrument.standards import Standard

BIN_STEP = 60.0  # km/s: the bins in which a standard is compared with its model, about the wide slit's resolution
FINE_STEP = 10.0  # km/s: the model's own steps, fine enough to interpolate once it is blurred
BLUR = 25.0  # km/s, sigma: a bin's width and a usual seeing together
WAVELENGTH_LIMITS = (2500, 26000)  # Angstrom: a little beyond the three arms; the rest of a table would only cost time
FEWEST_STEPS = 4  # so that a parabola can be fitted even to a table that lies outside those limits
FINEST_PERCENTILE = 5  # of a table's steps, taken as its sampling: fine tables may be thinned out in the continuum
COARSE_STEP = 3.0  # Angstrom, a few bins: a table with wider steps has lost lines that the star shows

LINE_ERROR = 0.08  # of a line's depth: models of line profiles are good to some per cent
WIDEST_LINE = 20000.0  # km/s: the wings of a white dwarf's Balmer lines; wider hollows count as continuum
CORE_WINDOW = 13  # fine steps: a core's error holds for a bin on either side

# The search for the star's velocity
FASTEST = 600.0  # km/s: above the Galaxy's escape speed
COARSE_VELOCITY_STEP = 40.0  # km/s: under a blurred line's FWHM, so that the minimum is not stepped over
FINE_VELOCITIES = np.linspace(-30, 30, 7)  # km/s around the best of those, where the misfit is near a parabola
BRIGHT = 5.0  # signal to noise of a bin that takes part: its logarithm is then nearly unbiased
BIN_ERROR = 3e-3  # relative, whatever the photons, so that the brightest bins do not decide alone
TELLURIC_ERROR = 0.01  # relative, added in the air's bands, whose lines do not move with the star
CONTINUUM_WINDOW = 33  # bins, 2000 km/s: narrower than any feature of the blaze, wider than the core of a Balmer line
OUTLIER = 3.0  # standard deviations beyond which a bin's misfit grows only as a logarithm
LINES_SEEN = 25.0  # chi-squared by which the best velocity must beat both ends of the search: 5 sigma


@dataclass(frozen=True, kw_only=True, eq=False)
class StarModel:
    """At rest, in equal steps of velocity."""

    wavelength: Array
    flux: Array
    relative_error: Array
    resolution: float  # FWHM in Angstrom of a table that is coarser than the bins, else 0

    @classmethod
    def of(cls, standard: Standard, span: tuple[float, float] = WAVELENGTH_LIMITS) -> "StarModel":
        """Of the part of its table within `span`, in Angstrom, if it has such a part."""
        known = np.isfinite(standard.flux) & (standard.flux > 0)
        if np.count_nonzero(inside := known & in_bands(standard.wavelength, (span,))) > 1:
            known = inside
        table, flux = standard.wavelength[known], standard.flux[known]
        low, high = np.log(table[[0, -1]].clip(*WAVELENGTH_LIMITS))
        step = FINE_STEP / LIGHT_SPEED
        wavelength = np.exp(low + step * np.arange(max(FEWEST_STEPS, (high - low) / step)))
        sharp = np.interp(wavelength, table, flux)
        blurred, broad = (ndimage.gaussian_filter1d(sharp, n * BLUR / FINE_STEP, mode="nearest") for n in (1, 2))
        # The seeing sets the resolution through a wide slit, so the cores of narrow lines are unknown.
        cores = ndimage.maximum_filter1d(abs(broad / blurred - 1), CORE_WINDOW)
        error = np.hypot(LINE_ERROR * _line_depth(np.log(blurred)), 2 * cores)
        finest = float(np.percentile(np.diff(table), FINEST_PERCENTILE))
        resolution = max(standard.resolution, finest if finest > COARSE_STEP else 0.0)
        return cls(wavelength=wavelength, flux=blurred, relative_error=error, resolution=resolution)

    def at(self, wavelength: Array, velocity: float) -> tuple[Array, Array]:
        """Flux and its relative error for a star that recedes at `velocity` km/s. The flux is NaN off the table."""
        rest = wavelength / (1 + velocity / LIGHT_SPEED)
        flux = np.interp(rest, self.wavelength, self.flux, left=np.nan, right=np.nan)
        return flux, np.interp(rest, self.wavelength, self.relative_error)


def _line_depth(log_flux: Array) -> Array:
    steps = np.linspace(-1, 1, log_flux.size)
    level = log_flux - np.polyval(np.polyfit(steps, log_flux, 2), steps)
    return ndimage.grey_closing(level, int(WIDEST_LINE / FINE_STEP), mode="nearest") - level


def fit_velocity(model: StarModel, wavelength: Array, observed: Array, error: Array) -> float | None:
    """The velocity in km/s that leaves the least trace of the lines in observed over model; None without lines.

    The arrays hold the bins of one order after another.
    """
    flux, _ = model.at(wavelength, 0.0)
    bright = (observed > BRIGHT * error) & np.isfinite(flux)
    level = np.log(np.where(bright, observed, 1.0))
    variance = (np.where(bright, error, 1.0) / np.exp(level)) ** 2 + BIN_ERROR**2
    variance[in_bands(wavelength, TELLURIC_BANDS)] += TELLURIC_ERROR**2
    order_ends = ndimage.maximum_filter1d(np.diff(wavelength, prepend=0.0) < 0, 2 * CONTINUUM_WINDOW - 1)
    log_flux = np.log(model.flux)

    def misfit(velocity: float) -> float:
        residual = level - np.interp(wavelength / (1 + velocity / LIGHT_SPEED), model.wavelength, log_flux)
        for _ in range(2):  # twice takes out the curvature of the blaze too
            residual = residual - running_mean(residual, bright, CONTINUUM_WINDOW)
        return float(np.log1p(residual**2 / variance / OUTLIER**2)[bright & ~order_ends].sum() * OUTLIER**2)

    coarse = np.arange(-FASTEST, FASTEST + 1, COARSE_VELOCITY_STEP)
    misfits = np.array(list(map(misfit, coarse)))
    best = int(misfits.argmin())
    if min(misfits[0], misfits[-1]) - misfits[best] < LINES_SEEN:
        return None
    fine = coarse[best] + FINE_VELOCITIES
    curvature, slope, _ = np.polyfit(fine, list(map(misfit, fine)), 2)
    return float(np.clip(-slope / (2 * curvature), fine[0], fine[-1])) if curvature > 0 else float(coarse[best])
