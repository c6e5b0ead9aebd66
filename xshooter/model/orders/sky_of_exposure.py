"""The sky of an exposure's orders. How it changes along the slit is measured on all of them together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xshooter.algorithms.constants import TINY
from xshooter.algorithms.orders.binning import sample
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.orders.line_changes import (
    CELLS,
    NO_LINE_SUMS,
    STRENGTH,
    fit_changes,
    fit_lean,
    line_sums,
    line_templates,
)
from xshooter.algorithms.orders.sharpness import Spread
from xshooter.algorithms.orders.sky_and_stars import SkyAndStars
from xshooter.algorithms.orders.sky_gradient import fit_gradient
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.model.orders.pixels import OrderPixels
from xshooter.model.orders.sky_of_order import SkyFit, fit_sky
from xshooter.model.quality import Quality

if TYPE_CHECKING:
    from xshooter.model.order import EchelleOrder

SHARPEST_IMAGE = 0.5  # arcsec of FWHM, where no star shows the seeing
SLIGHT_LEAN = 0.004  # bins per arcsec; a smaller one moves no star, and the sky's model takes it up
BINS_MISFIT = 0.03  # of a line's height in a pixel: bins are too coarse to do better
HALVES_APART = 0.8  # in `row_lever`: the blaze draws the light of each half towards the middle
TWIST_ROUNDS = 2  # the first falls short, since leaning lines are blunted in the bins
HALF_SLIT = 5  # arcsec: a curvature counts by the lean that it amounts to at the slit's ends
INNER_SLIT = 4.8  # arcsec from the middle: beyond, the slit's moving ends would pass for roughness
RED_ORDER = 0.75  # of the way through an arm's orders: the star's profile is taken there, where the sky's lines are
LINE_SHARPNESS = 0.8  # of the narrower of image and slit: a line's least FWHM, since each cuts the other


class _SkyPixels(NamedTuple):
    """An order, and what of it may count as sky."""

    order: "EchelleOrder"
    pixels: OrderPixels
    sources: SkyAndStars

    @classmethod
    def of(cls, order: "EchelleOrder", avoid: tuple[float, float] | None) -> "_SkyPixels":
        if avoid is None:
            return cls(order, order.pixels, order.scene)
        spared = (order.pixels.grid.slit >= avoid[0]) & (order.pixels.grid.slit <= avoid[1])
        pixels = replace(order.pixels, quality=order.pixels.quality | spared * np.uint8(Quality.NO_DATA))
        return cls(order, pixels, pixels.sky_and_stars(order.scene.profiles))

    def line_sums(self, *parts: Array | bool) -> list[Array]:
        """Before any spline is fitted. Of the rows in each of these masks."""
        if not (templates := line_templates(self.sources.sky)).any():
            return [NO_LINE_SUMS] * len(parts)
        pixels, grid, star = self.pixels, self.pixels.grid, self.sources.continuum
        sky = sample(self.sources.sky.values, grid.position)
        residual, weight = pixels.density - sky - star, pixels.good / pixels.variance(sky + star)
        weights = (weight if rows is True else weight * np.reshape(rows, (-1, 1)) for rows in parts)
        return [line_sums(grid, templates, residual, each, star, BINS_MISFIT) for each in weights]

    def fit(self, gradient: tuple[float, float]) -> SkyFit:
        return fit_sky(
            self.pixels, self.sources, _spread(self.order), gradient, bool(ARMS[self.order.arm].detector.slant)
        )


def subtract_skies(
    orders: Sequence["EchelleOrder"], avoid: tuple[float, float] | None, gradient: tuple[float, float] | None = None
) -> list["EchelleOrder"]:
    """With a `gradient`, that is all that the sky changes along the slit."""
    skies = [_SkyPixels.of(order.without_sky(), avoid) for order in orders]
    if gradient is not None:
        return [_with_sky(each, each.fit(gradient), avoid, None) for each in skies]
    skies = _straightened(skies, avoid)
    sums = [each.pixels.gradient_sums(each.sources) for each in skies]
    of_arm = fit_gradient(np.sum(sums, axis=0))
    fits = [
        each.fit(fit_gradient(own, of_arm) if len(skies) > 1 else of_arm) for each, own in zip(skies, sums, strict=True)
    ]
    star = _star(skies[int(RED_ORDER * len(skies))].order)
    changes = fit_changes(np.sum([fit.line_sums for fit in fits], axis=0), star)
    return [_with_sky(each, fit, avoid, changes) for each, fit in zip(skies, fits, strict=True)]


def _straightened(skies: list[_SkyPixels], avoid: tuple[float, float] | None) -> list[_SkyPixels]:
    """The lean is the wavelength map's error, so it is mended for the star too."""
    twist = 0.0
    for _ in range(TWIST_ROUNDS if ARMS[skies[0].order.arm].bright_airglow else 0):
        twist += _twist(skies)
        skies = [_SkyPixels.of(each.order.leaned(0.0, 0.0, twist), avoid) for each in skies]
    sums = [each.line_sums(True)[0] for each in skies]
    of_arm = fit_lean(np.sum(sums, axis=0))
    return [_leaned(each, *fit_lean(own, of_arm), avoid) for each, own in zip(skies, sums, strict=True)]


def row_lever(grid: PixelGrid, arm: str) -> Array:
    """Of each row: from -1 at the first of an unbinned detector to 1 at its last."""
    return 2 * grid.rows / (ARMS[arm].shape[0] - 1) - 1


def _twist(skies: list[_SkyPixels]) -> float:
    """How the lean changes along the orders: from its values in the detector's two halves."""
    levers = ((each, row_lever(each.pixels.grid, each.order.arm)) for each in skies)
    halves = np.sum([each.line_sums(lever < 0, lever > 0) for each, lever in levers], axis=0)
    return (fit_lean(halves[1])[0] - fit_lean(halves[0])[0]) / HALVES_APART


def _leaned(sky: _SkyPixels, slope: float, curvature: float, avoid: tuple[float, float] | None) -> _SkyPixels:
    if abs(slope) + HALF_SLIT * abs(curvature) > SLIGHT_LEAN:
        return _SkyPixels.of(sky.order.leaned(slope, curvature, sky.order.twist), avoid)
    return sky


def _with_sky(sky: _SkyPixels, fit: SkyFit, avoid: tuple[float, float] | None, changes: Array | None) -> "EchelleOrder":
    order, model = sky.order, fit.model if changes is None else fit.model.changed(fit.lines, changes)
    quality = np.where(sky.pixels.quality == order.pixels.quality, fit.pixels.quality, order.pixels.quality)
    history = order.history.then(
        "sky",
        settings={"avoid": avoid and list(avoid)},
        break_points=model.warp[-1],
        sky_gradient=model.gradient[0],
        sky_curvature=model.gradient[1],
        sky_lean=order.lean[0],
        sky_twist=order.twist or None,
        illumination_change=None if changes is None else _roughness(changes[STRENGTH]),
        rejected_pixels=np.count_nonzero(quality > order.pixels.quality),
        **fit.figures,
    )
    pixels, patches = order.pixels.flagged(quality), fit.patches if fit.patches.size else None
    return replace(order, pixels=pixels, sky_models=(model,), own_sky=not avoid, patches=patches, history=history)


def _star(order: "EchelleOrder") -> Array:
    """Its profile with a peak of 1."""
    profile = order.psf.profile(CELLS) if order.psf else np.zeros(CELLS.size)
    return profile / max(profile.max(), TINY)


def _roughness(strength: Array) -> float:
    """Of the lines' strength along the slit, about a parabola: the airglow itself has nothing finer."""
    inside = abs(CELLS) < INNER_SLIT
    return float(np.std(strength[inside] - np.polyval(np.polyfit(CELLS[inside], strength[inside], 2), CELLS[inside])))


def _spread(order: "EchelleOrder") -> Spread:
    """A source that is sharper than the slit has narrower lines than the sky."""
    grid, conditions, psf = order.pixels.grid, order.conditions, order.psf
    image = float(psf.fwhm()) if psf and psf.measured else SHARPEST_IMAGE
    blur = np.sqrt(8 * np.log(2)) * conditions.blur  # as a FWHM
    row = grid.step * float(grid.height.max()) * ARMS[order.arm].slit_resolution  # in arcsec of the slit's width
    line = np.hypot(LINE_SHARPNESS * min(image, conditions.slit_width), blur)
    return Spread(rows=float(line / row), columns=float(np.hypot(image, blur) / grid.pixel_scale))
