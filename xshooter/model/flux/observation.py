"""The exposures of one observation and arm, made into its spectrum."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from xshooter.errors import ReductionError
from xshooter.model.checks.gather import checked
from xshooter.model.flux.merging import merge_spectra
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
    exposures: Sequence["Exposure"], sensitivity: "SensitivityFunction | None", scale_exposures: bool = True
) -> Spectrum:
    """Calibrated order by order, brought to one transparency, merged and checked (paper, Sect. 5.9)."""
    for exposure in exposures:
        if not exposure.spectra:
            why = "it shows only sky" if exposure.source == "sky" else "call extract() on it first"
            raise ReductionError(f"{exposure.frame.name} has no spectra: {why}")
    parts = [
        ExposureOrders(
            each.frame.name,
            list(map(sensitivity.calibrate, own)) if sensitivity else own,
            LEVEL_ERROR[each.source or "point"],
        )
        for each, own in zip(exposures, order_spectra(exposures), strict=True)
    ]
    orders = even_out(parts, scale_exposures and all(map(_is_without_sky, exposures)))
    merged = checked(merge_spectra(orders), orders, exposures, sensitivity)
    return replace(merged, load_exposures=partial(tuple, exposures))


def _is_without_sky(exposure: "Exposure") -> bool:
    """A sky that is left in changes for other reasons than the source does."""
    return exposure.source != "extended" or any(order.sky_models for order in exposure.orders.values())
