"""Fit the echelle format to measured positions, as a smooth correction to the predicted format.

The correction is an affine map of the detector plus a Chebyshev series. The series has a Gaussian prior whose size the
data choose (by their marginal likelihood): it follows a real distortion, and stays at zero where there is none.
"""

from dataclasses import dataclass, fields, replace
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from xshooter.algorithms.constants import SIGMA_PER_MAD
from xshooter.fields import Array
from xshooter.instrument.echelle import ORDER_STRIDE, EchelleFormat

DEGREE = 7  # of the series, in wavelength and order together
AMPLITUDES = np.geomspace(1e-3, 3, 8)  # pixels: the priors tried for its first terms
DECAYS = (0.25, 0.5, 0.8)  # and the factors tried by which the prior shrinks with each degree
OUTLIER = 2.0  # errors at which a mark has lost half its weight: early, since blends are common
SLIT_DEGREES = 3  # that a power of the slit counts for: over so short a length, little changes
AFFINE_PRIOR = 30.0  # pixels: as far as the format is sought from the prediction
AFFINE_UNIT = 1000  # pixels from the middle at which a stretch or rotation is measured
STEPS = 4  # of reweighting in a round: two before the prior is chosen, and one after
PRIOR_STEP = 2  # the one that chooses the prior, which is slow: by then the outliers have lost their weight
LEAST_SCALE = 0.02  # on the errors: a fit through few marks leaves no scatter, and would give them infinite weight


@dataclass(frozen=True, kw_only=True, eq=False)
class Marks:
    """Where wavelengths and slit positions were seen, in unbinned pixels."""

    order: Array
    wavelength: Array
    slit: Array
    position: Array  # (mark, [x, y])
    error: Array  # the same; infinite for what was not measured

    @classmethod
    def predicted(cls, format: EchelleFormat, order: Array, wavelength: Array, slits: Array) -> "Marks":
        """Each line at each of the slit positions, where the format puts it."""
        order, wavelength = np.repeat(order, slits.size), np.repeat(wavelength, slits.size)
        slit = np.resize(slits, order.size)
        position = locate(format, order, wavelength, slit)
        return cls(order=order, wavelength=wavelength, slit=slit, position=position, error=np.ones_like(position))

    def seen_along(self, axis: int, position: Array, error: Array) -> "Marks":
        """These marks as measured in x (0) or y (1) alone, without those that were not found."""
        measured = np.arange(2) == axis
        marks = replace(
            self,
            position=np.where(measured, position[:, None], self.position),
            error=np.where(measured, error[:, None], np.inf),
        )
        return marks[np.isfinite(error)]

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, chosen: Array | slice) -> "Marks":
        return Marks(**{field.name: getattr(self, field.name)[chosen] for field in fields(self)})

    def __add__(self, other: "Marks") -> "Marks":
        names = [field.name for field in fields(self)]
        return Marks(**{name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in names})

    @property
    def line(self) -> Array:
        """Numbers the lines; the marks of one line in one order share a number."""
        return np.unique(self.order * ORDER_STRIDE + self.wavelength, return_inverse=True)[1]

    def residuals(self, format: EchelleFormat) -> Array:
        """Seen minus fitted; NaN for what was not measured."""
        fitted = locate(format, self.order, self.wavelength, self.slit)
        return np.where(np.isfinite(self.error), self.position - fitted, np.nan)


def locate(format: EchelleFormat, order: Array | int, wavelength: Array, slit: Array | float) -> Array:
    """Positions over (..., [x, y])."""
    return np.stack(format.position(order, wavelength, slit), axis=-1)


def scatter(values: Array) -> float:
    """The standard deviation about zero, without the outliers and NaNs."""
    values = values[np.isfinite(values)]
    return float(SIGMA_PER_MAD * np.median(abs(values))) if values.size else float("inf")


def fit_format(predicted: EchelleFormat, marks: Marks, rounds: int = 3) -> EchelleFormat:
    """The predicted format, corrected; one round gives a first guess. What was not measured stays as predicted."""
    if not len(marks):
        return predicted
    basis, degree, slit_power = _basis(predicted)
    shape = predicted.coefficients.shape[:3]
    along, across, slit = predicted.scaled(marks.order, marks.wavelength, marks.slit)
    terms = chebyshev.chebvander3d(along, across, slit, [size - 1 for size in shape])
    design, offsets = terms @ basis.T, marks.position - terms @ predicted.coefficients.reshape(-1, 2)
    correction = np.zeros((len(basis), 2))
    for axis in range(2):
        seen = np.isfinite(marks.error[:, axis])
        if seen.any():
            rows = _by_line(np.c_[design, offsets[:, axis]][seen], marks.error[seen, axis], marks[seen].line)
            correction[:, axis] = _robust_fit(rows, _priors(degree, slit_power, len(rows[1][0]) > 0), rounds)
    return replace(predicted, coefficients=predicted.coefficients + (basis.T @ correction).reshape(*shape, 2))


def _basis(format: EchelleFormat) -> tuple[Array, Array, Array]:
    """The correction's terms as rows of Chebyshev coefficients, their degrees (-1: affine) and their power of slit."""
    along, across, slit = np.indices(format.coefficients.shape[:3]).reshape(3, -1)
    series = (along + across + SLIT_DEGREES * slit <= DEGREE) | ((along + across == 0) & (slit == 2))
    single = np.eye(series.size)
    detector = format.coefficients.reshape(-1, 2).T * (1 - single[0]) / AFFINE_UNIT  # x and y from the middle
    powers = (single + np.roll(single, -2, axis=1) * (slit == 2)[:, None])[series]  # T2 + T0 is 0 in mid-slit
    basis = np.vstack([single[:1], detector, powers])
    return basis, np.r_[-1, -1, -1, (along + across)[series]], np.r_[0, 0, 0, slit[series]]


def _by_line(rows: Array, error: Array, line: Array) -> list[tuple[Array, Array]]:
    """Rows and errors of the lines' means, and of the departures from them: a blend moves a whole line as one."""
    weight = error**-2.0
    total, count = np.bincount(line, weight), np.bincount(line)
    means = np.array([np.bincount(line, weight * column) for column in rows.T]).T / total[:, None]
    several = count[line] > 1
    return [(means, np.sqrt(count / total)), ((rows - means[line])[several], error[several])]


def _priors(degree: Array, slit_power: Array, along_slit: bool) -> Array:
    """The priors to choose from, over (prior, term), in pixels."""
    choices = product(AMPLITUDES, AMPLITUDES[:-1:2] if along_slit else [0.0], DECAYS)
    amplitude, slit_amplitude, decay = np.array(list(choices)).T[..., None]
    return np.where(degree < 0, AFFINE_PRIOR, np.where(slit_power > 0, slit_amplitude, amplitude) * decay**degree)


def _robust_fit(groups: list[tuple[Array, Array]], priors: Array, rounds: int) -> Array:
    """Reweighted least squares on rows of (design, value). Each group's errors are scaled to its own scatter."""
    solution = np.zeros(priors.shape[1])
    solution[0] = np.median(groups[0][0][:, -1])
    prior = priors[len(priors) // 2]
    for step in range(STEPS * rounds):
        weighted = np.vstack([rows * _weights(rows @ np.r_[-solution, 1], error)[:, None] for rows, error in groups])
        solution, prior = _most_likely(weighted.T @ weighted, priors if step % STEPS == PRIOR_STEP else prior[None])
    return solution


def _weights(residual: Array, error: Array) -> Array:
    """One over the error, falling off for outliers as Cauchy's distribution has it."""
    error = error * max(scatter(residual / error), LEAST_SCALE)
    return 1 / np.hypot(error, residual / OUTLIER)


def _most_likely(normal: Array, priors: Array) -> tuple[Array, Array]:
    """The solution under the prior that makes the data most likely, and that prior. `normal` ends with the data."""
    matrix = normal[:-1, :-1] * priors[:, None] * priors[..., None] + np.eye(priors.shape[1])
    vector = normal[:-1, -1] * priors
    solutions = np.linalg.solve(matrix, vector[..., None])[..., 0]
    best = np.argmax(np.sum(solutions * vector, axis=1) - np.linalg.slogdet(matrix)[1])
    return solutions[best] * priors[best], priors[best]
