"""From a standard star's pixels to its ratio with the model, in narrow bandpasses."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import ndimage

from xshooter.algorithms.constants import FWHM_PER_SIGMA, SIGMA_PER_MAD
from xshooter.algorithms.flux.model_spectrum import BIN_STEP, StarModel, fit_velocity
from xshooter.algorithms.flux.response import DETECTED, Ratios, Response, fit_response
from xshooter.algorithms.flux.weighted_mean import divide
from xshooter.fields import Array
from xshooter.instrument.arms import Arm
from xshooter.instrument.echelle import blaze_phase
from xshooter.instrument.reference import LIGHT_SPEED

MERGED = 0  # stands for the order of a spectrum whose orders are merged
COARSEST = 15.0  # Angstrom: a coarser table tells no velocity
COARSE_ERROR = 0.01  # relative, of a coarse table, whose errors neighbouring bins share
FEWEST_BINS = 12  # with the star in them, for an order to be fitted: as many as its own spline has knots

# The noise of a spectrum that comes without errors
RESAMPLED_SIZE = 2000  # pixels: a longer spectrum is taken as resampled, so that neighbours share their noise
SCATTER_WINDOW, RESAMPLED_SCATTER_WINDOW = 21, 101  # pixels: enough for a median, yet it follows the blaze
SECOND_DIFFERENCE_VARIANCE = 1 + 2**2 + 1  # over that of one pixel
LEAST_SCATTER = 1e-4  # of the values: a smooth curve has none, and would get infinite weight


def bin_pixels(wavelength: Array, rate: Array, variance: Array, weight: Array) -> Array:
    """Rows of wavelength, mean and error over consecutive bandpasses; mean and error are NaN in the empty ones."""
    step = BIN_STEP / LIGHT_SPEED
    number = np.floor(np.log(wavelength) / step).astype(int)
    bins = number - number.min()
    total = np.bincount(bins, weight)
    middles, means = (divide(np.bincount(bins, weight * values), total, np.nan) for values in (wavelength, rate))
    errors = divide(np.sqrt(np.bincount(bins, weight**2 * variance)), total, np.nan)
    centres = np.exp((number.min() + 0.5 + np.arange(total.size)) * step)
    return np.array([np.where(total > 0, middles, centres), means, errors])


def local_scatter(values: Array) -> Array:
    """The noise of a spectrum that comes without errors, from differences that skip its correlated neighbours."""
    skip = 2 if values.size > RESAMPLED_SIZE else 1
    bends = np.pad(abs(2 * values[skip:-skip] - values[: -2 * skip] - values[2 * skip :]), skip, mode="reflect")
    usual = ndimage.median_filter(bends, RESAMPLED_SCATTER_WINDOW if skip > 1 else SCATTER_WINDOW, mode="mirror")
    scatter = usual * SIGMA_PER_MAD / np.sqrt(SECOND_DIFFERENCE_VARIANCE / skip)
    return np.maximum(scatter, LEAST_SCATTER * abs(values))


def shows_star(bins: Array, model: StarModel) -> bool:
    wavelength, mean, error = bins
    return int(np.sum((mean > DETECTED * error) & np.isfinite(model.at(wavelength, 0.0)[0]))) >= FEWEST_BINS


def fit_standard(
    orders: Mapping[int, Array], model: StarModel, arm: Arm, corrected: bool = False
) -> tuple[Ratios, Response, float | None]:
    """The ratios, their fit and the star's velocity (km/s), from each order's bandpasses, blue orders first.

    They may be `corrected` for the telluric bands.
    """
    wavelength, mean, error = np.hstack(list(orders.values()))
    numbers = np.repeat(list(orders), [bins.shape[1] for bins in orders.values()])
    velocity = fit_velocity(model, wavelength, mean, error) if model.resolution < COARSEST else None
    flux, model_error = model.at(wavelength, velocity or 0.0)
    phase = None if MERGED in orders else np.hstack([blaze_phase(arm.name, m, bins[0]) for m, bins in orders.items()])
    ratios = Ratios(
        order=numbers,
        wavelength=wavelength,
        phase=phase,
        values=mean / flux,
        error=error / flux,
        model_error=model_error,
        corrected=corrected,
    )
    response = fit_response(ratios, arm)
    if model.resolution:
        ratios = _at_resolution(ratios, response.values, flux, model.resolution)
        response = fit_response(ratios, arm)
    return ratios, response, velocity


def _at_resolution(ratios: Ratios, response: Array, flux: Array, resolution: float) -> Ratios:
    """The star blurred like its table. Else the fit would take its narrow lines for outliers and lie too high.

    The first fit is divided out meanwhile, which keeps the blaze and the dip sharp.
    """
    values = ratios.values.copy()
    for number in np.unique(ratios.order):
        bins = (ratios.order == number) & np.isfinite(values) & ~ratios.absorbed
        if bins.any():
            sigma = resolution / FWHM_PER_SIGMA / (ratios.wavelength[bins].mean() * BIN_STEP / LIGHT_SPEED)
            star = np.where(bins, values * flux / response, 0.0)
            total, share = ndimage.gaussian_filter1d(np.array([star, bins]), sigma, mode="constant")[:, bins]
            values[bins] = total / share * (response / flux)[bins]
    return replace(ratios, values=values, model_error=np.hypot(2 * ratios.model_error, COARSE_ERROR))
