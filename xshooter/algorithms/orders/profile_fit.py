"""The star's image, fitted to the profiles of all orders at once (paper, Sect. 5.8.1).

Each chunk has its own fluxes and background, which are solved for and eliminated.
"""

from typing import NamedTuple

import numpy as np

from xshooter.algorithms.constants import TINY
from xshooter.algorithms.orders import moffat
from xshooter.algorithms.orders.image_shape import (
    CENTRE,
    HELD,
    HIGHEST,
    LOWEST,
    ORDER_PRIOR,
    SEPARATIONS,
    SKEW,
    WINGS,
    Shape,
    SlitContents,
    Term,
    bounded,
    order_terms,
    prior_of,
)
from xshooter.algorithms.orders.slit_profiles import CELL, CELLS, Profiles
from xshooter.fields import Array

# Gauss-Newton steps. A parameter is in arcsec, a logarithm or a share: all are of the order of 1.
MOST_STEPS = 15  # bounds the time spent on a slit that no shape fits
LONGEST_STEP = 0.25  # of any parameter: within a sharp image's width, where the linear model still holds
SETTLED_STEP = 2e-3  # a step this small ends the fit of a bright star: it is a hundredth of a pixel
SETTLED_CHI2 = 0.3  # and one that gains so little that of a faint star: it is within the errors
DERIVATIVE_STEP = 1e-4  # far below any scale of the image, far above the rounding
RIDGE = 1e-9  # of a chunk's summed weights: holds a term that lies beyond the slit's end at zero
LARGEST_DEPARTURE = 0.2  # of one order from the smooth shape: a single linear step can be trusted no farther

# What the model may miss in a cell, whatever the photons: without it the brightest cells would decide alone
CORE_MISFIT = 0.01  # of the starlight there: the Moffats follow seeing to about this
WING_MISFIT = 0.001  # of the star's peak: stray light in the far wings
SKY_MISFIT = 0.002  # of the sky: the unevenness of the slit's illumination
OUTLIER = 4.0  # standard deviations at which a cell's weight is halved: noise rarely gets there, a cosmic ray does
LARGEST_PULL = 20.0  # standard deviations at which a cell is capped in the scatter, so that one cannot set it


class Optics(NamedTuple):
    """What stands between the star's image and the detector."""

    slit_width: float  # arcsec
    blur: float  # sigma of the spectrograph's own image, arcsec
    span: tuple[float, float]  # the arm's wavelengths
    trail: float  # arcsec over which aberrations draw light to one side


class Fit(NamedTuple):
    """A shape, and what it makes of each chunk."""

    contents: SlitContents
    shape: Shape
    fwhm_error: float  # relative
    stars: Array  # their light: (chunk, star, cell)
    background: Array  # (chunk, cell)
    centres: Array  # of the first star in each chunk


class _Solution(NamedTuple):
    """The linear part of the fit."""

    stars: Array  # of unit flux
    design: Array
    fluxes: Array
    weight: Array
    residual: Array


def fit_shape(profiles: Profiles, optics: Optics, contents: SlitContents, start: Shape | None = None) -> Fit:
    """The smooth shape, with what `contents` says as its prior."""
    guess, prior = Shape.guess(contents, optics.span), prior_of(contents)
    terms, coefficients = guess.terms(profiles.wavelength, profiles.phase), (start or guess).coefficients
    backgrounds, shares = _backgrounds(profiles, contents, guess), [Term.WINGS, Term.SKEW]
    # A host must not take seeing's wings.
    lowest = (moffat.USUAL_WINGS if contents.host else LOWEST[WINGS], LOWEST[SKEW])
    for _ in range(MOST_STEPS):
        parameters = bounded(terms @ coefficients)
        solution = _solve_chunks(profiles, optics, parameters, backgrounds, len(terms))
        normal, gradient = _linearise(profiles, optics, parameters, solution)
        curvature = np.einsum("cpi,cpq,cqj->ij", terms, normal, terms, optimize=True) + np.diag(prior**-2.0)
        right = np.einsum("cpi,cp->i", terms, gradient) - (coefficients - guess.coefficients) / prior**2
        step = np.linalg.solve(curvature, right) * (prior > HELD)
        largest = abs(terms @ step).max()
        coefficients = coefficients + step * (LONGEST_STEP / max(largest, LONGEST_STEP))
        coefficients[shares] = np.clip(coefficients[shares], lowest, HIGHEST[[WINGS, SKEW]])
        if largest < SETTLED_STEP or step @ curvature @ step < SETTLED_CHI2:
            break
    parameters, count = bounded(terms @ coefficients), len(contents.places)
    solution = _solve_chunks(profiles, optics, parameters, backgrounds, len(terms))
    return Fit(
        contents=contents,
        shape=Shape(optics.span, coefficients),
        fwhm_error=float(np.sqrt(np.linalg.inv(curvature).diagonal()[Term.LOG_FWHM])),
        stars=solution.fluxes[:, :count, None] * solution.stars,
        background=np.einsum("cs,csk->ck", solution.fluxes[:, count:], backgrounds),
        centres=parameters[:, CENTRE],
    )


def refine_orders(profiles: Profiles, optics: Optics, fit: Fit) -> Shape:
    """Let each order's trace and width depart a little from the smooth shape, as focus and map errors do."""
    shape, backgrounds = fit.shape, _backgrounds(profiles, fit.contents, Shape.guess(fit.contents, optics.span))
    parameters = shape.smooth(profiles.wavelength, profiles.phase)
    normal, gradient = _linearise(
        profiles, optics, parameters, _solve_chunks(profiles, optics, parameters, backgrounds, 1)
    )
    terms = order_terms(profiles.phase, len(shape.places))
    member = profiles.order == np.arange(profiles.order.max() + 1)[:, None]
    curvature = np.einsum("oc,cpi,cpq,cqj->oij", member, terms, normal, terms, optimize=True)
    right = np.einsum("oc,cpi,cp->oi", member, terms, gradient, optimize=True)
    steps = np.linalg.solve(curvature + np.diag(ORDER_PRIOR**-2.0), right[..., None])[..., 0]
    return Shape(shape.span, shape.coefficients, steps.clip(-LARGEST_DEPARTURE, LARGEST_DEPARTURE))


def _backgrounds(profiles: Profiles, contents: SlitContents, guess: Shape) -> Array:
    """A slope, or the host's smooth terms, which follow the trace: (chunk, term, cell)."""
    if contents.host is None:
        return np.broadcast_to([CELLS**0, CELLS], (len(profiles.values), 2, CELLS.size))
    drift = guess.smooth(profiles.wavelength, profiles.phase)[:, CENTRE] - contents.places[0]
    return contents.host.terms(CELLS + profiles.offset - drift[:, None]).swapaxes(0, 1)


def _model(profiles: Profiles, optics: Optics, parameters: Array) -> Array:
    """(chunk, star, cell)"""
    centre, log_fwhm, wings, skew = parameters.T[:SEPARATIONS, :, None, None]
    offset = CELLS - centre - np.pad(parameters[:, SEPARATIONS:], ((0, 0), (1, 0)))[..., None]
    sharp = moffat.profile(offset, np.exp(log_fwhm), wings, optics.slit_width)
    seen = moffat.blurred(sharp, CELL, optics.blur, skew, optics.trail, CELL, profiles.pixel[:, None, None])
    return seen + np.gradient(seen, CELL, axis=-1) * profiles.offset[:, None]


def _solve_chunks(profiles: Profiles, optics: Optics, parameters: Array, backgrounds: Array, alike: float) -> _Solution:
    """What the model misses is the same in the chunks that share parameters, `alike` in number: it never averages."""
    stars = _model(profiles, optics, parameters)
    design, weight = np.concatenate([stars, backgrounds], axis=1), profiles.weight
    for _ in range(2):
        fluxes = _solve(design, weight, profiles.values[:, None])[:, 0]
        light = np.einsum("cs,csk->ck", fluxes[:, : stars.shape[1]], stars)
        residual = profiles.values - np.einsum("cs,csk->ck", fluxes, design)
        peak, sky = abs(light).max(axis=1, keepdims=True), profiles.level[:, None]
        misfit = (CORE_MISFIT * light) ** 2 + (WING_MISFIT * peak) ** 2 + (SKY_MISFIT * sky) ** 2
        weight = profiles.weight / (1 + profiles.weight * alike * misfit)
        chi2 = weight * residual**2
        scale = max(np.average(np.minimum(chi2, LARGEST_PULL**2), weights=weight > 0), 1)
        weight = weight / (1 + chi2 / (OUTLIER**2 * scale)) / scale
    return _Solution(stars, design, fluxes, weight, residual)


def _linearise(profiles: Profiles, optics: Optics, parameters: Array, solution: _Solution) -> tuple[Array, Array]:
    """Each chunk's normal matrix and gradient in the parameters."""
    stars, design, fluxes, weight, residual = solution
    slopes = np.zeros((*parameters.shape, CELLS.size))
    for index, step in enumerate(DERIVATIVE_STEP * np.eye(parameters.shape[1])):
        moved = _model(profiles, optics, parameters + step)
        slopes[:, index] = np.einsum("cs,csk->ck", fluxes[:, : stars.shape[1]], moved - stars) / DERIVATIVE_STEP
    slopes -= _solve(design, weight, slopes) @ design
    weighted = slopes * weight[:, None]
    return weighted @ slopes.swapaxes(1, 2), np.einsum("cpk,ck->cp", weighted, residual)


def _solve(design: Array, weight: Array, targets: Array) -> Array:
    """Weighted least squares in each chunk: (chunk, target, term)."""
    weighted = design * weight[:, None]
    normal, diagonal = weighted @ design.swapaxes(1, 2), np.eye(design.shape[1])
    normal = normal + diagonal * (RIDGE * np.trace(normal, axis1=1, axis2=2)[:, None, None] + TINY)
    return np.linalg.solve(normal, weighted @ targets.swapaxes(1, 2)).swapaxes(1, 2)
