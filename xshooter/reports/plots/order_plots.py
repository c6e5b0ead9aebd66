"""Control plots of an echelle order and of a star's image."""

from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xshooter.algorithms.orders.sky_and_stars import SkyAndStars
from xshooter.fields import Array
from xshooter.model.order import EchelleOrder
from xshooter.model.orders.order_spectrum import sky_on
from xshooter.model.psf import PSFModel
from xshooter.reports.plots.canvas import (
    DATA,
    FAINT,
    MODEL,
    SLIT,
    WAVELENGTH,
    heading,
    legend,
    panels,
    picture,
    span,
)

DENSITY = "e⁻/bin/arcsec"
CLOSE_UP = 120  # bins of sky that are shown pixel by pixel
PROFILE_STEP = 0.1  # arcsec


def _title(order: EchelleOrder) -> str:
    return f"{order.conditions.target} {order.arm} order {order.number}"


def _sky_and_stars(order: EchelleOrder) -> SkyAndStars:
    return order.pixels.sky_and_stars(order.psf.on(order.pixels.grid) if order.psf else ())


def rectified(order: EchelleOrder) -> Figure:
    """Over slit and wavelength: the flux, the sky that was taken from it, and the share of repaired pixels."""
    layers = [(order.flux, "Flux (e⁻)", {}), (order.badness, "Badness", {"vmin": 0, "vmax": 0.5, "cmap": "Reds"})]
    if order.sky_models:
        layers.insert(1, (order.sky, "Sky (e⁻)", {}))
    figure, axes = panels(_title(order), *[1.5] * len(layers))
    for axis, (values, label, style) in zip(axes, layers, strict=True):
        picture(axis, values, label, order.wavelength.value, order.slit_cells, **style)
        axis.set(ylabel="Slit (arcsec)")
    axes[-1].set(xlabel=WAVELENGTH)
    return figure


def sky(order: EchelleOrder, limits: tuple[float, float] | None = None) -> Figure:
    """The sky model, and within `limits` or around its brightest line the pixels, break points and residuals."""
    figure, (whole, close, left) = panels(f"{_title(order)}: the sky", 1.6, 2.4, 1.2, sharex=False)
    pixels, grid, star = order.pixels, order.pixels.grid, _sky_and_stars(order).starlight
    model = sky_on(pixels, order.sky_models)
    ends = _sky_overview(whole, order, model, limits)
    shown = pixels.good & (grid.position > ends[0]) & (grid.position < ends[1])
    shown &= star**2 < 9 * pixels.variance(model)  # the star's noise would hide the sky
    wavelength, data = grid.wavelength_at(grid.position[shown]), (pixels.density - star)[shown]
    close.plot(wavelength, data, ".", ms=1, color=FAINT, label="pixels, less the star" if order.psf else "pixels")
    close.plot(np.sort(wavelength), model[shown][wavelength.argsort()], color=MODEL, lw=0.8, label="model")
    points = order.sky_models[0].break_points(grid)
    close.plot(points, 0 * points + 0.03, "|", color=DATA, transform=close.get_xaxis_transform(), label="break points")
    close.set(ylabel=DENSITY, xlim=grid.wavelength_at(ends))
    legend(close, markerscale=2)
    pulls = (data - model[shown]) / np.sqrt(pixels.variance(model + star)[shown])
    left.plot(wavelength, pulls, ".", ms=1, color=FAINT, label="pixels")
    left.axhline(0, color="k", lw=0.5)
    low, high = span(pulls)  # an extended source stays in them
    left.set(xlabel=WAVELENGTH, ylabel="Left / error", xlim=close.get_xlim(), ylim=(min(low, -5), max(high, 5)))
    return figure


def _sky_overview(axis: Axes, order: EchelleOrder, model: Array, limits: tuple[float, float] | None) -> Array:
    """Draws the sky in the middle of the slit; gives the bins between which the close-up lies."""
    grid = order.pixels.grid
    good, bins, level = (each[:, grid.width // 2] for each in (order.pixels.good, grid.position, model))
    rows = good & (bins >= 0) & (bins < grid.bins)
    axis.plot(grid.wavelength_at(bins[rows]), level[rows], color=MODEL, lw=0.6)
    peak = np.clip(bins[np.where(rows, level, -np.inf).argmax()], CLOSE_UP / 2, grid.bins - CLOSE_UP / 2)
    ends = peak + np.array([-0.5, 0.5]) * CLOSE_UP
    if limits:
        ends = np.interp(limits, grid.wavelength, np.arange(grid.bins))
    axis.axvspan(*grid.wavelength_at(ends), color="0.92", zorder=0)
    axis.set(xlabel=WAVELENGTH, ylabel=DENSITY, xlim=grid.wavelength[[0, -1]])
    return ends


def has_psf_fit(order: EchelleOrder) -> bool:
    """An assumed PSF was not fitted, and after A - B the pixels are no longer those that it was fitted to."""
    return order.psf is not None and order.psf.measured and not order.pair_subtracted


def psf_fit(order: EchelleOrder) -> Figure:
    """The star's profile along the slit and its model, in three parts of the order."""
    psf, pixels, grid, sources = cast(PSFModel, order.psf), order.pixels, order.pixels.grid, _sky_and_stars(order)
    figure, axes = panels(f"{_title(order)}: the PSF", 2.6, 1.2, columns=3)
    background = sky_on(pixels, order.sky_models) if order.sky_models else sources.sky_image
    offset = grid.slit - psf.centre(grid.wavelength_at(grid.position))
    for part, (top, bottom) in enumerate(zip(axes[:3], axes[3:], strict=True)):
        ends = grid.bins * (0.05 + 0.3 * np.array([part, part + 1]))
        used = pixels.good & (grid.position >= ends[0]) & (grid.position < ends[1])
        variance = pixels.variance(background + sources.starlight)
        at, data, model, variance, count = _profile(
            offset, used, pixels.density - background, sources.starlight, variance
        )
        top.plot(at, data, ".", ms=3, color=DATA, label="pixels")
        top.plot(at, model, color=MODEL, lw=1, label="model")
        top.set_title("{:.0f}-{:.0f} Å".format(*grid.wavelength_at(ends)), fontsize="medium")
        scale = 100 / (abs(model).max(initial=0) or 1)
        bottom.errorbar(
            at, scale * (data - model), scale * np.sqrt(variance / count), fmt=".", ms=2, lw=0.5, color=DATA
        )
        bottom.axhline(0, color="k", lw=0.5)
        bottom.set(xlabel="From the star (arcsec)")
    axes[0].set(ylabel=DENSITY)
    axes[3].set(ylabel="Residual (% of peak)")
    legend(axes[0], loc="best")
    return figure


def _profile(offset: Array, used: Array, *images: Array) -> list[Array]:
    """The means of the offset and of each image in steps along the slit, and the number of pixels in each."""
    step = np.unique(np.floor(offset[used] / PROFILE_STEP), return_inverse=True)[1]
    count = np.bincount(step)
    enough = count >= 0.1 * count.max(initial=0)
    return [*((np.bincount(step, each[used]) / count)[enough] for each in (offset, *images)), count[enough]]


def psf_shape(psf: PSFModel) -> Figure:
    """Position and width against wavelength, and the profile."""
    figure, (centre, width, profile) = panels(heading(psf), 1.4, 1.4, 2.0, sharex=False)
    _along(centre, psf, psf.centres, "Position (arcsec)")
    _along(width, psf, psf.widths, "FWHM (arcsec)")
    slit = np.arange(-5.5, 5.5, 0.02)
    for wavelength in np.quantile(psf.nodes, (0.1, 0.5, 0.9)):
        profile.plot(slit, psf.profile(slit, wavelength), lw=1, label=f"{wavelength:.0f} Å")
    profile.set(xlabel=SLIT, ylabel="Share of light / arcsec")
    legend(profile)
    return figure


def slit_loss(psf: PSFModel) -> Figure:
    """The share of the light that misses the slit, and the width of the image that it follows from."""
    figure, (loss, width) = panels(f"Slit loss through the {psf.slit_width:g} arcsec slit", 2.2, 1.6)
    _along(loss, psf, 100 * psf.slit_loss(psf.nodes), "Light lost (%)")
    _along(width, psf, psf.widths, "FWHM (arcsec)")
    loss.set(xlabel="", ylim=(0, 1.2 * loss.get_ylim()[1]))
    return figure


def _along(axis: Axes, psf: PSFModel, values: Array, label: str) -> None:
    axis.plot(psf.nodes, values, color=DATA, ls="-" if psf.measured else "--")
    low, high = span(values, 0.0)
    axis.set(xlabel=WAVELENGTH, ylabel=label, ylim=(low - 0.01, high + 0.01))
