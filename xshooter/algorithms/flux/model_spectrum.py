"""A standard star's model as the spectrograph sees it: blurred, binned and moving."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from xshooter.algorithms.flux.weighted_mean import running_mean
from xshooter.fields import Array
from xshooter.instrument.reference import LIGHT_SPEED, TELLURIC_BANDS, in_bands
from xshooter.instrument.standards import Standard

BIN_STEP = 60.0  # km/s: the bins in which a standard is compared with its model
FINE_STEP = 10.0  # km/s
BLUR = 25.0  # km/s, sigma: a bin's width and a usual seeing together
LINE_DOUBT = 0.08  # of a line's depth: models of line profiles are good to some per cent
WIDEST_LINE = 20000.0  # km/s
FASTEST = 600.0  # km/s


@dataclass(frozen=True, kw_only=True, eq=False)
class StarModel:
    """At rest, in equal steps of velocity."""

    wavelength: Array
    flux: Array
    doubt: Array  # relative error of the flux
    resolution: float  # FWHM in Angstrom of a table that is coarser than the bins, else 0

    @classmethod
    def of(cls, standard: Standard) -> "StarModel":
        known = np.isfinite(standard.flux) & (standard.flux > 0)
        table, flux = standard.wavelength[known], standard.flux[known]
        low, high = np.log(table[[0, -1]].clip(2500, 26000))
        step = FINE_STEP / LIGHT_SPEED
        wavelength = np.exp(low + step * np.arange(max(4, (high - low) / step)))
        sharp = np.interp(wavelength, table, flux)
        blurred, broad = (ndimage.gaussian_filter1d(sharp, n * BLUR / FINE_STEP, mode="nearest") for n in (1, 2))
        # The seeing sets the resolution through a wide slit, so the cores of narrow lines are unknown.
        cores = ndimage.maximum_filter1d(abs(broad / blurred - 1), 13)
        doubt = np.hypot(LINE_DOUBT * _line_depth(np.log(blurred)), 2 * cores)
        finest = float(np.percentile(np.diff(table), 5))  # fine tables may be thinned out in the continuum
        resolution = max(standard.resolution, finest if finest > 3 else 0.0)
        return cls(wavelength=wavelength, flux=blurred, doubt=doubt, resolution=resolution)

    def at(self, wavelength: Array, velocity: float) -> tuple[Array, Array]:
        """Flux and its relative error for a star that recedes at `velocity` km/s. The flux is NaN off the table."""
        rest = wavelength / (1 + velocity / LIGHT_SPEED)
        return np.interp(rest, self.wavelength, self.flux, np.nan, np.nan), np.interp(rest, self.wavelength, self.doubt)


def _line_depth(log_flux: Array) -> Array:
    steps = np.linspace(-1, 1, log_flux.size)
    level = log_flux - np.polyval(np.polyfit(steps, log_flux, 2), steps)
    return ndimage.grey_closing(level, int(WIDEST_LINE / FINE_STEP), mode="nearest") - level


def fit_velocity(model: StarModel, wavelength: Array, observed: Array, error: Array) -> float | None:
    """The velocity in km/s that leaves the least trace of the lines in observed over model; None without lines.

    The arrays hold the bins of one order after another.
    """
    flux, _ = model.at(wavelength, 0.0)
    bright = (observed > 5 * error) & np.isfinite(flux)
    level = np.log(np.where(bright, observed, 1.0))
    variance = (np.where(bright, error, 1.0) / np.exp(level)) ** 2 + 3e-3**2
    variance[in_bands(wavelength, TELLURIC_BANDS)] += 0.01**2
    seams = ndimage.maximum_filter1d(np.diff(wavelength, prepend=0.0) < 0, 65)
    log_flux = np.log(model.flux)

    def misfit(velocity: float) -> float:
        residual = level - np.interp(wavelength / (1 + velocity / LIGHT_SPEED), model.wavelength, log_flux)
        for _ in range(2):  # twice takes out the curvature of the blaze too
            residual = residual - running_mean(residual, bright, 33)
        return float(np.log1p(residual**2 / variance / 9)[bright & ~seams].sum() * 9)

    coarse = np.arange(-FASTEST, FASTEST + 1, 40.0)
    misfits = np.array(list(map(misfit, coarse)))
    best = int(misfits.argmin())
    if min(misfits[0], misfits[-1]) - misfits[best] < 25:
        return None
    fine = coarse[best] + np.linspace(-30, 30, 7)
    curvature, slope, _ = np.polyfit(fine, list(map(misfit, fine)), 2)
    return float(np.clip(-slope / (2 * curvature), fine[0], fine[-1])) if curvature > 0 else float(coarse[best])
