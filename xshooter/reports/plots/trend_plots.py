"""Plots of the archive's trends. The HTML report shows the same with zoom and values on hover."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from astropy.table import QTable
from astropy.time import Time
from astropy.units import Quantity
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xshooter.archive.fitting import TrendFit, fit_trend
from xshooter.archive.flexure_model import FlexureModel
from xshooter.errors import ArchiveError, SettingsError
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.naming import suggestion
from xshooter.model.sensitivity import SensitivityFunction
from xshooter.reports.plots.canvas import (
    DATA,
    MODEL,
    WARNING,
    WAVELENGTH,
    heading,
    legend,
    panels,
    say,
    time_axis,
    to_date,
)

MEASURED = ("dip_wavelength", "efficiency", "shift_pixels", "value")  # what each of the trends is about
APART = ("arm", "source", "mode")  # rows that differ in these are drawn as separate series
MOST_LABELS = 8


def plot_trend(
    table: QTable, name: str | None = None, against: str = "time", *, fit: TrendFit | bool = False
) -> Figure:
    """A Matplotlib figure of one column of a trend against another, with its errors.

    Parameters
    ----------
    table
        From `archive.trends`.
    name
        The column to draw. By default the one that the trend is about.
    against
        The column along the x axis.
    fit
        A fit from `archive.trends.fit` to draw, or True for a straight line fitted here.
    """
    name = name or next((column for column in MEASURED if column in table.colnames), MEASURED[-1])
    figure, (axis,) = panels(f"{_words(name)} against {_words(against).lower()}", 3.8)
    x, y = _values(table, against), _values(table, name)
    error = _values(table, f"{name}_error") if f"{name}_error" in table.colnames else np.zeros(len(table))
    for label, rows in _series(table).items():
        style: dict[str, Any] = {"fmt": "x", "color": WARNING} if label == "flagged" else {"fmt": "o"}
        axis.errorbar(
            x[rows],
            y[rows],
            np.nan_to_num(error[rows]),
            ms=4 if len(table) < 300 else 1.5,
            lw=0.5,
            label=label,
            **style,
        )
    if fit:
        _draw_fit(axis, table, fit_trend(table, name, [against]) if fit is True else fit, name, against)
    _finish(axis, table, against, _label(table, name))
    return figure


def plot_residuals(flexure: QTable) -> Figure:
    """A Matplotlib figure of the sky lines' residuals against airmass, before and after tuning (paper, Sect. 5.10).

    Parameters
    ----------
    flexure
        The table from `archive.trends.flexure`.
    """
    figure, (axis, scatter) = panels("Sky lines minus their reference wavelengths", 3.2, 2.0)
    airmass = _values(flexure, "airmass")
    axis.plot(airmass, _values(flexure, "residual"), "o", ms=4, label="mean before tuning")
    scatter.plot(airmass, _values(flexure, "residual_tuned"), "s", ms=4, label="rms after tuning")
    _finish(scatter, flexure, "airmass", "Scatter (Å)")
    scatter.set_ylim(bottom=0)
    try:
        _draw_fit(axis, flexure, fit_trend(flexure, "residual", ["airmass"]), "residual", "airmass")
    except ArchiveError as error:
        axis.set_title(str(error), fontsize="small", color="0.4")
    axis.axhline(0, color="k", lw=0.5)
    _finish(axis, flexure, "airmass", _label(flexure, "residual"))
    return figure


def plot_dip(functions: Iterable[SensitivityFunction]) -> Figure:
    """A Matplotlib figure of the sensitivity around the dichroic, as in the paper's inset (Sect. 5.9).

    Parameters
    ----------
    functions
        Of several nights. ESO's responses are no efficiencies: with one among them, each curve is scaled to its
        maximum.
    """
    functions = list(functions)
    absolute = all(function.is_efficiency for function in functions)
    figure, (axis,) = panels("Sensitivity around the dichroic", 3.8)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(functions)))
    labelled = np.linspace(0, len(functions) - 1, MOST_LABELS).round()
    for index, (function, colour) in enumerate(zip(functions, colours, strict=True)):
        grid = np.arange(*ARMS[function.arm].dichroic_range, 1.0)
        values = function.efficiency(grid) if absolute else function(grid) / np.fmax.reduce(function(grid))
        label = f"{function.origin.night if function.origin else ''} {function.arm} {function.standard}"
        axis.plot(grid, values, color=colour, lw=1, label=label if index in labelled else None)
    if not functions:
        say(axis, "no sensitivity functions")
    axis.set(xlabel=WAVELENGTH, ylabel="Efficiency" if absolute else "Sensitivity / its maximum", ylim=(0, None))
    legend(axis, loc="best")
    return figure


def flexure_model(model: FlexureModel) -> Figure:
    """A cut through the model along each of its axes, with the exposures moved onto it, and what it leaves of them."""
    figure, axes = panels(heading(model), 3.0, 1.6, columns=2, sharex=False)
    rows = model.measured
    airmass, rotator = rows.airmass.clip(1), (rows.rotator + 180) % 360 - 180
    left = rows.shift - model(airmass, rotator).value
    usual, angle = (float(np.sort(values)[values.size // 2]) for values in (airmass, rotator))
    cuts = (
        ("Airmass", airmass, np.linspace(1, airmass.max() + 0.1), f"rotator {angle:.0f}°", lambda x: (x, angle)),
        ("Rotator (deg)", rotator, np.linspace(-180, 180, 91), f"airmass {usual:.2f}", lambda x: (usual, x)),
    )
    style: dict[str, Any] = {"fmt": "o", "color": DATA, "lw": 0.5, "ms": 4 if left.size < 300 else 1, "zorder": 1}
    errors = rows.error if left.size < 300 else None
    for top, bottom, (name, x, along, where, pointing) in zip(axes[:2], axes[2:], cuts, strict=True):
        curve, band = model(*pointing(along)).value, model.error(*pointing(along)).value
        top.errorbar(x, model(*pointing(x)).value + left, errors, label=f"exposures, moved to {where}", **style)
        top.plot(along, curve, color=MODEL, label="model, with the error for a new night")
        top.fill_between(along, curve - band, curve + band, color=MODEL, alpha=0.25, lw=0, zorder=2)
        legend(top, loc="best")
        bottom.errorbar(x, left, errors, **style)
        bottom.axhline(0, color=MODEL)
        bottom.set(xlabel=name, xlim=top.get_xlim())
    axes[0].set_ylabel("Shift to the red (unbinned pixels)")
    axes[2].set_ylabel("Less the model")
    return figure


def _values(table: QTable, name: str) -> Array:
    if name not in table.colnames:
        raise SettingsError(f"the table has no column {name!r}: {suggestion(name, table.colnames)}")
    column = table[name]
    if isinstance(column, Time):
        return to_date(column.mjd)
    if column.dtype.kind not in "fiu":
        raise SettingsError(f"the column {name!r} holds no numbers")
    return Quantity(column, dtype=float).value


def _words(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _label(table: QTable, name: str) -> str:
    unit = str(getattr(table[name], "unit", None) or "").replace("Angstrom", "Å")
    return f"{_words(name)} ({unit})" if unit else _words(name)


def _series(table: QTable) -> dict[str, Array]:
    differing = [name for name in APART if name in table.colnames and len(set(table[name])) > 1]
    labels = np.array([" ".join(str(table[name][row]) for name in differing) for row in range(len(table))], object)
    if "flag" in table.colnames:
        labels[np.asarray(table["flag"]) != ""] = "flagged"
    return {label: labels == label for label in sorted(set(labels))}


def _draw_fit(axis: Axes, table: QTable, fit: TrendFit, name: str, against: str) -> None:
    """As a line with its 1-sigma band, at the centre of whatever else it was fitted against."""
    if fit.name != name or against not in fit.slope:
        raise SettingsError(f"{fit!r} is no fit of {name} against {against}")
    column, x = table[against], _values(table, against)
    known = np.flatnonzero(np.isfinite(x))
    first, last = known[x[known].argmin()], known[x[known].argmax()]
    own = column.jyear if isinstance(column, Time) else x
    from_centre = np.linspace(own[first], own[last], 50) - fit.centre[against].value
    along = np.linspace(x[first], x[last], 50)
    slope, error = fit.slope[against], fit.slope_error[against]
    line, band = fit.level.value + slope.value * from_centre, np.hypot(fit.level_error.value, error.value * from_centre)
    label = f"slope {slope.value:.3g} ± {error.value:.2g} {slope.unit}".replace("Angstrom", "Å").replace(" 1 /", " /")
    axis.plot(along, line, color="k", label=label, zorder=3)
    axis.fill_between(along, line - band, line + band, color="k", alpha=0.15, lw=0, zorder=3)


def _finish(axis: Axes, table: QTable, against: str, ylabel: str) -> None:
    if not len(table):
        say(axis, "no measurements")
    elif isinstance(table[against], Time):
        time_axis(axis)
    axis.ticklabel_format(axis="y", useOffset=False)
    axis.set(xlabel=_label(table, against), ylabel=ylabel)
    legend(axis, loc="best")
