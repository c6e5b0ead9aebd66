"""The star's image, fitted to the profiles of all orders at once (paper, Sect. 5.8.1).

Each chunk has its own flux and sloping background, which are solved for and eliminated. Priors keep what the data
do not show near its usual value: that is what damps the skew at low signal to noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from xshooter.algorithms import moffat
from xshooter.algorithms.stars import CELL, CELLS, Profiles, Star, refraction
from xshooter.fields import Array

CENTRE, LOG_FWHM, WINGS, SKEW, SEPARATION = range(5)
LOWEST = np.array([-8, np.log(0.15), 0.0, -0.9, -16])
HIGHEST = np.array([8, np.log(8.0), 0.9, 0.9, 16])
MISFIT = (0.01, 0.001, 0.002)  # what the model may miss: of the profile's value in a cell, of its peak, of the sky


class Optics(NamedTuple):
    """What stands between the star's image and the detector."""

    slit_width: float  # arcsec
    blur: float  # sigma of the spectrograph's own image, arcsec
    span: tuple[float, float]  # the arm's wavelengths


@dataclass(frozen=True)
class Shape:
    """Centre, log FWHM, wings, skew and a companion's separation as smooth functions over an arm."""

    span: tuple[float, float]
    coefficients: Array
    per_order: Array | None = None  # (order, coefficient of `_order_terms`)

    def smooth(self, wavelength: Array, phase: Array) -> Array:
        """The five parameters, over (wavelength, parameter)."""
        return np.clip(_arm_terms(wavelength, phase, self.span) @ self.coefficients, LOWEST, HIGHEST)

    def local(self, wavelength: Array, phase: Array, order: int) -> Array:
        """The same, with what one order departs from it."""
        own = 0 if self.per_order is None else _order_terms(phase) @ self.per_order[order]
        return np.clip(self.smooth(wavelength, phase) + own, LOWEST, HIGHEST)


def _terms(*groups: list[Array]) -> Array:
    """(wavelength, parameter, coefficient): each parameter is a sum over its own group of terms."""
    layout = block_diag(*(np.ones((1, len(group))) for group in groups))
    return np.transpose([term for group in groups for term in group])[:, None, :] * layout


def _arm_terms(wavelength: Array, phase: Array, span: tuple[float, float]) -> Array:
    x, colour, one = refraction(wavelength, span), np.log(wavelength / np.sqrt(span[0] * span[1])), np.ones_like(phase)
    centre = [one, x, x**2, x**3, phase, phase**2 - 1 / 3]
    return _terms(centre, [one, colour, colour**2], [one, colour], [one, colour], [one])


def _order_terms(phase: Array) -> Array:
    parabola = [np.ones_like(phase), phase, phase**2 - 1 / 3]
    return _terms(parabola, parabola, [], [], [])


_ARM_PRIOR = np.array([1, 1, 0.1, 0.03, 0.03, 0.03, 0.5, 0.1, 0.15, 0.05, 0.03, 0.2, 0.05, 0.3])
_LEVELS = [9, 11]  # the constant terms of wings and skew
_ORDER_PRIOR = np.array([0.015, 0.015, 0.015, 0.01, 0.01, 0.01])


def first_guess(star: Star, span: tuple[float, float], separation: float = 0.0) -> Shape:
    """Seeing sharpens to the red as the fifth root of the wavelength."""
    centre = [star.position, star.wander, 0, 0, 0, 0]
    return Shape(span, np.array([*centre, np.log(star.fwhm), -0.2, 0, moffat.USUAL_WINGS, 0, 0, 0, separation]))


def fit_shape(profiles: Profiles, optics: Optics, guess: Shape, start: Shape | None = None) -> tuple[Shape, float]:
    """The smooth shape, with `guess` as its prior, and the relative error of its FWHM."""
    terms = _arm_terms(profiles.wavelength, profiles.phase, optics.span)
    has_companion, coefficients = guess.coefficients[-1] != 0, (start or guess).coefficients
    for _ in range(15):
        normal, gradient = _linearise(
            profiles, optics, np.clip(terms @ coefficients, LOWEST, HIGHEST), has_companion, len(terms)
        )
        curvature = np.einsum("cpi,cpq,cqj->ij", terms, normal, terms, optimize=True) + np.diag(_ARM_PRIOR**-2.0)
        pull = np.einsum("cpi,cp->i", terms, gradient) - (coefficients - guess.coefficients) / _ARM_PRIOR**2
        step = np.linalg.solve(curvature, pull)
        largest = abs(terms @ step).max()
        coefficients = coefficients + step * min(1, 0.25 / max(largest, 1e-9))
        coefficients[_LEVELS] = np.clip(coefficients[_LEVELS], LOWEST[WINGS:SEPARATION], HIGHEST[WINGS:SEPARATION])
        if largest < 2e-3 or step @ curvature @ step < 0.3:
            break
    return Shape(optics.span, coefficients), float(np.sqrt(np.linalg.inv(curvature)[6, 6]))


def refine_orders(profiles: Profiles, optics: Optics, shape: Shape) -> Shape:
    """Let each order's trace and width depart a little from the smooth shape, as focus and map errors do."""
    parameters = shape.smooth(profiles.wavelength, profiles.phase)
    normal, gradient = _linearise(profiles, optics, parameters, shape.coefficients[-1] != 0, 1)
    terms, member = _order_terms(profiles.phase), profiles.order == np.arange(profiles.order.max() + 1)[:, None]
    curvature = np.einsum("oc,cpi,cpq,cqj->oij", member, terms, normal, terms, optimize=True)
    pull = np.einsum("oc,cpi,cp->oi", member, terms, gradient, optimize=True)
    steps = np.linalg.solve(curvature + np.diag(_ORDER_PRIOR**-2.0), pull[..., None])[..., 0]
    return Shape(shape.span, shape.coefficients, steps.clip(-0.2, 0.2))


def _model(profiles: Profiles, optics: Optics, parameters: Array, companion: bool) -> Array:
    """(chunk, star, cell)"""
    centre, log_fwhm, wings, skew, separation = parameters.T[:, :, None, None]
    offset = CELLS - centre - separation * np.arange(1 + companion)[:, None]
    sharp = moffat.profile(offset, np.exp(log_fwhm), wings, optics.slit_width)
    seen = moffat.blurred(sharp, CELL, optics.blur, skew, CELL, profiles.pixel[:, None, None])
    return seen + np.gradient(seen, CELL, axis=-1) * profiles.offset[:, None]


def _linearise(
    profiles: Profiles, optics: Optics, parameters: Array, companion: bool, alike: float
) -> tuple[Array, Array]:
    """Each chunk's normal matrix and gradient in the five parameters.

    What the model misses is the same in the chunks that share parameters, `alike` in number: it does not average down.
    """
    stars = _model(profiles, optics, parameters, companion)
    design = np.concatenate([stars, np.broadcast_to([CELLS**0, CELLS], (len(stars), 2, CELLS.size))], axis=1)
    weight = profiles.weight
    for _ in range(2):
        fluxes = _solve(design, weight, profiles.values[:, None])[:, 0]
        light = np.einsum("cs,csk->ck", fluxes[:, :-2], stars)
        residual = profiles.values - np.einsum("cs,csk->ck", fluxes, design)
        doubt = (MISFIT[0] * light) ** 2 + (MISFIT[1] * abs(light).max(axis=1, keepdims=True)) ** 2
        weight = profiles.weight / (1 + profiles.weight * alike * (doubt + (MISFIT[2] * profiles.level[:, None]) ** 2))
        scale = max(np.average(np.minimum(weight * residual**2, 400), weights=weight > 0), 1)
        weight = weight / (1 + weight * residual**2 / (16 * scale)) / scale
    slopes = np.zeros((*parameters.shape, CELLS.size))
    for index in range(SEPARATION + companion):
        moved = _model(profiles, optics, parameters + 1e-4 * np.eye(5)[index], companion)
        slopes[:, index] = np.einsum("cs,csk->ck", fluxes[:, :-2], moved - stars) / 1e-4
    slopes -= _solve(design, weight, slopes) @ design
    weighted = slopes * weight[:, None]
    return weighted @ slopes.swapaxes(1, 2), np.einsum("cpk,ck->cp", weighted, residual)


def _solve(design: Array, weight: Array, targets: Array) -> Array:
    """Weighted least squares in each chunk: (chunk, target, term)."""
    weighted = design * weight[:, None]
    normal = weighted @ design.swapaxes(1, 2)
    normal = normal * (1 + 1e-9 * np.eye(normal.shape[1])) + 1e-30 * np.eye(normal.shape[1])
    return np.linalg.solve(normal, weighted @ targets.swapaxes(1, 2)).swapaxes(1, 2)
