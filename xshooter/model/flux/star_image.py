"""The 2D spectrum of a point source, made on demand from its exposures and tied to its 1D spectrum.

A row holds the flux that falls into it, so that the sum along the slit is the 1D flux.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from xshooter.algorithms.flux.bandpasses import MERGED
from xshooter.algorithms.flux.epochs import smooth_weights
from xshooter.algorithms.flux.weighted_mean import WEIGHT_WINDOW, divide, running_mean, stack
from xshooter.errors import ReductionError
from xshooter.fields import Array
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.model.flux.merging import merge_spectra, on_grid
from xshooter.model.flux.observation import LEVEL_ERROR
from xshooter.model.flux.scaling import scaled
from xshooter.model.flux.telluric_correction import DEEPEST
from xshooter.model.flux.transparency import ExposureOrders, evening
from xshooter.model.history import History
from xshooter.model.psf import PSFModel
from xshooter.model.quality import Quality
from xshooter.model.spectrum import SlitImage, Spectrum

if TYPE_CHECKING:
    from xshooter.model.exposure import Exposure
    from xshooter.model.order import EchelleOrder
    from xshooter.model.sensitivity import SensitivityFunction

FLAGGED_WEIGHT = 1e-6  # of a repaired cell: it shows only where no exposure has a good one


def star_image(spectrum: Spectrum, sensitivity: "SensitivityFunction | None") -> SlitImage:
    """Every row of an order has the weight of its 1D spectrum: weights that followed the profile would flatten it."""
    exposures = spectrum.load_exposures()  # not its `exposures`, which would hold on to all their pixels
    if not exposures or (spectrum.calibrated and sensitivity is None):
        lacking = "sensitivity function" if exposures else "exposures"
        raise ReductionError(f"{spectrum!r} has no 2D spectrum without its {lacking}: reduce its night again")
    # The star's place across the slit has moved the spectrum's wavelengths, and not those of its orders.
    grid = spectrum.grid * (1 + spectrum.history.figures.get("centring_shift", 0.0) / LIGHT_SPEED)
    used = _calibrated(exposures, sensitivity if spectrum.calibrated else None, spectrum.history)
    psfs = [psf for exposure, _ in used if (psf := exposure.psf)]
    trace = np.mean([psf.centre(grid) - psf.centre() for psf in psfs], axis=0)
    total = _Sum(_cells(used[0][0], psfs), grid)
    for exposure, orders in used:
        corrected = _setting(exposure.history, "slit_loss")
        for own in orders:
            order = exposure.orders[own.order or 0]
            total.add(replace(own, image=_order_image(order, own, exposure, total, trace, corrected)))
    merged = merge_spectra([order for _, orders in used for order in orders])
    image = total.image()
    factor, flags = _tie(spectrum, merged, grid), spectrum.quality & np.uint8(Quality.UNCALIBRATED | Quality.OPAQUE)
    values, variance = (image.values * factor).astype(np.float32), image.variance * factor**2
    return replace(image, values=values, variance=variance, quality=image.quality | flags, trace=trace)


def _setting(history: History, name: str) -> Any:
    """Both that matter here are on by default."""
    return next((step.settings[name] for step in reversed(history) if name in step.settings), True)


def _calibrated(
    exposures: Sequence["Exposure"], function: "SensitivityFunction | None", history: History
) -> list[tuple["Exposure", list[Spectrum]]]:
    """The exposures that the 1D spectrum took, each with its orders' spectra as they were merged."""

    def calibrated(counts: Spectrum) -> Spectrum:
        if function is None:
            return counts
        return replace(
            function.calibrate(replace(counts, order=None) if MERGED in function.orders else counts), order=counts.order
        )

    parts = [
        ExposureOrders(
            each.frame.name, list(map(calibrated, each.spectra.values())), LEVEL_ERROR[each.source or "point"]
        )
        for each in exposures
    ]
    factors, _ = evening(parts, _setting(history, "scale_exposures"))
    kept = ((each, part, factor) for each, part, factor in zip(exposures, parts, factors, strict=True) if factor)
    return [(each, [scaled(order, factor) for order in part.orders]) for each, part, factor in kept]


def _cells(exposure: "Exposure", psfs: Sequence[PSFModel]) -> Array:
    """From the star, over all that any nod has on the slit."""
    own, centres = next(iter(exposure.orders.values())).slit_cells, [float(psf.centre()) for psf in psfs]
    step = float(own[1] - own[0])
    return step * np.arange(round((own[0] - max(centres)) / step), round((own[-1] - min(centres)) / step) + 1)


def _order_image(
    order: "EchelleOrder", own: Spectrum, exposure: "Exposure", total: "_Sum", trace: Array, slit_loss: bool
) -> SlitImage:
    """Rectified from its pixels straight onto the common cells, and in the unit of its spectrum `own`."""
    psf, middle = order.psf, float(np.median(own.grid))
    assert psf, "a star's orders have one"
    cells = total.slit + psf.centre(middle) - np.interp(middle, total.grid, trace)
    scale = np.sqrt(divide(own.variance, exposure.spectra[order.number].variance.astype(float)))
    known = scale > 0
    scale = np.interp(own.grid, own.grid[known], scale[known]) if known.any() else scale
    scale = scale / (1 - psf.slit_loss(own.grid)) if slit_loss else scale
    cut, (low, high) = replace(order, slit_cells=cells).rectified, order.slit_cells[[0, -1]]
    beyond = ((cells < low) | (cells > high))[:, None] * np.uint8(Quality.NO_DATA)
    return SlitImage(
        slit=cells, values=cut.flux * scale, variance=cut.variance * scale**2, quality=cut.quality | beyond
    )


class _Sum:
    """Orders' images are added one at a time, so that only their sum is held."""

    def __init__(self, slit: Array, grid: Array) -> None:
        self.slit, self.grid = slit, grid
        self._values, self._variance, self._weight, self._good = np.zeros((4, slit.size, grid.size))
        self._flags = np.zeros((slit.size, grid.size), np.uint8)
        self._counts, self._calibrated = np.zeros(grid.size), True

    def add(self, order: Spectrum) -> None:
        assert order.image
        line, _ = on_grid(order, order, self.grid)
        run, flags = on_grid(order, order.image, self.grid)
        self._calibrated = order.calibrated
        usual = _bridged(smooth_weights(line)) if order.calibrated else np.ones(line.values.size)
        weight = usual * np.where(run.good, 1.0, FLAGGED_WEIGHT * (run.variance > 0))
        self._values[run.place] += weight * run.values
        self._variance[run.place] += weight**2 * run.variance
        self._weight[run.place] += weight
        self._good[run.place] += weight * run.good
        self._flags[run.place] |= flags * (run.variance > 0)
        self._counts[run.place] += line.variance > 0

    def image(self) -> SlitImage:
        """The weighted mean of fluxes, or the sum of counts, scaled up where an exposure lacks the cell."""
        scale = divide(1.0 if self._calibrated else self._counts, self._weight)
        variance = self._variance * scale**2
        saturated = self._flags & np.uint8(Quality.SATURATED)
        quality = np.where(variance > 0, np.where(self._good > 0, saturated, self._flags), Quality.NO_DATA)
        return SlitImage(
            slit=self.slit, values=self._values * scale, variance=variance, quality=quality.astype(np.uint8)
        )


def _bridged(weights: Array) -> Array:
    """A bin that the 1D spectrum lacks may still have sky to show."""
    bins, known = np.arange(weights.size), weights > 0
    return np.interp(bins, bins[known], weights[known]) if known.any() else weights


def _tie(spectrum: Spectrum, merged: Spectrum, grid: Array) -> Array:
    """What the spectrum was multiplied by after its orders were `merged`: for the dichroic, the centring and the air.

    Both have the same noise, so their ratio is sharp even where there is no light.
    """
    run, _ = on_grid(merged, merged, grid)
    before, variance = (stack([run], [each], grid.size) for each in (run.values, run.variance))
    removed = spectrum.telluric if spectrum.telluric_corrected else None
    air = np.ones(grid.size) if removed is None else np.maximum(removed, DEEPEST)
    both = (variance > 0) & (spectrum.variance > 0)
    after, square = (
        running_mean(divide(before * each, variance), both, WEIGHT_WINDOW) for each in (spectrum.values * air, before)
    )
    return divide(after, square, 1.0) / air
