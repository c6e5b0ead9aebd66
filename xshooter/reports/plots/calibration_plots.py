"""Control plots of the daytime calibrations."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import EchelleFormat, bad_columns, order_range, predicted_format
from xshooter.model.detector.bad_pixels import BadPixelMap
from xshooter.model.wavelength.afc import AFCWindow
from xshooter.model.wavelength.wavelength_map import WavelengthMap
from xshooter.reports.plots.canvas import (
    ALTERNATING,
    DATA,
    FAINT,
    MODEL,
    WARNING,
    WAVELENGTH,
    heading,
    legend,
    panels,
    span,
)


def _detector(axis: Axes, format: EchelleFormat) -> None:
    """The orders on the chip, with the dispersion from left to right."""
    arm = ARMS[format.arm]
    for order in arm.orders:
        wavelength = np.linspace(*order_range(arm.name, order), 60)
        (low, y), (high, _) = (format.position(order, wavelength, end) for end in arm.slit_ends)
        axis.fill_between(y, low, high, color="0.9", lw=0)
        axis.annotate(str(order), (y[30], (low[30] + high[30]) / 2), ha="center", va="center", size=7, color="0.3")
    axis.set(xlim=(0, arm.shape[0]), ylim=(0, arm.shape[1]), xlabel="y (unbinned pixels)", ylabel="x (unbinned pixels)")


def bad_pixels(found: BadPixelMap) -> Figure:
    """Where they lie among the orders."""
    figure, (axis,) = panels(heading(found), 5.0)
    _detector(axis, predicted_format(found.arm))
    x, first, last = bad_columns(found.arm).T
    axis.hlines(x, first, last, color=MODEL, lw=0.8, label="ESO's bad columns")
    axis.plot(found.y * found.mode.biny, found.x * found.mode.binx, ".", ms=2, color=WARNING, label="measured")
    legend(axis)
    return figure


def line_residuals(solution: WavelengthMap) -> Figure:
    """Measured minus fitted positions of the arc lines."""
    figure, axes = panels(heading(solution), 2.2, 2.2)
    for axis, residual, name in zip(axes, solution.line_residual.T[::-1], "yx", strict=True):
        for parity, colour in enumerate(ALTERNATING):
            lines = solution.line_order % 2 == parity
            axis.plot(solution.line_wavelength[lines], residual[lines], ".", ms=1.5, color=colour)
        axis.axhline(0, color="k", lw=0.5)
        limit = max(map(abs, span(residual)))
        axis.set(ylabel=f"Residual in {name} (pixels)", ylim=(-limit, limit))
    axes[-1].set(xlabel=WAVELENGTH)
    return figure


def echelle_format(solution: WavelengthMap) -> Figure:
    """The orders on the chip, and the lines that fix them."""
    figure, (axis,) = panels(heading(solution), 5.0)
    _detector(axis, solution.format)
    x, y = solution.format.position(solution.line_order.astype(int), solution.line_wavelength, solution.line_slit)
    axis.plot(y, x, ".", ms=1, color=DATA, label="arc lines")
    legend(axis)
    return figure


def afc_window(window: AFCWindow) -> Figure:
    """The window's corner, and the flexure lamp's lines."""
    figure, (axis,) = panels(heading(window), 5.0)
    _detector(axis, format := predicted_format(window.arm))
    arm = ARMS[window.arm]
    inside = [
        (m, line) for m in arm.orders for line in arm.afc_lines if np.digitize(line, order_range(arm.name, m)) == 1
    ]
    x, y = format.position(*np.transpose(inside))
    axis.plot(y, x, "o", ms=3, color=DATA, label="the lamp's lines")
    edges_y, edges_x = [window.corner_y] * 2 + [arm.shape[0]], [arm.shape[1]] + [window.corner_x] * 2
    axis.plot(edges_y, edges_x, color=FAINT, ls="--", lw=0.8)
    axis.plot(window.corner_y, window.corner_x, "s", color=MODEL, label="the window's corner")
    legend(axis)
    return figure
