"""Pictures of a star's 2D spectrum and of an exposure's whole frame."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import AsinhNorm, FuncNorm, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from xshooter.algorithms.flux.weighted_mean import divide, running_mean
from xshooter.errors import XshooterError
from xshooter.fields import Array
from xshooter.model.exposure import Exposure
from xshooter.model.orders.order_spectrum import sky_on
from xshooter.model.quality import Quality
from xshooter.model.spectrum import SlitImage, Spectrum
from xshooter.reports.plots import exposure_plots, spectrum_plots
from xshooter.reports.plots.canvas import WAVELENGTH, panels, picture, say

COLUMNS = 900  # of a picture: about one for each pixel of the screen
MOST_STRIPS = 4
STRETCH = (-4.0, 6.0)  # of the grey scale, in the scatter of the sky as it is shown
BELOW_ONE_SIGMA = 15.87  # per cent of normal noise; a source adds nothing on this side
ON_STAR = 2.0  # mean flux over error from which a row shows the star, and no longer the sky's residuals
STEADY_WINDOW = 151  # bins: far wider than a sky line, and than the ripple that resampling leaves in the errors
GREY_SHARE = 0.55  # of the colour scale; the rest is the star's
LEAST_PEAK = 3.0  # times the grey scale's end: without a star, the noise must not take its brightest colours
SKY_AND_STAR = LinearSegmentedColormap.from_list(
    "sky and star", [(0, "white"), (GREY_SHARE, "black"), (0.7, "#7a1c3c"), (0.85, "#e0641c"), (1, "#ffe98a")]
)
NO_DATA, TRACE = "#cfe0f3", "#1e90ff"
LABEL_BOX = {"boxstyle": "round,pad=0.12", "color": "white", "alpha": 0.8, "lw": 0}
FROM_STAR, ALONG_SLIT = "From the star (″)", "Along the slit (″)"


def has_image(spectrum: Spectrum) -> bool:
    """Whether it has a 2D spectrum, or exposures of its own to make one from."""
    return spectrum.image is not None or (spectrum.load_sensitivity is not None and not spectrum.extended)


def two_dimensional(spectrum: Spectrum) -> Figure:
    return spectrum_plots.slit_image(spectrum) if spectrum.extended else star(spectrum)


def overview(spectrum: Spectrum) -> Figure:
    """The flux and its S/N, over the 2D spectrum."""
    figure, (top, middle, bottom) = panels(spectrum_plots.title(spectrum), 3.2, 1.0, 1.3)
    spectrum_plots.draw_flux(spectrum, top, middle)
    middle.set(xlabel="")
    try:
        _strip(bottom, spectrum.with_image(), slice(None))
        figure.axes[-1].remove()  # the colour bar, which would take its width from all three panels
    except XshooterError:  # plot("2d") says why
        say(bottom, "no 2D spectrum: its exposures cannot be read")
    bottom.set(xlabel=WAVELENGTH, xlim=spectrum.grid[[0, -1]])
    return figure


def star(spectrum: Spectrum) -> Figure:
    """The 2D spectrum in strips from blue to red, over its errors, so that the sky's residuals stand out."""
    spectrum, size = spectrum.with_image(), spectrum.grid.size
    count = min(-(-size // COLUMNS), MOST_STRIPS)
    title = f"{spectrum_plots.title(spectrum)}: without the sky, centred on the star"
    figure, axes = panels(title, *[1.5 if count > 1 else 3.0] * count, sharex=False)
    for axis, bins in zip(axes, np.array_split(np.arange(size), count), strict=True):
        _strip(axis, spectrum, slice(bins[0], bins[-1] + 1))
    axes[-1].set(xlabel=WAVELENGTH)
    return figure


def _strip(axis: Axes, spectrum: Spectrum, bins: slice) -> None:
    image, grid = cast(SlitImage, spectrum.image), spectrum.grid[bins]
    step = -(-grid.size // COLUMNS)
    starts, good = np.arange(0, grid.size, step), image.quality[:, bins] & ~np.uint8(Quality.UNCALIBRATED) == 0
    ratio = _over_error(image.values[:, bins], image.variance[:, bins], good)
    count = np.add.reduceat(good, starts, axis=1, dtype=float)
    shown = divide(np.add.reduceat(ratio, starts, axis=1), count, np.nan)
    middles = np.add.reduceat(grid, starts) / np.diff(starts, append=grid.size)
    # A bright star lights the whole slit, and leaves no scatter below zero to go by.
    low = np.nanpercentile(shown, BELOW_ONE_SIGMA) if count.any() else 0.0
    scale = _star_scale(np.multiply(STRETCH, max(-low, step**-0.5)), float(np.nanmax(shown, initial=0.0)))
    label = "Flux / error" + f",\nmean of {step}" * (step > 1)
    picture(axis, shown, label, middles, image.slit, cmap=SKY_AND_STAR, norm=scale, vmin=None, vmax=None)
    _mark(axis, [0, *(3 * 10**power for power in range(4))])
    if image.trace is not None:
        axis.plot(grid[::step], image.trace[bins][::step], color=TRACE, lw=1.0, ls=(0, (4, 6)))
    axis.set(ylabel=ALONG_SLIT if spectrum.extended else FROM_STAR, facecolor=NO_DATA)


def _over_error(values: Array, variance: Array, good: Array) -> Array:
    """On the star the error is smoothed, or each sky line's noise would look like an absorption line."""
    weight = divide(1.0, variance.astype(float)) * good
    own, smooth = (values * np.sqrt(each.clip(0)) for each in (weight, running_mean(weight, good, STEADY_WINDOW)))
    return np.where(running_mean(own, good, STEADY_WINDOW) > ON_STAR, smooth, own) * good


def _star_scale(sky: Array, peak: float) -> Normalize:
    """Even and grey over the range `sky`, then logarithmic up to the peak, so that a star shows its lines."""
    star = np.geomspace(sky[1], max(peak, LEAST_PEAK * sky[1]), 20)
    values, places = np.r_[sky[0], star], np.r_[0.0, np.linspace(GREY_SHARE, 1.0, star.size)]
    both_ways = (lambda value: np.interp(value, values, places), lambda place: np.interp(place, places, values))
    return FuncNorm(both_ways, vmin=values[0], vmax=values[-1])


def _mark(axis: Axes, marks: Sequence[float]) -> None:
    """On a picture's colour bar. On an uneven scale Matplotlib's own marks would crowd."""
    bar = cast(Colorbar, axis.images[0].colorbar)
    low, high = bar.ax.get_ylim()
    bar.set_ticks([mark for mark in marks if low <= mark <= high])
    bar.ax.yaxis.set_major_formatter("{x:,.0f}")
    bar.minorticks_off()


def frame(exposure: Exposure) -> Figure:
    """All orders where they lie on the detector, with the sky and without. The archive keeps no pixel between them."""
    planes = _detector(exposure)
    figure, axes = panels(exposure_plots.title(exposure), *[3.6] * len(planes))
    step = -(-planes[0].shape[1] // (2 * COLUMNS))
    labels, scales = ("Flat-fielded (e⁻)", "Without the sky (e⁻)"), (_scale_of_sky, _scale_of_residuals)
    for axis, plane, label, scale in zip(axes, planes, labels, scales, strict=False):
        shown = _block_means(plane, step)
        y, x = ((np.arange(size) + 0.5) * step - 0.5 for size in shown.shape[::-1])
        picture(axis, shown, label, y, x, cmap="gray_r", norm=scale(shown), vmin=None, vmax=None)
        axis.set(ylabel="x (pixels)", facecolor=NO_DATA)
    even = cast(AsinhNorm, axes[0].images[0].norm).linear_width
    marks = (step * 10**power for power in range(7) for step in (1, 3))
    _mark(axes[0], [0, *(mark for mark in marks if mark > even / 2)])
    for number, order in exposure.orders.items():
        grid = order.pixels.grid
        place = grid.rows[grid.rows.size // 2], grid.start[grid.rows.size // 2] + grid.width / 2
        axes[0].annotate(str(number), place, ha="center", va="center", size=7, bbox=LABEL_BOX)
    axes[-1].set(xlabel="y (pixels)")
    return figure


def _scale_of_sky(shown: Array) -> Normalize:
    """Logarithmic above the dark sky, since airglow and the K band's warmth are a thousand times brighter."""
    low, middle, high = np.nanpercentile(shown, (0.5, 50, 99.5))
    return AsinhNorm(max(middle - low, 1.0), vmin=low, vmax=high)


def _scale_of_residuals(shown: Array) -> Normalize:
    low, middle = np.nanpercentile(shown, (BELOW_ONE_SIGMA, 50))
    return Normalize(*(middle + np.multiply(STRETCH, middle - low)))


def _detector(exposure: Exposure) -> list[Array]:
    """Over (x, y), NaN off the orders: the electrons, and if there is a sky model what it leaves."""
    orders = list(exposure.orders.values())
    grids = [order.pixels.grid for order in orders]
    shape = max(grid.start.max() + grid.width for grid in grids), max(grid.rows.max() for grid in grids) + 1
    planes = [np.full(shape, np.nan, np.float32) for _ in range(1 + any(order.sky_models for order in orders))]
    for order, grid in zip(orders, grids, strict=True):
        row, column = np.nonzero(order.pixels.quality & Quality.NO_DATA.value == 0)
        counts = order.pixels.counts
        for plane, values in zip(
            planes, (counts, counts - sky_on(order.pixels, order.sky_models) * grid.area), strict=False
        ):
            plane[grid.start[row] + column, grid.rows[row]] = values[row, column]
    return planes


def _block_means(plane: Array, step: int) -> Array:
    rows, columns = (size // step for size in plane.shape)
    blocks = plane[: rows * step, : columns * step].reshape(rows, step, columns, step)
    return divide(np.nansum(blocks, axis=(1, 3)), np.isfinite(blocks).sum(axis=(1, 3)), np.nan)
