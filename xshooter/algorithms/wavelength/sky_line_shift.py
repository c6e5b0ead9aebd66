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
from xshooter.instrument.arms import ARMS
from xshooter.instrument.reference import AIRGLOW_SPAN, LIGHT_SPEED, night_sky

SEARCH = 12  # unbinned pixels either way: several times the flexure
LINE_FLOOR = 0.03  # pixels: blends and the map's own errors, which no signal to noise removes from one window
TILT = 0.03  # of the throughput, from the middle of a window to its end
SLOPE_PRIOR = 0.05  # pixels from the middle of the arm to its end: flexure moves the image nearly as a whole
WIDTH_SCALES = (0.95, 1, 1.05)  # of the slit's image, for the template's derivative
BLUR_WIDTH = 2.4  # a Gaussian's FWHM over its sigma, roughly
TEMPLATE_EDGE = 50  # samples at either end of the template that the blurring has spoilt
FEWEST_BINS, LINE_WIDTHS = 64, 4  # in a window at least: many bins for each term, and continuum beside a line
VARIANCE_WINDOW = 5  # bins over which the variance is averaged, lest the weights follow the noise

# The cross-correlation
SCATTER_WINDOWS = 4  # over which the lines' strength is evened out: more than one, to keep a line's own contrast
LEAST_WEIGHT = 0.05  # of a stretch that shows only noise: its lines may still add up
FOUND = 4  # standard deviations of the peak: noise rarely gets there in any of the lags

# The fit in each window
DERIVATIVE_STEP = 0.3  # pixels either way: small against a line, and wide against the template's sampling
HEIGHT_WINDOW = 7  # bins over which a line's height is taken, so that its flanks share the peak's error
BRIGHT_LINE, SHAPE_ERROR = 20, 0.01  # signal to noise, and of the height: no template has such a line's shape better
RIDGE, EMPTY_TERM = 1e-9, 1e-200  # share of the diagonal and its floor: terms may be alike, or 0 as without a star
SHARED_PIXELS = 1.5  # on a smooth term's variance, since neighbouring bins share pixels
LARGEST_ERROR = 3  # pixels, about a line's width: a window with more shows no line
CLEAR = 5  # standard deviations of a window's own lines: dividing by a noisier strength would bias the shift
NEIGHBOURS, CLEAR_TOGETHER = 11, 3  # windows that lend it their strength otherwise, and the standard deviations of that
STRENGTH_SCATTER = 0.2  # from window to window: the airglow's bands do not vary together
_STRENGTH, _SHIFT = 0, 1  # the first two terms

# The fit over the windows
ROUNDS = 4  # of reweighting: the windows are many, so that a few settle it
FREE = 1e-6  # weight of the shift's prior: none to speak of
OUTLIER = 3  # standard deviations at which a window's weight is halved
LARGEST_PULL = 4  # and at which it is capped when the scatter is measured, so that one blend cannot set it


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
def sky_template(arm: str, slit_velocity: float, blur_velocity: float) -> Template:
    """Paranal's sky through a slit whose image is so wide, and a Gaussian blur of that sigma, both in km/s."""
    wavelength, flux = night_sky(infrared=ARMS[arm].wavelength_range[0] > AIRGLOW_SPAN[0])
    step = np.log(wavelength[1] / wavelength[0]) * LIGHT_SPEED
    blurred = ndimage.gaussian_filter1d(flux, blur_velocity / step)
    narrow, seen, wide = (_through_slit(blurred, slit_velocity / step * scale) for scale in WIDTH_SCALES)
    width = np.hypot(slit_velocity, BLUR_WIDTH * blur_velocity) / LIGHT_SPEED
    return Template(np.log(wavelength), seen, wide - narrow, width)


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
        scatter = np.maximum(running_mean(lines**2, weight, SCATTER_WINDOWS * size), sky.variance)
        lines = lines * (weight > 0) / np.sqrt(scatter)
        model = ratio(model, np.sqrt(running_mean(model**2, np.ones_like(model), SCATTER_WINDOWS * size).clip(0)))
        lines = ((1 - sky.variance / scatter) + LEAST_WEIGHT) * lines
        score += [lines @ np.interp(sky.log_wavelength - lag * sky.pixel, sky.log_wavelength, model) for lag in lags]
        power += lines @ lines * template.width / np.diff(sky.log_wavelength).mean()
    best = int(score.argmax())
    return float(lags[best]) if 0 < best < 2 * SEARCH and score[best] > FOUND * np.sqrt(power) else None


def measure_windows(spectra: list[SkySpectrum], template: Template, shift: float) -> Windows:
    """Linearised about `shift`, which must be right to a part of a line's width."""
    parts = [_measure_order(sky, template, shift) for sky in spectra]
    return Windows(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def fit_shift(windows: Windows, place: Array) -> tuple[float, float, float]:
    """Shift at `place` 0, its error, and its slope against `place`, which runs from -1 to 1 over the arm."""
    design, variance = np.array([np.ones_like(place), place]), windows.error**2 + LINE_FLOOR**2
    weight = 1 / variance
    for _ in range(ROUNDS):
        covariance = np.linalg.inv((design * weight) @ design.T + np.diag([FREE, SLOPE_PRIOR**-2]))
        solution = covariance @ (design * weight) @ windows.shift
        chi2 = (windows.shift - solution @ design) ** 2 / variance
        weight = 1 / variance / (1 + chi2 / OUTLIER**2)
    excess = max(float(np.average(np.minimum(chi2, LARGEST_PULL**2), weights=weight)), 1.0)
    return float(solution[0]), float(np.sqrt(covariance[0, 0] * excess)), float(solution[1])


def _window(sky: SkySpectrum, template: Template) -> int:
    return int(max(FEWEST_BINS, LINE_WIDTHS * template.width / (sky.log_wavelength[1] - sky.log_wavelength[0])))


def _weight(sky: SkySpectrum, template: Template) -> Array:
    blue, red = template.log_wavelength[[TEMPLATE_EDGE, -TEMPLATE_EDGE]]
    known = (sky.log_wavelength > blue) & (sky.log_wavelength < red)
    return known / ndimage.uniform_filter1d(sky.variance, VARIANCE_WINDOW)


def _measure_order(sky: SkySpectrum, template: Template, shift: float) -> Windows:
    size = _window(sky, template)
    count = sky.values.size // size
    at_rest = sky.log_wavelength - shift * sky.pixel
    low, model, high = (template.at(at_rest - lag * sky.pixel) for lag in (-DERIVATIVE_STEP, 0, DERIVATIVE_STEP))
    widening = np.interp(at_rest, template.log_wavelength, template.widening)
    height = ndimage.maximum_filter1d(sky.values, HEIGHT_WINDOW) - ndimage.minimum_filter1d(sky.values, HEIGHT_WINDOW)
    weight = _weight(sky, template)
    weight = weight / (1 + weight * (SHAPE_ERROR * height * (height**2 > BRIGHT_LINE**2 * sky.variance)) ** 2)
    # The lines' strength, shift and width, and what the source leaves
    terms = [model, (high - low) / (2 * DERIVATIVE_STEP), high + low - 2 * model, widening, sky.star]
    *terms, data, weight = (each[: count * size].reshape(count, size) for each in (*terms, sky.values, weight))
    model, x = terms[0], np.broadcast_to(np.linspace(-1, 1, size), data.shape)
    # A tilt of the throughput, and the continuum
    centred = x - ratio((x * model**2).sum(axis=1), (model**2).sum(axis=1))[:, None]
    design = np.stack([*terms, x**0, x, model * centred], axis=1)
    # On one narrow line a tilt looks like a shift, so it is held to what a dichroic can do.
    fit, variance = _fit_windows(design, data, weight, ratio(np.ptp(model, axis=1), TILT * np.ptp(data, axis=1)) ** 2)
    strength = _line_strength(fit[:, _STRENGTH], variance[:, _STRENGTH])
    error = ratio(np.sqrt(variance[:, _SHIFT]), strength, np.inf)
    use = (error < LARGEST_ERROR) & (weight > 0).all(axis=1)
    wavelength, pixel = np.exp(sky.log_wavelength[size // 2 :: size][:count]), sky.pixel[size // 2 :: size][:count]
    return Windows(wavelength[use], shift + fit[use, _SHIFT] / strength[use], error[use], (wavelength * pixel)[use])


def _fit_windows(design: Array, data: Array, weight: Array, prior: Array) -> tuple[Array, Array]:
    """Coefficients and their variances, which grow where the template does not fit. `prior` weights the last to 0."""
    weighted, terms = design * weight[:, None], design.shape[1]
    normal = weighted @ design.swapaxes(1, 2)
    normal[:, -1, -1] += prior
    covariance = np.linalg.inv(normal * (1 + RIDGE * np.eye(terms)) + EMPTY_TERM * np.eye(terms))
    fit = (covariance @ (weighted @ data[..., None]))[..., 0]
    chi2 = (weight * (data - (fit[:, None] @ design)[:, 0]) ** 2).sum(axis=1) / (data.shape[1] - terms)
    return fit, SHARED_PIXELS * np.maximum(chi2, 1)[:, None] * np.diagonal(covariance, axis1=1, axis2=2)


def _line_strength(strength: Array, variance: Array) -> Array:
    """A window's own where its lines are clear, else that of the windows around it where they show any together."""
    if not strength.size:
        return strength
    weight = 1 / (variance + (STRENGTH_SCATTER * strength) ** 2)
    around = running_mean(strength, weight, NEIGHBOURS)
    support = NEIGHBOURS * ndimage.uniform_filter1d(weight, NEIGHBOURS)
    shared = np.where(around * np.sqrt(support.clip(0)) > CLEAR_TOGETHER, around, 0)
    return np.where(strength > CLEAR * np.sqrt(variance), strength, shared)
