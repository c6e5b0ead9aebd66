"""The three splines that make up the logarithm of the response: their knots, design matrix and priors."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from xshooter.fields import Array
from xshooter.instrument.arms import Arm
from xshooter.instrument.reference import TELLURIC_BANDS, in_bands

DEGREE = 3  # cubic splines
KNOT_STEP = 0.008  # of the wavelength, 2400 km/s: several knots to an order, but none within a line's core
DICHROIC_KNOT_STEP = 12.0  # Angstrom: follows the dichroic's edge, which falls within a few hundred
DIP_KNOT_STEP = 3.0  # Angstrom, under three bandpasses: about the finest that the data can settle
BLAZE_KNOTS = 32  # all orders measure the blaze together, so it can be detailed
OWN_KNOTS = 12  # few enough that an order's own term cannot take up a stellar line
KNOT_SAMPLES = 4000  # wavelengths at which the knots' spacing is worked out: closer than the closest knots
KNOT_EASING = 20  # samples, a Gaussian's sigma, over which that spacing changes from one zone to the next
BAND_STIFFNESS = 30.0  # how much less the splines may bend where the air absorbs, in variance: they bridge the bands
LEAST_MEASURED = 1e-3  # share of a prior's rows that is taken as measured where none is, to divide by


class Scatter(NamedTuple):
    """How far a prior lets its sums lie from 0, in the logarithm of the response. The data choose within limits."""

    start: float
    least: float  # keeps a spline able to bend where a faint standard shows no need to
    most: float  # keeps it from following lines and noise
    reach: float = 0.0  # rows, a Gaussian's sigma, over which the scatter may change; 0 for one scatter


class Zone(IntEnum):
    """In how many of the arm's two special ranges a wavelength lies."""

    PLAIN = 0
    DICHROIC = 1
    DIP = 2


# Third differences from knot to knot. Coatings and CCD change slowly, the dichroic quickly, and its dip at one place.
THROUGHPUT_BEND = {
    Zone.PLAIN: Scatter(start=3e-3, least=1e-4, most=0.02),
    Zone.DICHROIC: Scatter(start=1e-2, least=3e-4, most=0.1),
    Zone.DIP: Scatter(start=0.1, least=3e-4, most=0.5, reach=2.5),
}
BLAZE_BEND = Scatter(start=0.02, least=1e-4, most=0.1, reach=3.0)  # it bends far more at its ends than at its peak
OWN_BEND = Scatter(start=3e-3, least=2e-4, most=0.03)  # small, so that what the orders share goes to the shared terms
OWN_SHAPE = Scatter(start=0.03, least=3e-3, most=0.3)  # level, tilt and bow: near the others' where data are lacking
OWN_END = 2  # coefficients from either end at which an order's tilt and bow are taken; the outer ones are barely fitted


@dataclass(eq=False)
class Prior:
    """Sums of coefficients that should be near 0, and by how much they scatter."""

    rows: Array
    first: int  # the first coefficient that the rows apply to
    allowed: Scatter

    def __post_init__(self) -> None:
        self.scatter: Array | float = self.allowed.start

    @property
    def place(self) -> slice:
        return slice(self.first, self.first + self.rows.shape[1])

    def learn(self, coefficients: Array, covariance: Array) -> None:
        """A step towards the scatter of greatest evidence (MacKay 1992)."""
        unknown = np.sum(self.rows @ covariance[self.place, self.place] * self.rows, axis=1)
        terms = np.array([(self.rows @ coefficients[self.place]) ** 2, 1 - unknown / self.scatter**2])
        reach = self.allowed.reach
        squares, measured = ndimage.gaussian_filter1d(terms, reach) if reach else terms.mean(axis=1)
        scatter = np.sqrt(squares / np.maximum(measured, LEAST_MEASURED))
        self.scatter = scatter.clip(self.allowed.least, self.allowed.most)


def design_and_priors(
    order: Array, wavelength: Array, phase: Array | None, knots: Array, arm: Arm
) -> tuple[sparse.csr_array, list[Prior]]:
    """Of the throughput and, for separate orders (with a `phase`), of the blaze and their own terms."""
    bases, priors = [basis(wavelength, knots)], _throughput_priors(knots, arm)
    if phase is not None:
        blaze_knots = _padded(np.linspace(phase.min(), phase.max(), BLAZE_KNOTS))
        orders = np.split(wavelength, np.flatnonzero(np.diff(order)) + 1)
        own = [basis(each, _padded(np.linspace(each[0], each[-1], OWN_KNOTS))) for each in orders]
        bases += [basis(phase, blaze_knots), sparse.block_diag(own)]
        priors.append(Prior(_bends(blaze_knots), coefficient_count(knots), BLAZE_BEND))
        priors += _own_priors(len(orders), first=coefficient_count(knots) + coefficient_count(blaze_knots))
    return sparse.hstack(bases, format="csr"), priors


def throughput_knots(wavelength: Array, arm: Arm) -> Array:
    """Over these wavelengths, and closer where the dichroic needs it."""
    fine = np.linspace(wavelength.min(), wavelength.max(), KNOT_SAMPLES)
    zones = _zones(fine, arm)
    steps = np.select(
        [zones == Zone.DIP, zones == Zone.DICHROIC], [DIP_KNOT_STEP, DICHROIC_KNOT_STEP], KNOT_STEP * fine
    )
    count = np.cumsum(ndimage.gaussian_filter1d((fine[1] - fine[0]) / steps, KNOT_EASING))
    return _padded(np.interp(np.linspace(count[0], count[-1], max(DEGREE + 1, round(count[-1]))), count, fine))


def basis(x: Array, knots: Array) -> sparse.csr_array:
    """The B-splines over (x, coefficient), constant beyond the outer break points."""
    from scipy.interpolate import BSpline  # slow to import, and not needed to read a stored function

    breaks = _breaks(knots)
    return BSpline.design_matrix(x.clip(breaks[0], breaks[-1]), knots, DEGREE)


def coefficient_count(knots: Array) -> int:
    return knots.size - DEGREE - 1


def _zones(wavelength: Array, arm: Arm) -> Array:
    spans = [span for span in (arm.dichroic_range, arm.dip_range) if span is not None]
    return np.sum([in_bands(wavelength, (span,)) for span in spans], axis=0)


def _throughput_priors(knots: Array, arm: Arm) -> list[Prior]:
    breaks = _breaks(knots)
    middles = (breaks[:-1] + breaks[1:]) / 2
    zones = _zones(middles, arm)
    stiff = in_bands(middles, TELLURIC_BANDS) & (zones == Zone.PLAIN)
    rows = _bends(knots) * np.where(stiff, np.sqrt(BAND_STIFFNESS), 1.0)[:, None]
    return [Prior(rows[zones == zone], 0, allowed) for zone, allowed in THROUGHPUT_BEND.items() if zone in zones]


def _own_priors(orders: int, first: int) -> list[Prior]:
    coefficient = np.eye(OWN_KNOTS + DEGREE - 1)  # each row picks one of an order's coefficients
    blue, red, middle = coefficient[OWN_END], coefficient[-1 - OWN_END], len(coefficient) // 2
    level, tilt, bow = coefficient.mean(axis=0), red - blue, blue + red - coefficient[middle - 1] - coefficient[middle]
    return [
        Prior(np.kron(np.eye(orders), np.diff(coefficient, DEGREE, axis=0)), first, OWN_BEND),
        Prior(np.kron(np.eye(orders), np.array([level, tilt, bow])), first, OWN_SHAPE),
    ]


def _padded(breaks: Array) -> Array:
    """The knots of a spline with these break points."""
    beyond = np.arange(1, DEGREE + 1)
    before, after = breaks[0] - (breaks[1] - breaks[0]) * beyond[::-1], breaks[-1] + (breaks[-1] - breaks[-2]) * beyond
    return np.r_[before, breaks, after]


def _breaks(knots: Array) -> Array:
    return knots[DEGREE:-DEGREE]


def _bends(knots: Array) -> Array:
    """Rows that give the third derivative between each two break points, per step between them."""
    rows = np.eye(coefficient_count(knots))
    for dropped, degree in enumerate(range(DEGREE, 0, -1), start=1):
        inner = knots[dropped:-dropped]
        rows = degree * np.diff(rows, axis=0) / (inner[degree:] - inner[:-degree])[:, None]
    return rows * np.diff(_breaks(knots))[:, None] ** DEGREE
