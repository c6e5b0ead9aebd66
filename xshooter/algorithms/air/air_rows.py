"""A spectrum's pixels in rows of one segment each, and the continuum of each row under a given transmission."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from xshooter.algorithms.air.air_model import CORE, segment_of
from xshooter.algorithms.constants import SIGMA_PER_MAD
from xshooter.fields import Array

CONTINUUM_DEGREE = 4  # in a segment: it follows a broad stellar line or the blaze, but no telluric line
FEWEST_PIXELS = 40  # of a row, so that its continuum leaves most of them free
FREEDOM = 4.0  # of the Student distribution of the residuals, whose tails take the source's own lines
LINE_MISFIT = 0.02  # of the depth of a line: what the table and the profile may miss
CONTINUUM_MISFIT = 0.002  # of the continuum: no flat field is better
LEAST_DIMMED = 0.3  # of a row's excess scatter stays in its deepest lines, since it may be that of wrong errors
_RIDGE = 1e-9  # of a normal matrix's trace: it settles the terms of a row that is partly empty


class Pixels(NamedTuple):
    """The good pixels of one order or of a merged spectrum, rising in wavelength."""

    samples: Array  # their places in the table of depths
    flux: Array
    variance: Array


class Residuals(NamedTuple):
    """Over (row, pixel)."""

    continuum: Array
    values: Array
    variance: Array  # with what the model may miss, and with the row's own excess, as from stellar lines
    weight: Array


class Rows:
    """Arrays are over (row, pixel), filled up with pixels of no weight. Each row's flux is of order 1."""

    def __init__(self, spectra: Sequence[Pixels], segments: Array) -> None:
        """Only the pixels in these `segments` are taken."""
        rows = [row for spectrum in spectra for row in _cut(spectrum, segments)]
        lengths = np.array([row.shape[1] for row in rows], int)
        self.used = np.arange(lengths.max(initial=1)) < lengths[:, None]
        table = np.zeros((len(Pixels._fields), *self.used.shape))
        table[:, self.used] = np.hstack(rows) if rows else 0
        samples, self.flux, variance = table
        self.variance = np.where(self.used, variance, 1.0)
        self.number = segment_of(samples[:, 0])
        self.place = (samples - self.number[:, None] * CORE).clip(0, CORE)
        first, last = self.place[:, :1], self.place.max(axis=1, keepdims=True)
        self.basis = legendre.legvander((2 * (self.place - first) / (last - first) - 1) * self.used, CONTINUUM_DEGREE)

    def median(self, values: Array) -> Array:
        """Of each row, as a column."""
        ranked = np.sort(np.where(self.used, values, np.inf), axis=1)
        return np.take_along_axis(ranked, self.used.sum(axis=1, keepdims=True) // 2, axis=1)

    def first_residuals(self, transmission: Array) -> Residuals:
        """Of a level continuum, which no strong line can have bent."""
        level = self.median(self.flux) / np.maximum(self.median(transmission), CONTINUUM_MISFIT)
        return self._residuals(level * np.ones_like(transmission), transmission)

    def residuals(self, transmission: Array, weight: Array) -> Residuals:
        """Of the continuum that is best with these weights."""
        terms = self._solve(self.basis * transmission[..., None], weight, self.flux[..., None])
        return self._residuals((self.basis @ terms)[..., 0], transmission)

    def beyond_continuum(self, curves: Array, transmission: Array, weight: Array) -> Array:
        """What no change of the continuum can mimic of curves over (row, pixel, curve)."""
        design = self.basis * transmission[..., None]
        return curves - design @ self._solve(design, weight, curves)

    def cost(self, residual: Array, variance: Array) -> float:
        """As a chi-square, but with Student's tails."""
        return float((FREEDOM + 1) * np.log1p(residual**2 / variance / FREEDOM)[self.used].sum())

    def _residuals(self, continuum: Array, transmission: Array) -> Residuals:
        values = self.flux - continuum * transmission
        variance = self.variance + continuum**2 * ((LINE_MISFIT * (1 - transmission)) ** 2 + CONTINUUM_MISFIT**2)
        # The source's lines are dimmed by the air too. Taken as equally strong everywhere, they would deepen the bands.
        shape = variance + (continuum * np.maximum(transmission, LEAST_DIMMED)) ** 2
        variance = variance + shape * np.maximum(self.median(((SIGMA_PER_MAD * values) ** 2 - variance) / shape), 0)
        return Residuals(continuum, values, variance, self.used * (FREEDOM + 1) / (FREEDOM * variance + values**2))

    @staticmethod
    def _solve(design: Array, weight: Array, targets: Array) -> Array:
        weighted = (design * weight[..., None]).swapaxes(1, 2)
        normal = weighted @ design
        ridge = _RIDGE * np.trace(normal, axis1=1, axis2=2) + np.finfo(float).tiny
        return np.linalg.solve(normal + ridge[:, None, None] * np.eye(design.shape[-1]), weighted @ targets)


def _cut(spectrum: Pixels, segments: Array) -> list[Array]:
    numbers, rows = segment_of(spectrum.samples), []
    for row in np.split(np.array(spectrum, float), np.flatnonzero(np.diff(numbers)) + 1, axis=1):
        if row.shape[1] >= FEWEST_PIXELS and segment_of(row[0, 0]) in segments:
            samples, flux, variance = row
            unit = np.sqrt(np.median(flux**2 + variance))
            rows.append(np.array([samples, flux / unit, variance / unit**2]))
    return rows
