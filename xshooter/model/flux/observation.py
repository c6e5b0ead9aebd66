"""The exposures of one observation and arm, made into its spectrum."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from xshooter.algorithms.constants import TINY
from xshooter.errors import ReductionError
from xshooter.model.checks.gather import checked
from xshooter.model.flux.merging import merge_spectra
from xshooter.model.flux.telluric import Sightline, TelluricModel, Water
from xshooter.model.flux.transparency import ExposureOrders, even_out
from xshooter.model.orders.extended_source import order_spectra
from xshooter.model.spectrum import Spectrum

if TYPE_CHECKING:
    from xshooter.model.exposure import Exposure
    from xshooter.model.sensitivity import SensitivityFunction

# How far an exposure's level moves on a clear night: by the error of its slit loss, which is large if the PSF is
# assumed, or by where the slit lies on an extended source.
LEVEL_ERROR = {"point": 0.012, "empty": 0.2, "extended": 0.03}


def combine_exposures(
    exposures: Sequence["Exposure"],
    sensitivity: "SensitivityFunction | None",
    scale_exposures: bool = True,
    finish: Callable[[Spectrum], Spectrum] | None = None,
) -> Spectrum:
    """Calibrated order by order, brought to one transparency, merged and checked (paper, Sect. 5.9).

    `finish` corrects the merged spectrum for its light path; by default only its telluric bands are fitted.
    """
    for exposure in exposures:
        if not exposure.spectra:
            why = "it shows only sky" if exposure.source == "sky" else "call extract() on it first"
            raise ReductionError(f"{exposure.frame.name} has no spectra: {why}")
    orders = evened_orders(exposures, order_spectra(exposures), sensitivity, scale_exposures)
    merged = checked(merge_spectra(orders), orders, exposures, sensitivity)
    merged = finish(merged) if finish else _with_own_bands(merged, exposures)
    return replace(merged, load_exposures=partial(tuple, exposures), load_sensitivity=partial(_given, sensitivity))


def _given(sensitivity: "SensitivityFunction | None") -> "SensitivityFunction | None":
    return sensitivity


def evened_orders(
    exposures: Sequence["Exposure"],
    spectra: Sequence[Sequence[Spectrum]],
    sensitivity: "SensitivityFunction | None",
    scale_exposures: bool = True,
) -> list[Spectrum]:
    """The `spectra` of each exposure's orders, calibrated and at one transparency."""
    parts = [
        ExposureOrders(
            each.frame.name,
            list(map(sensitivity.calibrate, own)) if sensitivity else own,
            LEVEL_ERROR[each.source or "point"],
        )
        for each, own in zip(exposures, spectra, strict=True)
    ]
    return even_out(parts, scale_exposures and all(map(_is_without_sky, exposures)))


def sightline_of(exposures: Sequence["Exposure"]) -> Sightline:
    """Each exposure's airmass counts as its light does in their mean: by its squared signal to noise."""
    weights = [
        np.mean([each.signal_to_noise**2 for each in exposure.spectra.values()]) + TINY for exposure in exposures
    ]
    widths = [float(exposure.psf.fwhm()) for exposure in exposures if exposure.psf and exposure.source != "extended"]
    return Sightline.of([exposure.frame for exposure in exposures], weights, float(np.mean(widths or [np.inf])))


def _with_own_bands(spectrum: Spectrum, exposures: Sequence["Exposure"]) -> Spectrum:
    water = Water.in_headers([exposure.frame for exposure in exposures])
    return TelluricModel.fit([spectrum], sightline_of(exposures), water).apply(spectrum)


def _is_without_sky(exposure: "Exposure") -> bool:
    """A sky that is left in changes for other reasons than the source does."""
    return exposure.source != "extended" or any(order.sky_models for order in exposure.orders.values())
