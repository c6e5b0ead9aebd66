"""The star's image, fitted to the profiles of all orders at once (paper, Sect. 5.8.1).

Each chunk has its own fluxes and background, which are solved for and eliminated. Priors keep what the data
do not show near its usual value: that is what damps the skew at low signal to noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from xshooter.algorithms.orders import moffat
from xshooter.algorithms.orders.host import Host
from xshooter.algorithms.orders.slit_profiles import CELL, CELLS, Profiles, refraction
from xshooter.fields import Array

CENTRE, LOG_FWHM, WINGS, SKEW, SEPARATIONS = range(5)  # one separation follows for each further star
LOWEST = np.array([-8, np.log(0.15), 0.0, -0.9])
HIGHEST = np.array([8, np.log(8.0), 0.9, 0.9])
MISFIT = (0.01, 0.001, 0.002)  # what the model may miss: of the profile's value in a cell, of its peak, of the sky
_FIRST = (0, 6, 9, 11, 13)  # each parameter's constant term among the coefficients
_ARM_PRIOR = np.array([1, 1, 0.1, 0.03, 0.03, 0.03, 0.5, 0.1, 0.15, 0.05, 0.03, 0.2, 0.05])
_ORDER_PRIOR = np.array([0.015, 0.015, 0.015, 0.01, 0.01, 0.01])
_SEPARATION_PRIOR = 0.3  # arcsec
_WINGS_ON_HOST = 0.1  # the host's terms leave the data little hold on the wings, and the usual prior would silence it
_HELD = 1e-4  # the prior of a coefficient that is not fitted


class Optics(NamedTuple):
    """What stands between the star's image and the detector."""

    slit_width: float  # arcsec
    blur: float  # sigma of the spectrograph's own image, arcsec
    span: tuple[float, float]  # the arm's wavelengths
    trail: float  # arcsec over which aberrations draw light to one side


class Cast(NamedTuple):
    """What is taken to lie in the slit. All stars share one image and one trace."""

    places: tuple[float, ...]  # arcsec
    fwhm: float
    wander: float = 0.0  # arcsec per unit of refraction
    forced: tuple[int, ...] = ()  # the stars that are not seen, and stay where they are put
    host: Host | None = None
    usual_wings: bool = False  # where the frame cannot show them
    assumed: bool = False  # no star shows the image, so it stays as guessed


@dataclass(frozen=True)
class Shape:
    """The first star's centre, log FWHM, wings and skew, and the others' separations, smooth over an arm."""

    span: tuple[float, float]
    coefficients: Array
    per_order: Array | None = None  # (order, coefficient of `_order_terms`)

    @classmethod
    def guess(cls, cast: Cast, span: tuple[float, float]) -> "Shape":
        """Seeing sharpens to the red as the fifth root of the wavelength."""
        first, *others = cast.places
        centre, image = [first, cast.wander, 0, 0, 0, 0], [np.log(cast.fwhm), -0.2, 0, moffat.USUAL_WINGS, 0, 0, 0]
        return cls(span, np.array([*centre, *image, *(place - first for place in others)]))

    @property
    def places(self) -> tuple[float, ...]:
        """Of the stars, at refraction 0."""
        return tuple(float(self.coefficients[0] + step) for step in (0.0, *self.coefficients[_FIRST[SEPARATIONS] :]))

    @property
    def fwhm(self) -> float:
        return float(np.exp(self.coefficients[_FIRST[LOG_FWHM]]))

    @property
    def wings(self) -> float:
        return float(self.coefficients[_FIRST[WINGS]])

    def smooth(self, wavelength: Array, phase: Array) -> Array:
        """Over (wavelength, parameter)."""
        return _bounded(self.terms(wavelength, phase) @ self.coefficients)

    def local(self, wavelength: Array, phase: Array, order: int) -> Array:
        """The same, with what one order departs from it."""
        own = 0 if self.per_order is None else _order_terms(phase, len(self.places)) @ self.per_order[order]
        return _bounded(self.smooth(wavelength, phase) + own)

    def terms(self, wavelength: Array, phase: Array) -> Array:
        x, one = refraction(wavelength, self.span), np.ones_like(phase)
        colour = np.log(wavelength / np.sqrt(self.span[0] * self.span[1]))
        centre, separations = [one, x, x**2, x**3, phase, phase**2 - 1 / 3], [[one]] * (len(self.places) - 1)
        return _terms(centre, [one, colour, colour**2], [one, colour], [one, colour], *separations)


class Fit(NamedTuple):
    """A shape, and what it makes of each chunk."""

    cast: Cast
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


def _bounded(parameters: Array) -> Array:
    return np.concatenate([parameters[:, :SEPARATIONS].clip(LOWEST, HIGHEST), parameters[:, SEPARATIONS:]], axis=1)


def _terms(*groups: list[Array]) -> Array:
    """(wavelength, parameter, coefficient): each parameter is a sum over its own group of terms."""
    layout = block_diag(*(np.ones((1, len(group))) for group in groups))
    return np.transpose([term for group in groups for term in group])[:, None, :] * layout


def _order_terms(phase: Array, stars: int) -> Array:
    parabola = [np.ones_like(phase), phase, phase**2 - 1 / 3]
    return _terms(parabola, parabola, [], [], *[[]] * (stars - 1))


def _prior(cast: Cast) -> Array:
    prior = np.r_[_ARM_PRIOR, [_SEPARATION_PRIOR] * (len(cast.places) - 1)]
    if cast.host:
        prior[_FIRST[WINGS]] = _WINGS_ON_HOST
    if cast.usual_wings:
        prior[_FIRST[WINGS] : _FIRST[SKEW]] = _HELD
        prior[_FIRST[SKEW] : _FIRST[SEPARATIONS]] /= 4
    if cast.assumed:
        prior[:] = _HELD
    for star in cast.forced:
        prior[_FIRST[SEPARATIONS] + star - 1 if star else slice(_FIRST[LOG_FWHM])] = _HELD
    return prior


def fit_shape(profiles: Profiles, optics: Optics, cast: Cast, start: Shape | None = None) -> Fit:
    """The smooth shape, with what `cast` says as its prior."""
    guess, prior = Shape.guess(cast, optics.span), _prior(cast)
    terms, coefficients = guess.terms(profiles.wavelength, profiles.phase), (start or guess).coefficients
    behind, levels = _backgrounds(profiles, cast, guess), list(_FIRST[WINGS:SEPARATIONS])
    lowest = (moffat.USUAL_WINGS if cast.host else LOWEST[WINGS], LOWEST[SKEW])  # a host must not take seeing's wings
    for _ in range(15):
        parameters = _bounded(terms @ coefficients)
        solution = _solve_chunks(profiles, optics, parameters, behind, len(terms))
        normal, gradient = _linearise(profiles, optics, parameters, solution)
        curvature = np.einsum("cpi,cpq,cqj->ij", terms, normal, terms, optimize=True) + np.diag(prior**-2.0)
        pull = np.einsum("cpi,cp->i", terms, gradient) - (coefficients - guess.coefficients) / prior**2
        step = np.linalg.solve(curvature, pull) * (prior > _HELD)
        largest = abs(terms @ step).max()
        coefficients = coefficients + step * min(1, 0.25 / max(largest, 1e-9))
        coefficients[levels] = np.clip(coefficients[levels], lowest, HIGHEST[WINGS:])
        if largest < 2e-3 or step @ curvature @ step < 0.3:
            break
    parameters, count = _bounded(terms @ coefficients), len(cast.places)
    solution = _solve_chunks(profiles, optics, parameters, behind, len(terms))
    return Fit(
        cast=cast,
        shape=Shape(optics.span, coefficients),
        fwhm_error=float(np.sqrt(np.linalg.inv(curvature).diagonal()[_FIRST[LOG_FWHM]])),
        stars=solution.fluxes[:, :count, None] * solution.stars,
        background=np.einsum("cs,csk->ck", solution.fluxes[:, count:], behind),
        centres=parameters[:, CENTRE],
    )


def refine_orders(profiles: Profiles, optics: Optics, fit: Fit) -> Shape:
    """Let each order's trace and width depart a little from the smooth shape, as focus and map errors do."""
    shape, behind = fit.shape, _backgrounds(profiles, fit.cast, Shape.guess(fit.cast, optics.span))
    parameters = shape.smooth(profiles.wavelength, profiles.phase)
    normal, gradient = _linearise(profiles, optics, parameters, _solve_chunks(profiles, optics, parameters, behind, 1))
    terms = _order_terms(profiles.phase, len(shape.places))
    member = profiles.order == np.arange(profiles.order.max() + 1)[:, None]
    curvature = np.einsum("oc,cpi,cpq,cqj->oij", member, terms, normal, terms, optimize=True)
    pull = np.einsum("oc,cpi,cp->oi", member, terms, gradient, optimize=True)
    steps = np.linalg.solve(curvature + np.diag(_ORDER_PRIOR**-2.0), pull[..., None])[..., 0]
    return Shape(shape.span, shape.coefficients, steps.clip(-0.2, 0.2))


def _backgrounds(profiles: Profiles, cast: Cast, guess: Shape) -> Array:
    """A slope, or the host's smooth terms, which follow the trace: (chunk, term, cell)."""
    if cast.host is None:
        return np.broadcast_to([CELLS**0, CELLS], (len(profiles.values), 2, CELLS.size))
    drift = guess.smooth(profiles.wavelength, profiles.phase)[:, CENTRE] - cast.places[0]
    return cast.host.terms(CELLS + profiles.offset - drift[:, None]).swapaxes(0, 1)


def _model(profiles: Profiles, optics: Optics, parameters: Array) -> Array:
    """(chunk, star, cell)"""
    centre, log_fwhm, wings, skew = parameters.T[:SEPARATIONS, :, None, None]
    offset = CELLS - centre - np.pad(parameters[:, SEPARATIONS:], ((0, 0), (1, 0)))[..., None]
    sharp = moffat.profile(offset, np.exp(log_fwhm), wings, optics.slit_width)
    seen = moffat.blurred(sharp, CELL, optics.blur, skew, optics.trail, CELL, profiles.pixel[:, None, None])
    return seen + np.gradient(seen, CELL, axis=-1) * profiles.offset[:, None]


def _solve_chunks(profiles: Profiles, optics: Optics, parameters: Array, behind: Array, alike: float) -> _Solution:
    """What the model misses is the same in the chunks that share parameters, `alike` in number: it never averages."""
    stars = _model(profiles, optics, parameters)
    design, weight = np.concatenate([stars, behind], axis=1), profiles.weight
    for _ in range(2):
        fluxes = _solve(design, weight, profiles.values[:, None])[:, 0]
        light = np.einsum("cs,csk->ck", fluxes[:, : stars.shape[1]], stars)
        residual = profiles.values - np.einsum("cs,csk->ck", fluxes, design)
        doubt = (MISFIT[0] * light) ** 2 + (MISFIT[1] * abs(light).max(axis=1, keepdims=True)) ** 2
        weight = profiles.weight / (1 + profiles.weight * alike * (doubt + (MISFIT[2] * profiles.level[:, None]) ** 2))
        scale = max(np.average(np.minimum(weight * residual**2, 400), weights=weight > 0), 1)
        weight = weight / (1 + weight * residual**2 / (16 * scale)) / scale
    return _Solution(stars, design, fluxes, weight, residual)


def _linearise(profiles: Profiles, optics: Optics, parameters: Array, solution: _Solution) -> tuple[Array, Array]:
    """Each chunk's normal matrix and gradient in the parameters."""
    stars, design, fluxes, weight, residual = solution
    slopes = np.zeros((*parameters.shape, CELLS.size))
    for index, nudge in enumerate(1e-4 * np.eye(parameters.shape[1])):
        moved = _model(profiles, optics, parameters + nudge)
        slopes[:, index] = np.einsum("cs,csk->ck", fluxes[:, : stars.shape[1]], moved - stars) / 1e-4
    slopes -= _solve(design, weight, slopes) @ design
    weighted = slopes * weight[:, None]
    return weighted @ slopes.swapaxes(1, 2), np.einsum("cpk,ck->cp", weighted, residual)


def _solve(design: Array, weight: Array, targets: Array) -> Array:
    """Weighted least squares in each chunk: (chunk, target, term)."""
    weighted = design * weight[:, None]
    normal, diagonal = weighted @ design.swapaxes(1, 2), np.eye(design.shape[1])
    # A term that lies beyond the slit's end stays at zero.
    normal = normal + diagonal * (1e-9 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-30)
    return np.linalg.solve(normal, weighted @ targets.swapaxes(1, 2)).swapaxes(1, 2)
