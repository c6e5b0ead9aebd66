"""How the image of a star changes over an arm, and the priors of that (paper, Sect. 5.8.1).

Priors keep what the data do not show near its usual value: that is what damps the skew at low signal to noise.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from xshooter.algorithms.orders import moffat
from xshooter.algorithms.orders.host import Host
from xshooter.algorithms.orders.slit_profiles import refraction
from xshooter.fields import Array

CENTRE, LOG_FWHM, WINGS, SKEW, SEPARATIONS = range(5)  # the parameters; one separation follows for each further star
_LIMITS = {
    CENTRE: (-8, 8),  # arcsec: about as far as the profiles' cells reach
    LOG_FWHM: (np.log(0.15), np.log(8.0)),  # from a pixel to most of the slit, in arcsec
    WINGS: (0.0, 0.9),  # shares of the light: some must stay in the core
    SKEW: (-0.9, 0.9),
}
LOWEST, HIGHEST = np.array(list(_LIMITS.values())).T
SEEING_POWER = -0.2  # of the wavelength, for the FWHM of Kolmogorov seeing
_MEAN_SQUARE_PHASE = 1 / 3  # is taken off an order's bow, so that the bow leaves its mean alone


class Term(IntEnum):
    """The coefficients of a shape. Colour is the logarithm of the wavelength, from the arm's middle."""

    CENTRE = 0  # arcsec
    WANDER = 1  # a cubic in the refraction
    WANDER_SQUARED = 2
    WANDER_CUBED = 3
    TILT = 4  # a parabola along each order, the same in all
    BOW = 5
    LOG_FWHM = 6
    FWHM_COLOUR = 7
    FWHM_COLOUR_SQUARED = 8
    WINGS = 9
    WINGS_COLOUR = 10
    SKEW = 11
    SKEW_COLOUR = 12
    SEPARATIONS = 13  # arcsec; one for each further star


# Standard deviations about the guess. A wider one follows a bright star better, and a faint star's noise too.
_ARM_PRIOR = {
    Term.CENTRE: 1,  # wide: the data decide
    Term.WANDER: 1,  # as much as the air gives without the dispersion corrector
    Term.WANDER_SQUARED: 0.1,  # the refraction is nearly all of it
    Term.WANDER_CUBED: 0.03,
    Term.TILT: 0.03,  # errors of the format: a fifth of a pixel
    Term.BOW: 0.03,
    Term.LOG_FWHM: 0.5,  # the guess may be off by a factor of 1.6
    Term.FWHM_COLOUR: 0.1,  # half of the seeing's own: guiding and focus have no colour
    Term.FWHM_COLOUR_SQUARED: 0.15,  # the focus changes over an arm
    Term.WINGS: 0.05,  # tight, since wings trade against the sky's level
    Term.WINGS_COLOUR: 0.03,
    Term.SKEW: 0.2,  # trades against the centre in a faint star
    Term.SKEW_COLOUR: 0.05,
}
# Level, tilt and bow of one order's own trace (arcsec: a tenth of a pixel), then of its log FWHM
ORDER_PRIOR = np.repeat([0.015, 0.01], 3)
_SEPARATION_PRIOR = 0.3  # arcsec: blended peaks lie closer together than their stars
_WINGS_ON_HOST = 0.1  # the host's terms leave the data little hold on the wings, and the usual prior would silence it
_ONE_SIDED_SKEW = 0.25  # of the skew's prior, where the wings are not seen: a cut-off image would pass for a skewed one
HELD = 1e-4  # the prior of a coefficient that is not fitted


class SlitContents(NamedTuple):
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
    per_order: Array | None = None  # (order, coefficient of `order_terms`)

    @classmethod
    def guess(cls, contents: SlitContents, span: tuple[float, float]) -> "Shape":
        """Plain seeing, at the places and with the width that `contents` gives."""
        first, *others = contents.places
        coefficients = np.r_[np.zeros(Term.SEPARATIONS), np.subtract(others, first)]
        coefficients[[Term.CENTRE, Term.WANDER]] = first, contents.wander
        coefficients[[Term.LOG_FWHM, Term.FWHM_COLOUR]] = np.log(contents.fwhm), SEEING_POWER
        coefficients[Term.WINGS] = moffat.USUAL_WINGS
        return cls(span, coefficients)

    @property
    def places(self) -> tuple[float, ...]:
        """Of the stars, at refraction 0."""
        centre, separations = self.coefficients[Term.CENTRE], self.coefficients[Term.SEPARATIONS :]
        return tuple(float(centre + step) for step in (0.0, *separations))

    @property
    def fwhm(self) -> float:
        return float(np.exp(self.coefficients[Term.LOG_FWHM]))

    @property
    def wings(self) -> float:
        return float(self.coefficients[Term.WINGS])

    def smooth(self, wavelength: Array, phase: Array) -> Array:
        """Over (wavelength, parameter)."""
        return bounded(self.terms(wavelength, phase) @ self.coefficients)

    def local(self, wavelength: Array, phase: Array, order: int) -> Array:
        """The same, with what one order departs from it."""
        own = 0 if self.per_order is None else order_terms(phase, len(self.places)) @ self.per_order[order]
        return bounded(self.smooth(wavelength, phase) + own)

    def terms(self, wavelength: Array, phase: Array) -> Array:
        """Over (wavelength, parameter, `Term`)."""
        x, one = refraction(wavelength, self.span), np.ones_like(phase)
        colour = np.log(wavelength / np.sqrt(self.span[0] * self.span[1]))
        centre, separations = (
            [one, x, x**2, x**3, phase, phase**2 - _MEAN_SQUARE_PHASE],
            [[one]] * (len(self.places) - 1),
        )
        return _terms(centre, [one, colour, colour**2], [one, colour], [one, colour], *separations)


def bounded(parameters: Array) -> Array:
    """Parameters over (wavelength, parameter), within their limits."""
    return np.concatenate([parameters[:, :SEPARATIONS].clip(LOWEST, HIGHEST), parameters[:, SEPARATIONS:]], axis=1)


def _terms(*groups: list[Array]) -> Array:
    """(wavelength, parameter, coefficient): each parameter is a sum over its own group of terms."""
    layout = np.eye(len(groups)).repeat([len(group) for group in groups], axis=1)
    return np.transpose([term for group in groups for term in group])[:, None, :] * layout


def order_terms(phase: Array, stars: int) -> Array:
    """Those by which one order's centre and log FWHM depart from the smooth shape."""
    parabola = [np.ones_like(phase), phase, phase**2 - _MEAN_SQUARE_PHASE]
    return _terms(parabola, parabola, [], [], *[[]] * (stars - 1))


def prior_of(contents: SlitContents) -> Array:
    """The standard deviation of each `Term`."""
    prior = np.r_[list(_ARM_PRIOR.values()), [_SEPARATION_PRIOR] * (len(contents.places) - 1)]
    if contents.host:
        prior[Term.WINGS] = _WINGS_ON_HOST
    if contents.usual_wings:
        prior[[Term.WINGS, Term.WINGS_COLOUR]] = HELD
        prior[[Term.SKEW, Term.SKEW_COLOUR]] *= _ONE_SIDED_SKEW
    if contents.assumed:
        prior[:] = HELD
    for star in contents.forced:
        prior[Term.SEPARATIONS + star - 1 if star else slice(Term.CENTRE, Term.LOG_FWHM)] = HELD
    return prior
