"""The air's parameters, fitted to a spectrum's own telluric bands.

Each segment's parameters are those that all share, plus a small departure of its own. Priors hold what the spectrum
does not show at the first guess, so a faint one gives that guess back, with its errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xshooter.algorithms.air.air_model import CORE, MARGIN, Segments, Term, read_off, segment_of
from xshooter.algorithms.air.air_rows import Pixels, Residuals, Rows
from xshooter.algorithms.constants import TINY
from xshooter.fields import Array
from xshooter.instrument.air import SAMPLE_VELOCITY


class Range(NamedTuple):
    """What is known of a term beforehand."""

    shared: float  # error of the first guess
    own: float  # scatter from segment to segment
    step: float  # the most that it may change in one round, within which the model is about linear
    low: float = -np.inf
    high: float = np.inf


RANGES = {
    Term.LOG_WATER: Range(0.7, 0.04, 0.7, np.log(0.01), np.log(40)),  # the bands' strengths differ by a few per cent
    Term.LOG_DRY: Range(0.05, 0.04, 0.2, -0.7, 0.7),  # the pressure is steady; CO2 and CH4 rise with the years
    Term.SHIFT: Range(8.0, 2.0, 6.0, -150, 150),  # a star off the middle of the slit; errors of the map
    Term.LOG_WIDTH: Range(0.3, 0.08, 0.3, np.log(5), np.log(120)),  # seeing; the focus along an order
    Term.BOX: Range(0.25, 0.05, 0.25, 0.01, 0.95),
    Term.SKEW: Range(0.15, 0.08, 0.15, -0.6, 0.6),
    Term.WINGS: Range(0.04, 0.03, 0.1, -0.15, 0.4),
}
_SHARED, _OWN, _STEP, _LOW, _HIGH = np.array([RANGES[term] for term in Term]).T
KNOWN_STRENGTH = 0.015  # by which a band differs from a standard's: the air's temperature, and the error of that fit
FAINTEST_BAND = 0.002  # scatter of the transmission in a segment, below which the source's own lines outweigh it
STRONG_BAND = 0.04  # the same in one segment at least: UVB has none, and a fit there would follow the source
TRIAL_SHIFTS = np.arange(-120.0, 121.0, 4.0)  # km/s: beyond the 83 between air and vacuum, in steps below any profile
SEEN = 7.0  # sigma at which the bands show at one of the trial shifts; the noise of neighbouring pixels is correlated
ROUNDS = 12
SETTLED = 0.02  # of a term's largest step, or less than its error: the fit ends when no shared term moves by more
CLEAR = 0.97  # transmission above which a pixel shows only the source
DEEP = (0.1, 0.9)  # transmissions between which the misfit is measured


class AirFit(NamedTuple):
    """Parameters are in the order of `Term`."""

    first: int  # the number of the first segment
    parameters: Array  # (segment, term), over all the spectrum
    shared: Array
    errors: Array  # of the shared terms
    evidence: float = 0.0  # chi-square that the bands gain over clear air; negative if they are not there
    misfit: float = 0.0  # scatter about the model beyond the noise, as a share of the lines' depth
    scatter: Array = _OWN  # that is expected of the segments about their parameters


def first_guess(span: Array, guess: Array) -> AirFit:
    """Over a `span` of samples, with nothing fitted."""
    first, last = segment_of(span)
    return AirFit(int(first), np.tile(guess, (last - first + 1, 1)), guess, _SHARED)


def with_strengths(start: AirFit, departures: Array) -> AirFit:
    """A `first_guess` whose bands are known to depart so from the table's, which leaves the gases less freedom."""
    errors, scatter = start.errors.copy(), start.scatter.copy()
    errors[Term.LOG_DRY] = scatter[[Term.LOG_WATER, Term.LOG_DRY]] = KNOWN_STRENGTH
    return start._replace(parameters=start.parameters + departures, errors=errors, scatter=scatter)


def fit_air(spectra: Sequence[Pixels], airmasses: Array, start: AirFit) -> AirFit | None:
    """From a `first_guess` and its errors. None if no pixel lies in a strong band."""
    numbers = start.first + np.arange(len(start.parameters))
    bands = Segments(numbers, airmasses).transmission(start.parameters)[:, MARGIN : MARGIN + CORE]
    strength = bands.std(axis=1)
    rows = Rows(spectra, numbers[strength > FAINTEST_BAND])
    if not (strength[rows.number - start.first] > STRONG_BAND).any():
        return None
    problem = _Problem(rows, airmasses, start)
    problem.solve()
    parameters = problem.shared + (start.parameters - start.shared)
    parameters[problem.segments.numbers - start.first] = problem.parameters
    return AirFit(start.first, parameters, problem.shared, problem.errors, problem.evidence(), problem.misfit())


class _Problem:
    def __init__(self, rows: Rows, airmasses: Array, start: AirFit) -> None:
        numbers, index = np.unique(rows.number, return_inverse=True)
        self.rows, self.segments, self.index = rows, Segments(numbers, airmasses), index[:, None]
        self.prior, self.errors, self.own_prior = start.errors**-2.0, start.errors, start.scatter**-2.0
        self.expected = (start.parameters - start.shared)[numbers - start.first]  # of the segments' own departures
        self.shared, self.own = start.shared.copy(), self.expected.copy()
        self.clear = self._settled(np.ones(rows.flux.shape))
        self.shared[Term.SHIFT] += self._search_shift()
        self.guess = self.shared.copy()
        self.transmission = self._at_pixels(self.segments.transmission(self.parameters))
        self.left = self._settled(self.transmission)

    @property
    def parameters(self) -> Array:
        return (self.shared + self.own).clip(_LOW, _HIGH)

    def solve(self) -> None:
        for _ in range(ROUNDS):
            step = self._improve()
            if (abs(step) < np.maximum(SETTLED * _STEP, self.errors / 2)).all():
                break
        self._improve()
        self.transmission = self._at_pixels(self.segments.transmission(self.parameters))
        self.left = self.rows.residuals(self.transmission, self.left.weight)

    def evidence(self) -> float:
        variance = np.minimum(self.left.variance, self.clear.variance)
        return self.rows.cost(self.clear.values, variance) - self.rows.cost(self.left.values, variance)

    def misfit(self) -> float:
        """What the source's own lines scatter is seen between the telluric lines, and taken off."""
        left, air = self.left, self.transmission
        clear, deep = self.rows.used & (air > CLEAR), self.rows.used & (air > DEEP[0]) & (air < DEEP[1])
        excess = left.weight * (left.values**2 - self.rows.variance)
        light, depth = (left.weight * (left.continuum * share) ** 2 for share in (air, 1 - air))
        own = max(excess[clear].sum(), 0) / (light[clear].sum() + TINY)
        return float(np.sqrt(max(np.sum(excess[deep] - own * light[deep]), 0) / (depth[deep].sum() + TINY)))

    def _at_pixels(self, curves: Array, shift: float = 0.0) -> Array:
        return read_off(curves, self.index, self.rows.place - shift / SAMPLE_VELOCITY)

    def _settled(self, transmission: Array) -> Residuals:
        left = self.rows.first_residuals(transmission)
        for _ in range(2):
            left = self.rows.residuals(transmission, left.weight)
        return left

    def _search_shift(self) -> float:
        """The one at which the bands correlate best with what a bare continuum leaves; 0 if none stands out."""
        curves, clear = self.segments.transmission(self.parameters), self.clear
        both = np.stack([clear.values, clear.continuum * self._at_pixels(curves)], axis=-1)
        left, bands = np.moveaxis(self.rows.beyond_continuum(both, np.ones_like(clear.values), clear.weight), -1, 0)
        pull = clear.weight * left * clear.continuum
        scores = np.array([np.sum(pull * self._at_pixels(curves, shift)) for shift in TRIAL_SHIFTS])
        seen = scores.max() > SEEN * np.sqrt(np.sum(clear.weight * bands**2))
        return float(TRIAL_SHIFTS[scores.argmax()]) if seen else 0.0

    def _improve(self) -> Array:
        """One Gauss-Newton step, with the segments' own terms eliminated. Gives the step of the shared ones."""
        normal, gradient = self._linearise()
        own_inverse = np.linalg.inv(normal + np.diag(self.own_prior))
        own_step = np.einsum("sij,sj->si", own_inverse, gradient - (self.own - self.expected) * self.own_prior)
        covariance = np.linalg.inv(np.sum(normal - normal @ own_inverse @ normal, axis=0) + np.diag(self.prior))
        pull = np.sum(gradient - np.einsum("sij,sj->si", normal, own_step), axis=0)
        step = covariance @ (pull - (self.shared - self.guess) * self.prior)
        own_step -= own_inverse @ normal @ step
        damping = 1 / max(1.0, float(np.max(abs(step) / _STEP)))
        self.shared = (self.shared + damping * step).clip(_LOW, _HIGH)
        self.own += (damping * own_step).clip(-_STEP, _STEP)
        self.errors = np.sqrt(covariance.diagonal())
        return step

    def _linearise(self) -> tuple[Array, Array]:
        """Each segment's normal matrix and gradient, with the continua eliminated."""
        transmission, *slopes = self._at_pixels(self.segments.with_slopes(self.parameters))
        weight = self.rows.residuals(transmission, self.left.weight).weight
        self.left = left = self.rows.residuals(transmission, weight)
        design = self.rows.beyond_continuum(np.stack(slopes, axis=-1) * left.continuum[..., None], transmission, weight)
        weighted = (design * weight[..., None]).swapaxes(1, 2)
        member = (self.index[:, 0] == np.arange(len(self.own))[:, None]).astype(float)
        return np.tensordot(member, weighted @ design, 1), member @ (weighted @ left.values[..., None])[..., 0]
