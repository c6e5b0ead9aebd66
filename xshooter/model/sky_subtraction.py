"""The sky of an exposure's orders. How it changes along the slit is measured on all of them together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xshooter.algorithms.binning import sample
from xshooter.algorithms.line_shapes import CELLS, PLACE, STRENGTH, LineShapes, Unevenness, line_sums, line_templates
from xshooter.algorithms.scene import Scene
from xshooter.algorithms.sharpness import Spread
from xshooter.algorithms.sky import along_slit, fit_gradient
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.model.pixels import OrderPixels
from xshooter.model.quality import Quality
from xshooter.model.sky_fitting import fit_sky

if TYPE_CHECKING:
    from xshooter.model.order import EchelleOrder

SHARPEST_IMAGE = 0.5  # arcsec of FWHM, where no star shows the seeing
SLIGHT_LEAN = 0.004  # bins per arcsec; a smaller one moves no star, and the sky's model takes it up
LEVEL = (0.0, 0.0)


class _View(NamedTuple):
    """An order, and what of it may count as sky."""

    order: "EchelleOrder"
    pixels: OrderPixels
    scene: Scene

    @classmethod
    def of(cls, order: "EchelleOrder", avoid: tuple[float, float] | None) -> "_View":
        if avoid is None:
            return cls(order, order.pixels, order.scene)
        spared = (order.pixels.grid.slit >= avoid[0]) & (order.pixels.grid.slit <= avoid[1])
        pixels = replace(order.pixels, quality=order.pixels.quality | spared * np.uint8(Quality.NO_DATA))
        return cls(order, pixels, pixels.scene(order.scene.profiles))

    def line_sums(self, gradient: tuple[float, float] = LEVEL) -> Array:
        pixels, grid, star = self.pixels, self.pixels.grid, self.scene.continuum
        sky = sample(self.scene.sky.values, grid.position) * along_slit(gradient, grid.slit)
        templates = line_templates(self.scene.sky)
        return line_sums(grid, templates, pixels.density - sky - star, pixels.variance(sky + star), star, pixels.good)


def subtract_skies(
    orders: Sequence["EchelleOrder"], avoid: tuple[float, float] | None, gradient: tuple[float, float] | None = None
) -> list["EchelleOrder"]:
    """With a `gradient`, that is all that the sky changes along the slit."""
    views = [_View.of(order.without_sky(), avoid) for order in orders]
    if gradient is not None:
        return [_fitted(view, avoid, gradient, None) for view in views]
    views = _straightened(views, avoid)
    sums = [view.pixels.gradient_sums(view.scene) for view in views]
    of_arm = fit_gradient(np.sum(sums, axis=0))
    gradients = [fit_gradient(own, of_arm) for own in sums] if len(views) > 1 else [of_arm]
    sums = [view.line_sums(own) for view, own in zip(views, gradients, strict=True)]
    changes = LineShapes.solve(np.sum(sums, axis=0)).smoothed()
    return [_fitted(view, avoid, own, changes) for view, own in zip(views, gradients, strict=True)]


def _straightened(views: list[_View], avoid: tuple[float, float] | None) -> list[_View]:
    """The lean is the wavelength map's error, so it is mended for the star too."""
    sums = [view.line_sums() for view in views]
    of_arm = LineShapes.solve(np.sum(sums, axis=0)).parabola(PLACE)
    leans = [LineShapes.solve(own).parabola(PLACE, of_arm) for own in sums]
    return [
        _View.of(view.order.leaned(*lean), avoid) if abs(lean[0]) + 5 * abs(lean[1]) > SLIGHT_LEAN else view
        for view, lean in zip(views, leans, strict=True)
    ]


def _fitted(
    view: _View, avoid: tuple[float, float] | None, gradient: tuple[float, float], changes: Array | None
) -> "EchelleOrder":
    order, uneven = view.order, None if changes is None else Unevenness(line_templates(view.scene.sky), changes)
    fit = fit_sky(view.pixels, view.scene, _spread(order), gradient, uneven)
    quality = np.where(view.pixels.quality == order.pixels.quality, fit.pixels.quality, order.pixels.quality)
    history = order.history.then(
        "sky",
        settings={"avoid": avoid and list(avoid)},
        break_points=fit.model.warp[-1],
        sky_gradient=gradient[0],
        sky_curvature=gradient[1],
        sky_lean=order.lean[0],
        illumination_change=None if changes is None else _roughness(changes[STRENGTH]),
        rejected_pixels=np.count_nonzero(quality > order.pixels.quality),
        **fit.figures,
    )
    pixels, patches = order.pixels.flagged(quality), fit.patches if fit.patches.size else None
    return replace(order, pixels=pixels, sky_models=(fit.model,), own_sky=not avoid, patches=patches, history=history)


def _roughness(strength: Array) -> float:
    """Of the lines' strength along the slit, about a parabola: the airglow itself has nothing finer."""
    inside = abs(CELLS) < 4.8
    return float(np.std(strength[inside] - np.polyval(np.polyfit(CELLS[inside], strength[inside], 2), CELLS[inside])))


def _spread(order: "EchelleOrder") -> Spread:
    """A source that is sharper than the slit has narrower lines than the sky."""
    grid, conditions, psf = order.pixels.grid, order.conditions, order.psf
    image, blur = (
        float(psf.fwhm()) if psf and psf.measured else SHARPEST_IMAGE,
        np.sqrt(8 * np.log(2)) * conditions.blur,
    )
    row = grid.step * float(grid.height.max()) * ARMS[order.arm].slit_resolution  # in arcsec of the slit's width
    line = np.hypot(0.8 * min(image, conditions.slit_width), blur)
    return Spread(rows=float(line / row), columns=float(np.hypot(image, blur) / grid.pixel_scale))
