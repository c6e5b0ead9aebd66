"""Which plots each model has."""

from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from xshooter.archive.flexure_model import FlexureModel
from xshooter.errors import SettingsError, XshooterError
from xshooter.model.detector.bad_pixels import BadPixelMap
from xshooter.model.detector.master_bias import MasterBias
from xshooter.model.detector.master_dark import MasterDark
from xshooter.model.detector.master_flat import Illumination, MasterFlat
from xshooter.model.exposure import Exposure
from xshooter.model.flux.comparison import Comparison
from xshooter.model.order import EchelleOrder
from xshooter.model.psf import PSFModel
from xshooter.model.sensitivity import SensitivityFunction, SensitivityRatio
from xshooter.model.spectrum import Spectrum
from xshooter.model.wavelength.afc import AFCWindow
from xshooter.model.wavelength.flexure import Flexure
from xshooter.model.wavelength.wavelength_map import WavelengthMap
from xshooter.reduction.night import Night
from xshooter.reports.plots import (
    calibration_plots,
    comparison_plots,
    detector_plots,
    exposure_plots,
    image_plots,
    narrowing,
    night_plots,
    order_plots,
    spectrum_plots,
    trend_plots,
)


class View(NamedTuple):
    draw: Callable[[Any], Figure]
    possible: Callable[[Any], object] = lambda model: True
    draw_range: Callable[[Any, narrowing.Limits], Figure] | None = None  # where zooming in on the whole would not do

    def within(self, model: Any, limits: narrowing.Limits) -> Figure:
        return self.draw_range(model, limits) if self.draw_range else narrowing.zoom(self.draw(model), limits)


def _through(part: Callable[[Any], Any], view: View) -> View:
    """The view of a part, as one of the whole."""
    return View(lambda model: view.draw(part(model)), lambda model: (own := part(model)) and view.possible(own))


def _of_order(usual: Callable[[Exposure], EchelleOrder], view: View) -> View:
    """An order's view, as one of its exposure. A range chooses the order."""

    def draw_range(exposure: Exposure, limits: narrowing.Limits) -> Figure:
        return view.within(exposure.orders[narrowing.order_at(exposure, limits)], limits)

    return _through(usual, view)._replace(draw_range=draw_range)


def _of_spectrum(draw: Callable[[Spectrum], Figure], possible: Callable[[Any], object] = lambda model: True) -> View:
    """A range is drawn anew, so that it is smoothed and scaled for its own bins."""

    def draw_range(spectrum: Spectrum, limits: narrowing.Limits) -> Figure:
        figure = draw(narrowing.cropped(spectrum, limits))
        for axis in narrowing.wavelength_axes(figure):
            axis.set_xlim(limits)
        return figure

    return View(draw, possible, draw_range)


def _of_image(draw: Callable[[Spectrum], Figure]) -> View:
    """A star's 2D spectrum is made whole before a range is cut from it, since all orders set its trace."""
    view = _of_spectrum(draw, image_plots.has_image)

    def draw_range(spectrum: Spectrum, limits: narrowing.Limits) -> Figure:
        narrowing.require_overlap(limits, spectrum.grid[[0, -1]])
        with suppress(XshooterError):  # `draw` meets it again, and tells of it
            spectrum = spectrum.with_image()
        return view.within(spectrum, limits)

    return view._replace(draw_range=draw_range)


def _sky_within(order: EchelleOrder, limits: narrowing.Limits) -> Figure:
    narrowing.require_overlap(limits, order.wavelength.value[[0, -1]])
    return order_plots.sky(order, limits)


RECTIFIED, SLIT_LOSS, FLEXURE = View(order_plots.rectified), View(order_plots.slit_loss), View(exposure_plots.flexure)
SKY = View(order_plots.sky, lambda order: order.sky_models, _sky_within)
PSF_FIT = View(order_plots.psf_fit, order_plots.has_psf_fit)
ILLUMINATION = View(detector_plots.illumination)

# The first that is possible is the default.
VIEWS: dict[type, dict[str, View]] = {
    Night: {"frames": View(night_plots.timeline)},
    MasterDark: {"dark": View(detector_plots.dark)},
    MasterBias: {"bias": View(detector_plots.bias)},
    MasterFlat: {
        "flat": View(detector_plots.flat),
        "illumination": _through(attrgetter("illumination"), ILLUMINATION),
    },
    Illumination: {"illumination": ILLUMINATION},
    BadPixelMap: {"bad pixels": View(calibration_plots.bad_pixels)},
    WavelengthMap: {
        "line residuals": View(calibration_plots.line_residuals),
        "format": View(calibration_plots.echelle_format),
    },
    AFCWindow: {"window": View(calibration_plots.afc_window)},
    Exposure: {
        "orders": View(exposure_plots.extracted, lambda exposure: exposure.spectra),
        "2d": _of_order(exposure_plots.middle_order, RECTIFIED),
        "frame": View(image_plots.frame),
        "background": View(exposure_plots.background, lambda exposure: exposure.background is not None),
        "bad pixels": View(exposure_plots.flagged_pixels, lambda exposure: exposure.background is not None),
        "sky": _of_order(exposure_plots.sky_order, SKY),
        "psf": _through(exposure_plots.middle_order, PSF_FIT),
        "slit loss": _through(attrgetter("psf"), SLIT_LOSS),
        "flexure": _through(attrgetter("flexure"), FLEXURE),
    },
    EchelleOrder: {"2d": RECTIFIED, "sky": SKY, "psf": PSF_FIT, "slit loss": _through(attrgetter("psf"), SLIT_LOSS)},
    PSFModel: {"psf": View(order_plots.psf_shape), "slit loss": SLIT_LOSS},
    Flexure: {"flexure": FLEXURE},
    FlexureModel: {"flexure": View(trend_plots.flexure_model)},
    SensitivityFunction: {
        "sensitivity": View(spectrum_plots.sensitivity),
        "dichroic": View(spectrum_plots.dichroic),
        "efficiency": View(spectrum_plots.efficiency, lambda function: function.is_efficiency),
    },
    Comparison: {"comparison": View(comparison_plots.comparison)},
    SensitivityRatio: {"ratio": View(spectrum_plots.sensitivity_ratio)},
    Spectrum: {
        "overview": _of_image(image_plots.overview),
        "flux": _of_spectrum(spectrum_plots.flux),
        "telluric": _of_spectrum(spectrum_plots.telluric, lambda spectrum: spectrum.telluric is not None),
        "2d": _of_image(image_plots.two_dimensional),
    },
}
_OF_ALL_ORDERS = ("background", "slit loss", "flexure")  # views of an exposure


def _possible(model: object) -> dict[str, View]:
    known = next((VIEWS[kind] for kind in type(model).__mro__ if kind in VIEWS), {})
    return {name: view for name, view in known.items() if view.possible(model)}


def views(model: object) -> tuple[str, ...]:
    """The names of the plots that an object can show, the default first.

    Parameters
    ----------
    model
        A spectrum, an exposure, a calibration, or anything else that has `plot()`.
    """
    return tuple(_possible(model))


def plot(model: object, kind: str | None = None, *, wavelength: Any = None, order: int | None = None) -> Figure:
    """One of an object's control plots, as a Matplotlib figure; the same as `model.plot()`.

    Parameters
    ----------
    model
        A spectrum, an exposure, a calibration, or anything else that has `plot()`.
    kind
        One of `views(model)`. By default the first.
    wavelength
        The range to show: two numbers in Angstrom, or two Quantities.
    order
        The physical number of the one order to show, where there are orders.
    """
    if wavelength is None and not isinstance(kind, str | None):  # as in plot((6500, 6620))
        kind, wavelength = None, kind
    model = model if order is None else narrowing.one_order(model, order)
    if not (possible := _possible(model)):
        raise SettingsError(f"there is no plot of this {type(model).__name__}")
    name = next(iter(possible)) if kind is None else " ".join(str(kind).lower().replace("_", " ").split())
    if name not in possible:
        raise SettingsError(f"{model!r} has no plot {kind!r}; it has {', '.join(map(repr, possible))}")
    if order is not None and name in _OF_ALL_ORDERS and isinstance(model, Exposure):
        raise SettingsError(f"the plot {name!r} is of all orders together")
    if order is not None and wavelength is None and isinstance(model, SensitivityFunction):
        wavelength = model.orders[order].wavelength[[0, -1]]
    view = possible[name]
    return view.draw(model) if wavelength is None else view.within(model, narrowing.limits_of(wavelength))
