"""Plots of spectra and sensitivity functions."""

from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xshooter.algorithms.flux.bandpasses import MERGED
from xshooter.algorithms.flux.weighted_mean import running_mean
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.model.sensitivity import SensitivityFunction, SensitivityRatio
from xshooter.model.spectrum import SlitImage, Spectrum
from xshooter.reports.plots.canvas import (
    ALTERNATING,
    DATA,
    FAINT,
    MODEL,
    SLIT,
    WARNING,
    WAVELENGTH,
    legend,
    panels,
    picture,
    shade_telluric_bands,
    span,
)


def title(spectrum: Spectrum) -> str:
    name = f"{spectrum.target} {spectrum.arm}{f' order {spectrum.order}' if spectrum.order else ''}"
    name += ", combined and barycentric" * spectrum.barycentric
    return f"{name}, {spectrum.exptime:.0f} s{'' if spectrum.calibrated else ', not flux-calibrated'}"


def _flux_unit(spectrum: Spectrum) -> str:
    return ("erg/s/cm²/Å" if spectrum.calibrated else "counts") + "/arcsec²" * spectrum.extended


def flux(spectrum: Spectrum) -> Figure:
    """Flux with its error and flags, and the S/N."""
    figure, (top, bottom) = panels(title(spectrum), 3.4, 1.2)
    draw_flux(spectrum, top, bottom)
    return figure


def draw_flux(spectrum: Spectrum, top: Axes, bottom: Axes) -> None:
    grid, good = spectrum.grid, (spectrum.quality == 0) & (spectrum.variance > 0) & np.isfinite(spectrum.values)
    values, error = np.where(good, spectrum.values, np.nan), np.sqrt(np.where(good, spectrum.variance, np.nan))
    window = 1 + 2 * (grid.size // 2500)
    smooth = np.where(good, running_mean(values, good, window), np.nan)
    top.plot(grid, values, color="#a9c4e4", lw=0.3)
    top.plot(grid, smooth, color=DATA, lw=0.6, label=f"flux, mean of {window} bins" if window > 1 else "flux")
    top.plot(grid, error, color=MODEL, lw=0.5, label="error of a bin")
    if not good.all():
        marks = grid[~good], np.full((~good).sum(), 0.015)
        top.plot(*marks, "|", ms=4, color=WARNING, transform=top.get_xaxis_transform(), label="flagged")
    top.set(ylabel=f"Flux ({_flux_unit(spectrum)})", ylim=_flux_limits(smooth, error), xlim=grid[[0, -1]])
    legend(top, ncols=3)
    bottom.plot(grid, np.where(good, running_mean(values / error, good, window), np.nan), color=DATA, lw=0.4)
    bottom.set(xlabel=WAVELENGTH, ylabel="S/N of a bin")
    for axis in (top, bottom):
        shade_telluric_bands(axis)


def telluric(spectrum: Spectrum) -> Figure:
    """The flux before and after the telluric correction, and the air's transmission."""
    figure, (top, bottom) = panels(title(spectrum), 3.4, 1.4)
    grid, air, corrected = spectrum.grid, cast(Array, spectrum.telluric), spectrum.correct_telluric()
    good, window = (corrected.quality == 0) & (corrected.variance > 0), 1 + 2 * (grid.size // 5000)
    smooth = np.where(good, running_mean(np.where(good, corrected.values, np.nan), good, window), np.nan)
    observed = corrected.values * air if spectrum.telluric_corrected else spectrum.values
    top.plot(grid, np.where(spectrum.variance > 0, observed, np.nan), color=FAINT, lw=0.4, label="as observed")
    top.plot(grid, smooth, color=DATA, lw=0.6, label="corrected")
    limits = _flux_limits(smooth, np.sqrt(np.where(good, corrected.variance, np.nan)))
    top.set(ylabel=f"Flux ({_flux_unit(spectrum)})", ylim=limits, xlim=grid[[0, -1]])
    legend(top, ncols=2)
    water = spectrum.history.figures.get("water")
    otherwise = "mean of the observations" if spectrum.barycentric else "not fitted"
    bottom.plot(grid, air, color=MODEL, lw=0.4, label=f"{water:.2f} mm of water" if water else otherwise)
    bottom.set(xlabel=WAVELENGTH, ylabel="Transmission", ylim=(0, 1.05))
    bottom.legend(loc="lower left", frameon=False)
    return figure


def _flux_limits(smooth: Array, error: Array) -> tuple[float, float]:
    """From zero to the emission lines, but not to the noise at an arm's ends."""
    quiet = smooth[error < 3 * np.median(error[np.isfinite(error)])] if np.isfinite(error).any() else smooth
    low, high = span(np.r_[0.0, quiet, smooth[smooth > 5 * error]], 0.0, 0.0)
    return low - 0.05 * (high - low), high + 0.18 * (high - low)


def slit_image(spectrum: Spectrum) -> Figure:
    """The 2D spectrum of an extended source, and its median along the wavelength."""
    image = cast(SlitImage, spectrum.image)
    figure, (top, bottom) = panels(title(spectrum), 3.0, 1.6, sharex=False)
    good, unit = (image.quality == 0) & np.isfinite(image.values), _flux_unit(spectrum)
    step = max(1, spectrum.grid.size // 1500)
    values = np.where(good, running_mean(image.values, good, step), np.nan)[:, ::step]
    picture(top, values, unit, spectrum.grid[::step], image.slit)
    top.set(xlabel=WAVELENGTH, ylabel=SLIT)
    bottom.plot(image.slit, np.ma.median(np.ma.masked_invalid(values), axis=1), color=DATA)
    bottom.axhline(0, color="k", lw=0.5)
    bottom.set(xlabel=SLIT, ylabel="Median flux")
    return figure


def _name(function: SensitivityFunction) -> str:
    return f"{function.standard} on {function.origin.night}" if function.origin else function.standard


def sensitivity(function: SensitivityFunction) -> Figure:
    """Each order's fit with the standard's bandpasses, and the calibrated standard over its model."""
    return _sensitivity(function, ARMS[function.arm].wavelength_range)


def dichroic(function: SensitivityFunction) -> Figure:
    """The same, where the dichroic shapes it."""
    return _sensitivity(function, ARMS[function.arm].dichroic_range)


def _sensitivity(function: SensitivityFunction, limits: tuple[float, float]) -> Figure:
    figure, (top, bottom) = panels(f"{function.arm} sensitivity from {_name(function)}", 3.4, 1.6)
    peak = 0.0
    for number, fit in function.orders.items():
        if not (shown := (fit.wavelength >= limits[0]) & (fit.wavelength <= limits[1])).any():
            continue
        wavelength, values, colour = fit.wavelength[shown], fit.values[shown], ALTERNATING[number % 2]
        top.plot(wavelength, fit.observed[shown], ".", ms=1.5, color=FAINT)
        top.plot(wavelength, values, color=colour, lw=1)
        bottom.plot(wavelength, fit.observed[shown] / values, ".", ms=1.5, color=colour)
        if number != MERGED:
            summit = wavelength[values.argmax()], values.max()
            top.annotate(str(number), summit, (0, 3), textcoords="offset points", ha="center", color=colour)
        peak = max(peak, float(values.max()))
    _mark_dip(top, function)
    unit = "e⁻" if function.is_efficiency else "counts"
    top.set(ylabel=f"Sensitivity ({unit} cm²/erg)", xlim=limits, ylim=(0, 1.15 * peak or 1))
    bottom.axhline(1, color="k", lw=0.5)
    bottom.set(xlabel=WAVELENGTH, ylabel="Standard / model", ylim=(0.94, 1.06))
    for axis in (top, bottom):
        shade_telluric_bands(axis)
    return figure


def _mark_dip(axis: Axes, function: SensitivityFunction) -> None:
    figures = function.history.figures
    if dip := figures.get("dip_wavelength"):
        label = f"dip at {dip:.1f} ± {figures.get('dip_wavelength_error', 0):.1f} Å"
        axis.axvline(dip, color=MODEL, lw=0.8, ls="--", label=label)
        legend(axis)


def _arm_grid(arm: str) -> Array:
    return np.arange(*ARMS[arm].wavelength_range, 2.0)


def efficiency(function: SensitivityFunction) -> Figure:
    """Electrons in all orders for each photon above the air."""
    figure, (axis,) = panels(f"{function.arm} efficiency from {_name(function)}", 3.4)
    grid = _arm_grid(function.arm)
    values, error = function.efficiency(grid), function.efficiency_error(grid)
    axis.fill_between(grid, values - error, values + error, color=DATA, alpha=0.25, lw=0)
    axis.plot(grid, values, color=DATA)
    _mark_dip(axis, function)
    axis.set(xlabel=WAVELENGTH, ylabel="Electrons / photon above the air", ylim=(0, None))
    return figure


def sensitivity_ratio(ratio: SensitivityRatio) -> Figure:
    figure, (axis,) = panels(f"{ratio.top.arm} sensitivity: {_name(ratio.top)} over {_name(ratio.bottom)}", 3.4)
    grid = _arm_grid(ratio.top.arm)
    axis.plot(grid, values := ratio(grid), color=DATA)
    low, high = span(values, 3.0, 0.3)  # a dip that has moved goes off the scale
    axis.axhline(1, color="k", lw=0.5)
    axis.set(xlabel=WAVELENGTH, ylabel="Ratio", ylim=(min(low, 0.97), max(high, 1.03)))
    shade_telluric_bands(axis)
    return figure
