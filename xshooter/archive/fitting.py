"""Straight lines through a trend, with errors that allow for the scatter that is really there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy import units
from astropy.table import QTable
from astropy.time import Time
from astropy.units import Quantity

from xshooter.errors import ArchiveError, SettingsError
from xshooter.fields import Array
from xshooter.instrument.naming import suggestion

LEAST_SCATTER = 1e-12  # of the largest value: near the rounding, and it keeps the weights finite
SCATTER_PRECISION = 1e-4  # relative: far finer than any set of rows can tell a scatter


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TrendFit:
    """A linear fit: value = level + the sum of slope x (column - centre). Time counts in Julian years.

    Attributes
    ----------
    name
        the column that was fitted
    level, level_error
        its value at the centre, and the 1-sigma error of that, in its unit
    centre
        the weighted mean of each column that it was fitted against, by name
    slope, slope_error
        its change with each of those columns, and the 1-sigma error of that, by name
    scatter
        of the rows about the fit, beyond their own errors; the errors above allow for it
    count
        how many rows were used
    """

    name: str
    level: Quantity
    level_error: Quantity
    centre: dict[str, Quantity]
    slope: dict[str, Quantity]
    slope_error: dict[str, Quantity]
    scatter: Quantity
    count: int

    def __call__(self, table: QTable) -> Quantity:
        """The fitted value for each row, as a Quantity.

        Parameters
        ----------
        table
            One with the columns that the fit was made against.
        """
        terms = (slope * (_quantity(table, name) - self.centre[name]) for name, slope in self.slope.items())
        return sum(terms, self.level * np.ones(len(table)))

    def __repr__(self) -> str:
        slopes = (f"{x}: {slope.value:.4g} +- {self.slope_error[x]:.2g}" for x, slope in self.slope.items())
        return f"<TrendFit of {self.name} in {self.count} rows, against {', '.join(slopes)}>"


def fit_trend(table: QTable, name: str, against: Sequence[str]) -> TrendFit:
    """Rows that are flagged, or lack one of the values, are left out."""
    measured, columns = _quantity(table, name), {x: _quantity(table, x) for x in against}
    design = np.column_stack([np.ones(len(table)), *(column.value for column in columns.values())])
    errors = _errors(table, name, measured.unit)
    usable = np.isfinite(design).all(axis=1) & np.isfinite(measured.value) & np.isfinite(errors)
    if "flag" in table.colnames:
        usable &= table["flag"] == ""
    design, values, errors = design[usable], measured.value[usable], errors[usable]
    if len(values) <= design.shape[1] or np.linalg.matrix_rank(design[:, 1:] - design[0, 1:]) < len(columns):
        rows = f"{len(values)} usable rows are too few or too alike"
        raise ArchiveError(f"{name} cannot be fitted against {' and '.join(against)}: {rows}")
    scatter = _extra_scatter(design - np.r_[0, design[0, 1:]], values, errors)
    sigma = np.hypot(errors, scatter)
    centre = np.r_[0, np.average(design, axis=0, weights=sigma**-2)[1:]]
    best, error, _ = _least_squares(design - centre, values, sigma)
    unit, terms = measured.unit, list(enumerate(columns.items(), 1))
    return TrendFit(
        name=name,
        level=best[0] * unit,
        level_error=error[0] * unit,
        centre={x: centre[i] * column.unit for i, (x, column) in terms},
        slope={x: best[i] * unit / column.unit for i, (x, column) in terms},
        slope_error={x: error[i] * unit / column.unit for i, (x, column) in terms},
        scatter=scatter * unit,
        count=len(values),
    )


def _quantity(table: QTable, name: str) -> Quantity:
    if name not in table.colnames:
        raise SettingsError(f"the table has no column {name!r}: {suggestion(name, table.colnames)}")
    column = table[name]
    if isinstance(column, Time):
        return column.jyear * units.yr
    if column.dtype.kind not in "fiu":
        raise SettingsError(f"the column {name!r} holds no numbers")
    return Quantity(column, dtype=float)


def _errors(table: QTable, name: str, unit: units.UnitBase) -> Array:
    """Zero for a column that has none: its scatter then stands for them."""
    if f"{name}_error" not in table.colnames:
        return np.zeros(len(table))
    errors = _quantity(table, f"{name}_error").to_value(unit)
    return errors if np.isfinite(errors).any() else np.zeros(len(table))


def _least_squares(design: Array, values: Array, sigma: Array) -> tuple[Array, Array, float]:
    """The coefficients, their errors, and chi-square."""
    inverse = np.linalg.pinv(design / sigma[:, None])
    best = inverse @ (values / sigma)
    return best, np.linalg.norm(inverse, axis=1), float(np.sum(((values - design @ best) / sigma) ** 2))


def _extra_scatter(design: Array, values: Array, errors: Array) -> float:
    """What must be added to the errors for a reduced chi-square of 1 (Paule & Mandel 1982)."""
    from scipy.optimize import brentq

    def excess(scatter: float) -> float:
        return _least_squares(design, values, np.hypot(errors, scatter))[2] - (len(values) - design.shape[1])

    least = LEAST_SCATTER * (abs(values).max() or 1.0)
    if excess(least) <= 0:
        return least
    return brentq(excess, least, 2 * np.ptp(values) * np.sqrt(len(values)), xtol=least, rtol=SCATTER_PRECISION)
