"""Flexure against airmass and rotator, fitted to the exposures that measured theirs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.units import Quantity

from xshooter.algorithms.constants import SIGMA_PER_MAD
from xshooter.errors import ArchiveError, SettingsError
from xshooter.fields import Array
from xshooter.model.plotted import Plotted

FEWEST_EXPOSURES = 5  # as many as the model has terms
TERM_SIZE = 3.0  # pixels that a term may have before any is measured: it sets the error where nothing was observed
ASSUMED_SCATTER = 0.3  # pixels, with the weight of one night: a few nights must not pass for a steady instrument
OUTLIER = 5.0  # standard deviations from the model, as with arcs from before work on the instrument
_SCATTER_LIMITS = (1e-3, 10.0)  # pixels


class Shifts(NamedTuple):
    """One value for each exposure: rotator in degrees, shift and error in unbinned pixels."""

    night: Array
    airmass: Array
    rotator: Array
    shift: Array
    error: Array

    def where(self, chosen: Array) -> "Shifts":
        return Shifts(*(column[chosen] for column in self))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FlexureModel(Plotted):
    """An arm's shift from the daytime arcs at any pointing, in unbinned pixels, positive to the red.

    With z the zenith distance and r the rotator's angle, the terms are 1, airmass - 1, 1 - cos z, sin z cos r and
    sin z sin r. The last three are the parts of gravity along the instrument's axes.

    Attributes
    ----------
    arm
        whose exposures were fitted
    coefficients, covariance
        of the five terms (pixels, and their square)
    night_scatter
        of whole nights about the model, as from the arcs that they share
    scatter
        of exposures about their night, beyond their own errors
    measured
        arrays of the `night`, `airmass`, `rotator`, `shift` and `error` of the exposures that were fitted
    outliers
        how many more lay too far from the model
    """

    arm: str
    coefficients: Array
    covariance: Array
    night_scatter: Quantity
    scatter: Quantity
    measured: Shifts
    outliers: int

    def __repr__(self) -> str:
        count, nights = self.measured.shift.size, np.unique(self.measured.night).size
        source = f"{count:,} exposures of {nights:,} night{'s' * (nights > 1)}"
        scatter = np.hypot(self.scatter, self.night_scatter).value
        return f"<FlexureModel {self.arm} from {source}, scatter {scatter:.2f} pixels>"

    def __call__(self, airmass: Any, rotator: Any) -> Quantity:
        """The shift that an exposure is expected to have.

        Parameters
        ----------
        airmass
            A number or an array, from 1 up.
        rotator
            The absolute angle: a Quantity, or numbers in degrees.
        """
        return _terms(*_pointing(airmass, rotator)) @ self.coefficients * units.pix

    def error(self, airmass: Any, rotator: Any) -> Quantity:
        """The 1-sigma error of that for a new night: the fit's, which grows away from the data, and the scatter.

        Parameters
        ----------
        airmass
            A number or an array, from 1 up.
        rotator
            The absolute angle: a Quantity, or numbers in degrees.
        """
        terms = _terms(*_pointing(airmass, rotator))
        of_fit = np.sum(terms @ self.covariance * terms, axis=-1) * units.pix**2
        return np.sqrt(of_fit + self.scatter**2 + self.night_scatter**2)


def fit_flexure(arm: str, shifts: Shifts) -> FlexureModel:
    """Exposures that lack one of the values are left out. ArchiveError if too few remain."""
    shifts = shifts.where(np.isfinite(np.sum(shifts[1:], axis=0)))
    if (count := shifts.shift.size) < FEWEST_EXPOSURES:
        rows = f"{count} exposures have a measured shift, an airmass and a rotator angle"
        raise ArchiveError(f"the flexure of {arm} cannot be fitted: {rows}, and it takes {FEWEST_EXPOSURES}")
    model = _fitted(arm, shifts, 0)
    distance = abs(shifts.shift - model(shifts.airmass.clip(1), shifts.rotator).value)
    usual = max(SIGMA_PER_MAD * float(np.median(distance)), ASSUMED_SCATTER)
    near = distance < OUTLIER * np.hypot(usual, shifts.error)
    return model if near.all() else _fitted(arm, shifts.where(near), int(np.sum(~near)))


def _pointing(airmass: Any, rotator: Any) -> tuple[Array, Array]:
    try:
        found = np.broadcast_arrays(Quantity(airmass, "", dtype=float).value, Quantity(rotator, "deg").value)
    except (TypeError, ValueError) as error:
        raise SettingsError(f"{airmass!r} and {rotator!r} are no airmasses and angles of one shape") from error
    if np.any(found[0] < 1):
        raise SettingsError(f"an airmass is at least 1, not {np.nanmin(found[0]):g}")
    return found[0], found[1]


def _terms(airmass: Array, rotator: Array) -> Array:
    """Along the last axis."""
    along, angle = 1 / airmass, np.radians(rotator)
    across = np.sqrt(1 - along**2)
    return np.stack([np.ones_like(along), airmass - 1, 1 - along, across * np.cos(angle), across * np.sin(angle)], -1)


def _fitted(arm: str, shifts: Shifts, outliers: int) -> FlexureModel:
    """With the two scatters that make the shifts most probable."""
    from scipy.optimize import minimize

    table = np.column_stack([_terms(shifts.airmass.clip(1), shifts.rotator), shifts.shift])
    night = np.unique(shifts.night, return_inverse=True)[1]

    def cost(logarithms: Array) -> float:
        scatters = np.exp(logarithms)
        assumed = np.sum(2 * logarithms + (ASSUMED_SCATTER / scatters) ** 2)
        return (_solve(table, shifts.error, night, *scatters)[2] + assumed) / night.size

    found = minimize(cost, np.log([ASSUMED_SCATTER] * 2), method="L-BFGS-B", bounds=[np.log(_SCATTER_LIMITS)] * 2)
    scatter, night_scatter = np.exp(found.x)
    coefficients, covariance, _ = _solve(table, shifts.error, night, scatter, night_scatter)
    return FlexureModel(
        arm=arm,
        coefficients=coefficients,
        covariance=covariance,
        night_scatter=night_scatter * units.pix,
        scatter=scatter * units.pix,
        measured=shifts,
        outliers=outliers,
    )


def _solve(table: Array, error: Array, night: Array, scatter: float, of_night: float) -> tuple[Array, Array, float]:
    """Least squares in which a night's exposures share an offset. `table` has the terms, and last the shifts.

    Gives the coefficients, their covariance, and -2 log of the evidence.
    """
    weight = 1 / (error**2 + scatter**2)
    weighted = table * weight[:, None]
    sums = np.array([np.bincount(night, column) for column in weighted.T])
    shared = 1 + of_night**2 * np.bincount(night, weight)
    normal = table.T @ weighted - (sums * of_night**2 / shared) @ sums.T
    curvature = normal[:-1, :-1] + np.eye(len(normal) - 1) / TERM_SIZE**2
    covariance = np.linalg.inv(curvature)
    coefficients = covariance @ normal[:-1, -1]
    volume = np.linalg.slogdet(curvature)[1] + np.log(shared).sum() - np.log(weight).sum()
    return coefficients, covariance, float(normal[-1, -1] - coefficients @ normal[:-1, -1] + volume)
