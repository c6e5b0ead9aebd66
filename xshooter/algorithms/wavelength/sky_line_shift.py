"""How far an exposure's sky lines lie from their wavelengths (paper, Sect. 5.10).

The whole spectrum of the sky is matched with a template, window by window, so weak lines count too.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.orders.binning import ratio
from xshooter.algorithms.smoothing import running_mean
from xshooter.fields import Array
from xshooter.instrument.reference import LIGHT_SPEED, night_sky

SEARCH = 12  # unbinned pixels either way
LINE_FLOOR = 0.03  # pixels: blends and the map's own errors, which no signal to noise removes from one window
TILT = 0.03  # of the throughput, from the middle of a window to its end
SLOPE_PRIOR = 0.05  # pixels from the middle of the arm to its end


class SkySpectrum(NamedTuple):
    """The sky in the bins of one order."""

    log_wavelength: Array
    values: Array
    variance: Array
    star: Array  # the source's spectrum, of which a little may be left in the sky's
    pixel: Array  # an unbinned detector row, in log wavelength


class Windows(NamedTuple):
    """The shift that each stretch of sky shows, in unbinned pixels to the red."""

    wavelength: Array
    shift: Array
    error: Array
    dispersion: Array  # Angstrom in a pixel


class Template(NamedTuple):
    log_wavelength: Array
    values: Array
    widening: Array  # how they change with the width of the slit's image, which varies along an order
    width: float  # of a line, in log wavelength

    def at(self, log_wavelength: Array) -> Array:
        return np.interp(log_wavelength, self.log_wavelength, self.values)


@cache
def sky_template(slit_velocity: float, blur_velocity: float) -> Template:
    """Paranal's sky through a slit whose image is so wide, and a Gaussian blur of that sigma, both in km/s."""
    wavelength, flux = night_sky()
    step = np.log(wavelength[1] / wavelength[0]) * LIGHT_SPEED
    blurred = ndimage.gaussian_filter1d(flux, blur_velocity / step)
    narrow, seen, wide = (_through_slit(blurred, slit_velocity / step * scale) for scale in (0.95, 1, 1.05))
    return Template(np.log(wavelength), seen, wide - narrow, np.hypot(slit_velocity, 2.4 * blur_velocity) / LIGHT_SPEED)


def _through_slit(flux: Array, width: float) -> Array:
    total, middles = np.r_[0, np.cumsum(flux)], np.arange(flux.size) + 0.5
    low, high = (np.interp(middles + side * width / 2, np.arange(total.size), total) for side in (-1, 1))
    return (high - low) / width


def rough_shift(spectra: list[SkySpectrum], template: Template) -> float | None:
    """To a whole pixel or so, by cross-correlation; None if no shift stands out."""
    lags, score, power = np.arange(-SEARCH, SEARCH + 1), np.zeros(2 * SEARCH + 1), 0.0
    for sky in spectra:
        size, weight = _window(sky, template), _weight(sky, template)
        lines, model = (
            each - running_mean(each, weight, size) for each in (sky.values, template.at(sky.log_wavelength))
        )
        # Normalised, so that neither one bright line nor a star's own lines decide alone
        scatter = np.maximum(running_mean(lines**2, weight, 4 * size), sky.variance)
        lines = lines * (weight > 0) / np.sqrt(scatter)
        model = ratio(model, np.sqrt(running_mean(model**2, np.ones_like(model), 4 * size).clip(0)))
        trust = (1 - sky.variance / scatter) + 0.05
        score += [
            (trust * lines) @ np.interp(sky.log_wavelength - lag * sky.pixel, sky.log_wavelength, model) for lag in lags
        ]
        power += (trust * lines) @ (trust * lines) * template.width / np.diff(sky.log_wavelength).mean()
    best = int(score.argmax())
    return float(lags[best]) if 0 < best < 2 * SEARCH and score[best] > 4 * np.sqrt(power) else None


def measure_windows(spectra: list[SkySpectrum], template: Template, shift: float) -> Windows:
    """Linearised about `shift`, which must be right to a part of a line's width."""
    parts = [_measure_order(sky, template, shift) for sky in spectra]
    return Windows(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def fit_shift(windows: Windows, lever: Array) -> tuple[float, float, float]:
    """Shift at `lever` 0, its error, and its slope against `lever`, which runs from -1 to 1 over the arm."""
    design, variance = np.array([np.ones_like(lever), lever]), windows.error**2 + LINE_FLOOR**2
    weight = 1 / variance
    for _ in range(4):
        covariance = np.linalg.inv((design * weight) @ design.T + np.diag([1e-6, SLOPE_PRIOR**-2]))
        solution = covariance @ (design * weight) @ windows.shift
        chi2 = (windows.shift - solution @ design) ** 2 / variance
        weight = 1 / variance / (1 + chi2 / 9)
    excess = max(float(np.average(np.minimum(chi2, 16), weights=weight)), 1.0)
    return float(solution[0]), float(np.sqrt(covariance[0, 0] * excess)), float(solution[1])


def _window(sky: SkySpectrum, template: Template) -> int:
    return int(max(64, 4 * template.width / (sky.log_wavelength[1] - sky.log_wavelength[0])))


def _weight(sky: SkySpectrum, template: Template) -> Array:
    known = (sky.log_wavelength > template.log_wavelength[50]) & (sky.log_wavelength < template.log_wavelength[-50])
    return known / ndimage.uniform_filter1d(sky.variance, 5)


def _measure_order(sky: SkySpectrum, template: Template, shift: float) -> Windows:
    size = _window(sky, template)
    count = sky.values.size // size
    at_rest = sky.log_wavelength - shift * sky.pixel
    low, model, high = (template.at(at_rest - lag * sky.pixel) for lag in (-0.3, 0, 0.3))
    widening = np.interp(at_rest, template.log_wavelength, template.widening)
    # No template has a bright line's shape to better than a per cent.
    height = ndimage.maximum_filter1d(sky.values, 7) - ndimage.minimum_filter1d(sky.values, 7)
    weight = _weight(sky, template)
    weight = weight / (1 + weight * (0.01 * height * (height**2 > 400 * sky.variance)) ** 2)
    # The lines' strength, shift and width, and what the source leaves
    terms = [model, (high - low) / 0.6, high + low - 2 * model, widening, sky.star]
    *terms, data, weight = (each[: count * size].reshape(count, size) for each in (*terms, sky.values, weight))
    model, x = terms[0], np.broadcast_to(np.linspace(-1, 1, size), data.shape)
    # A tilt of the throughput, and the continuum
    centred = x - ratio((x * model**2).sum(axis=1), (model**2).sum(axis=1))[:, None]
    design = np.stack([*terms, x**0, x, model * centred], axis=1)
    # On one narrow line a tilt looks like a shift, so it is held to what a dichroic can do.
    fit, variance = _fit_windows(design, data, weight, ratio(np.ptp(model, axis=1), TILT * np.ptp(data, axis=1)) ** 2)
    strength = _line_strength(fit[:, 0], variance[:, 0])
    error = ratio(np.sqrt(variance[:, 1]), strength, np.inf)
    use = (error < 3) & (weight > 0).all(axis=1)
    wavelength, pixel = np.exp(sky.log_wavelength[size // 2 :: size][:count]), sky.pixel[size // 2 :: size][:count]
    return Windows(wavelength[use], shift + fit[use, 1] / strength[use], error[use], (wavelength * pixel)[use])


def _fit_windows(design: Array, data: Array, weight: Array, prior: Array) -> tuple[Array, Array]:
    """Coefficients and their variances, which grow where the template does not fit. `prior` weights the last to 0."""
    weighted, terms = design * weight[:, None], design.shape[1]
    normal = weighted @ design.swapaxes(1, 2)
    normal[:, -1, -1] += prior
    covariance = np.linalg.inv(normal * (1 + 1e-9 * np.eye(terms)) + 1e-200 * np.eye(terms))
    fit = (covariance @ (weighted @ data[..., None]))[..., 0]
    chi2 = (weight * (data - (fit[:, None] @ design)[:, 0]) ** 2).sum(axis=1) / (data.shape[1] - terms)
    # Neighbouring bins share pixels, which makes a smooth term's variance half as large again.
    return fit, 1.5 * np.maximum(chi2, 1)[:, None] * np.diagonal(covariance, axis1=1, axis2=2)


def _line_strength(strength: Array, variance: Array) -> Array:
    """A window's own where its lines are clear, else that of the windows around it where they show any together."""
    if not strength.size:
        return strength
    weight = 1 / (variance + (0.2 * strength) ** 2)
    around, support = running_mean(strength, weight, 11), 11 * ndimage.uniform_filter1d(weight, 11)
    shared = np.where(around * np.sqrt(support.clip(0)) > 3, around, 0)
    return np.where(strength > 5 * np.sqrt(variance), strength, shared)
