"""Control plots of an exposure."""

from typing import cast

import numpy as np
from matplotlib.figure import Figure

from xshooter.algorithms.flux.weighted_mean import running_mean
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import order_range
from xshooter.instrument.reference import OPAQUE_BANDS, in_bands
from xshooter.model.exposure import Exposure
from xshooter.model.order import EchelleOrder
from xshooter.model.quality import Quality
from xshooter.model.wavelength.flexure import Flexure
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
    picture,
    say,
    span,
)

FLAGS = {Quality.BAD_PIXEL: "k", Quality.COSMIC_RAY: DATA, Quality.SATURATED: WARNING}


def title(exposure: Exposure) -> str:
    frame = exposure.frame
    return f"{frame.target} {frame.arm}, {frame.exptime:.0f} s ({frame.name})"


def middle_order(exposure: Exposure) -> EchelleOrder:
    """The one nearest the middle of the arm that the air does not darken."""
    numbers, arm = sorted(exposure.orders), exposure.frame.arm
    middle = numbers[len(numbers) // 2]
    dark = {number: bool(in_bands(np.mean([order_range(arm, number)], axis=1), OPAQUE_BANDS)[0]) for number in numbers}
    return exposure.orders[min(numbers, key=lambda number: (dark[number], abs(number - middle), -number))]


def sky_order(exposure: Exposure) -> EchelleOrder:
    """The third from the red end, or else the reddest: whichever has the brighter lines."""
    numbers = sorted(exposure.orders)[:3:2]
    return max((exposure.orders[number] for number in numbers), key=_sky_brightness)


def _sky_brightness(order: EchelleOrder) -> float:
    return max((float(np.percentile(model.coefficients, 99)) for model in order.sky_models), default=0.0)


def extracted(exposure: Exposure) -> Figure:
    """The electrons of each order, before flux calibration."""
    figure, (axis,) = panels(title(exposure), 3.6)
    curves = []
    for number, spectrum in exposure.spectra.items():
        good, colour = spectrum.quality == 0, ALTERNATING[number % 2]
        curves.append(np.where(good, running_mean(spectrum.values, good, 15), np.nan)[::3])
        axis.plot(spectrum.grid[::3], curves[-1], color=colour, lw=0.6)
        place = np.median(spectrum.grid), 0.96
        axis.annotate(str(number), place, xycoords=axis.get_xaxis_transform(), ha="center", color=colour, size=8)
    low, high = span(np.r_[0.0, *curves], 0.02)
    axis.set(xlabel=WAVELENGTH, ylabel="Electrons per bin, mean of 15", ylim=(min(low, 0), high))
    return figure


def background(exposure: Exposure) -> Figure:
    """The scattered light in each gap between the orders, and the pick-up noise of each row."""
    levels, pickup = cast(Array, exposure.background), cast(Array, exposure.pickup)
    figure, (light, rows) = panels(title(exposure), 2.8, 1.4)
    y = np.linspace(0, pickup.size, levels.shape[1], endpoint=False)
    picture(light, levels, "Scattered light (e⁻)", y, interpolation="nearest")
    light.set(ylabel="Gap, from the blue")
    rows.plot(pickup, color=DATA, lw=0.4)
    rows.set(xlabel="y (pixels)", ylabel="Pick-up (e⁻)", xlim=(0, pickup.size))
    return figure


def flagged_pixels(exposure: Exposure) -> Figure:
    """Where the orders' bad, hit and saturated pixels lie."""
    figure, (axis,) = panels(title(exposure), 5.0)
    found: dict[Quality, list[Array]] = {flag: [] for flag in FLAGS}
    for order in exposure.orders.values():
        grid = order.pixels.grid
        axis.fill_between(grid.rows[::20], grid.start[::20], grid.start[::20] + grid.width, color="0.92", lw=0)
        for flag, places in found.items():
            row, column = np.nonzero(order.pixels.quality & flag.value)
            places.append(np.array([grid.rows[row], grid.start[row] + column]))
    for flag, places in found.items():
        y, x = np.hstack(places)
        label = f"{str(flag.name).lower().replace('_', ' ')}: {y.size}"
        axis.plot(y, x, "s", ms=1, mew=0, color=FLAGS[flag], label=label)
    axis.set(xlabel="y (pixels)", ylabel="x (pixels)")
    legend(axis, markerscale=5, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def flexure(found: Flexure) -> Figure:
    """The shift of each stretch of sky from the daytime arcs, with the fit and what the AFC frame shows."""
    figure, (axis,) = panels(heading(found), 3.2)
    ends = np.array(ARMS[found.arm].wavelength_range)
    firm = found.line_error <= 3 * found.line_error.min(initial=np.inf)
    faint = ~firm & (found.line_error < 10 * found.line_error.min(initial=np.inf))  # the rest would only fill the panel
    for lines, colour, label in ((faint, FAINT, "faint sky lines"), (firm, DATA, "sky lines")):
        if lines.any():
            points = found.line_wavelength[lines], found.line_shift[lines], found.line_error[lines]
            axis.errorbar(*points, fmt="o", ms=3, lw=0.6, color=colour, label=label)
    if not firm.any():
        say(axis, "no sky lines were measured")
    axis.plot(ends, found.at(ends), color=MODEL, label="adopted", zorder=3)
    if found.afc is not None:
        axis.axhline(found.afc, color="k", ls="--", lw=0.8, label="AFC frame")
    low, high = span(np.r_[found.line_shift[firm], found.at(ends), found.shift if found.afc is None else found.afc], 0)
    axis.set(xlabel=WAVELENGTH, ylabel="Shift to the red (unbinned pixels)", ylim=(low - 0.4, high + 0.4))
    legend(axis, ncols=4)
    return figure
