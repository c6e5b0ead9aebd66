"""The plot of one spectrum held against another."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xshooter.algorithms.flux.weighted_mean import running_mean
from xshooter.fields import Array
from xshooter.model.flux.comparison import Comparison
from xshooter.model.spectrum import Spectrum
from xshooter.reports.plots.canvas import DATA, MODEL, WAVELENGTH, legend, panels, say, shade_telluric_bands, span


def comparison(pair: Comparison) -> Figure:
    """Both spectra, and below them the flux ratio, the velocity shift and the ratio of signal to noise."""
    figure, axes = panels(f"{pair.first.target} {pair.first.arm}: A over B", 2.6, 1.5, 1.5, 1.5)
    _spectra(axes[0], pair)
    middles = pair.wavelength.value
    _points(axes[1], middles, pair.flux_ratio, pair.flux_ratio_error, 1, "Flux ratio")
    _points(axes[2], middles, pair.velocity_shift.value, pair.velocity_shift_error.value, 0, "Shift (km/s)")
    _points(axes[3], middles, pair.snr_ratio, None, 1, "S/N ratio", label="by their errors")
    axes[3].plot(middles, pair.scatter_snr_ratio, "s", ms=3, color=MODEL, label="by their scatter")
    axes[3].set(xlabel=WAVELENGTH, ylim=span(np.r_[0.9, 1.1, pair.snr_ratio, pair.scatter_snr_ratio], 0.0, 0.4))
    legend(axes[3], ncols=2)
    for axis in axes:
        shade_telluric_bands(axis)
    return figure


def _spectra(axis: Axes, pair: Comparison) -> None:
    grid, shown = pair.first.grid, [np.zeros(1)]
    for letter, spectrum, colour in (("A", pair.first, DATA), ("B", pair.second, MODEL)):
        good = spectrum.quality == 0
        smooth = np.where(good, running_mean(spectrum.values, good, 1 + 2 * (grid.size // 1500)), np.nan)
        axis.plot(grid, smooth, color=colour, lw=0.6, alpha=0.8, label=f"{letter}: {_name(spectrum)}")
        shown.append(smooth[good & (spectrum.variance < 9 * np.median(spectrum.variance[good]))])  # not the noisy ends
    low, high = span(np.hstack(shown), 0.1, 0.0)
    unit = "erg/s/cm²/Å" if pair.first.calibrated else "counts"
    axis.set(ylabel=f"Flux ({unit})", xlim=grid[[0, -1]], ylim=(min(low, 0), 1.35 * high if high > 0 else None))
    legend(axis)


def _name(spectrum: Spectrum) -> str:
    origin = spectrum.origin
    made = f", {origin.night}, {origin.source}, {origin.id[:8]}" if origin else ""
    return f"{spectrum.target} {spectrum.arm}{made}"


def _points(axis: Axes, x: Array, y: Array, error: Array | None, same: float, name: str, label: str = "") -> None:
    axis.axhline(same, color="k", lw=0.5)
    axis.errorbar(x, y, error, fmt="o", ms=3, lw=0.7, color=DATA, label=label or None)
    axis.set(ylabel=name, ylim=span(np.r_[same - 0.01, same + 0.01, y], 0.0, 0.25))
    if not np.isfinite(y).any():
        say(axis, "could not be measured")
