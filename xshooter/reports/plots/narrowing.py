"""A part of a model or of its plot: one order, or a range of wavelengths."""

from dataclasses import fields, replace
from numbers import Integral
from typing import Any

import numpy as np
from astropy import units
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Annotation

from xshooter.archive.index.filters import number
from xshooter.errors import SettingsError
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import order_range
from xshooter.model.exposure import Exposure
from xshooter.model.order import EchelleOrder
from xshooter.model.sensitivity import SensitivityFunction
from xshooter.model.spectrum import Spectrum
from xshooter.model.wavelength.wavelength_map import WavelengthMap
from xshooter.reports.plots.canvas import WAVELENGTH, span

Limits = tuple[float, float]  # Angstrom
_FEW = 10  # points; a scale drawn in to fewer would cut off the line between them


def limits_of(wavelength: Any) -> Limits:
    """From two numbers in Angstrom, Quantities or texts like '650 nm', in either order."""
    ends = list(wavelength) if np.iterable(wavelength) and not isinstance(wavelength, str) else []
    values = sorted({number(end, units.AA, "wavelength") for end in ends[:3]})
    if len(ends) != 2 or len(values) != 2:
        raise SettingsError(f"wavelength = {wavelength!r}: give the two ends of a range, like (6500, 6620) in Angstrom")
    return values[0], values[1]


def require_overlap(limits: Limits, covered: Any) -> None:
    low, high = min(covered), max(covered)
    if limits[1] <= low or limits[0] >= high:
        asked = f"{limits[0]:g} to {limits[1]:g} Angstrom"
        raise SettingsError(f"{asked} is outside this plot, which covers {low:.0f} to {high:.0f} Angstrom")


def one_order(model: Any, order: Any) -> Any:
    """The model with that order alone."""
    if not (known := _orders(model)):
        hint = ": its orders are merged, so plot one of its `exposures`" if isinstance(model, Spectrum) else ""
        raise SettingsError(f"{model!r} has no orders to choose from{hint}")
    if not isinstance(order, Integral) or order not in known:
        raise SettingsError(f"{model!r} has no order {order!r}; it has {', '.join(map(str, known))}")
    if isinstance(model, Exposure):
        spectra = {int(order): model.spectra[int(order)]} if order in model.spectra else {}
        return replace(model, orders={int(order): model.orders[int(order)]}, spectra=spectra)
    if isinstance(model, SensitivityFunction):
        return replace(model, orders={int(order): model.orders[int(order)]})
    if isinstance(model, WavelengthMap):
        lines = (field.name for field in fields(model) if field.name.startswith("line_"))
        return replace(model, **{name: getattr(model, name)[model.line_order == order] for name in lines})
    return model


def _orders(model: Any) -> list[int]:
    if isinstance(model, Exposure | SensitivityFunction):
        return [order for order in sorted(model.orders) if order > 0]  # a response to merged orders has no number
    if isinstance(model, WavelengthMap):
        return np.unique(model.line_order).astype(int).tolist()
    own = model.number if isinstance(model, EchelleOrder) else model.order if isinstance(model, Spectrum) else None
    return [own] if own else []


def order_at(exposure: Exposure, limits: Limits) -> int:
    """The order that holds a range best."""
    arm = exposure.frame.arm
    require_overlap(
        limits, order_range(arm, *exposure.orders) if len(exposure.orders) == 1 else ARMS[arm].wavelength_range
    )
    return min(exposure.orders, key=lambda order: abs(np.mean(order_range(arm, order)) - np.mean(limits)))


def cropped(spectrum: Spectrum, limits: Limits) -> Spectrum:
    """With a bin to spare at either end."""
    require_overlap(limits, spectrum.grid[[0, -1]])
    first, last = np.searchsorted(spectrum.grid, limits)
    bins = slice(max(first - 1, 0), last + 1)

    def cut(model: Any) -> Any:
        arrays = {f.name: getattr(model, f.name) for f in fields(model) if f.name != "slit"}
        return replace(model, **{name: a[..., bins] for name, a in arrays.items() if isinstance(a, np.ndarray)})

    return replace(cut(spectrum), image=spectrum.image and cut(spectrum.image))


def wavelength_axes(figure: Figure) -> list[Axes]:
    labelled = [axis for axis in figure.axes if axis.get_xlabel() == WAVELENGTH]
    return [
        axis for axis in figure.axes if any(axis is o or axis.get_shared_x_axes().joined(axis, o) for o in labelled)
    ]


def zoom(figure: Figure, limits: Limits) -> Figure:
    """Show this range, with the scales drawn in to what lies in it."""
    if not (axes := wavelength_axes(figure)):
        raise SettingsError("this plot has no wavelength axis")
    require_overlap(limits, axes[0].get_xlim())
    for axis in axes:
        bottom, top = axis.get_ylim()
        if (values := _values_within(axis, limits)).size > _FEW and not axis.images:
            low, high = span(values, 0.0)
            axis.set_ylim((max(low, bottom), min(high, top)) if low < top and high > bottom else (low, high))
        axis.set_xlim(limits)
        for label in (text for text in axis.texts if isinstance(text, Annotation)):
            label.set_visible(limits[0] <= label.xy[0] <= limits[1])
    return figure


def _values_within(axis: Axes, limits: Limits) -> Array:
    lines = (np.asarray(line.get_xydata()) for line in axis.lines if line.get_transform() == axis.transData)
    x, y = np.vstack([np.empty((0, 2)), *lines]).T
    return y[(x >= limits[0]) & (x <= limits[1]) & np.isfinite(y)]
