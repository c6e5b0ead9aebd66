"""Which plots each model has."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from xshooter.errors import SettingsError
from xshooter.model.afc import AFCWindow
from xshooter.model.badpixels import BadPixelMap
from xshooter.model.bias import MasterBias
from xshooter.model.comparison import Comparison
from xshooter.model.exposure import Exposure
from xshooter.model.flat import Illumination, MasterFlat
from xshooter.model.flexure import Flexure
from xshooter.model.order import EchelleOrder
from xshooter.model.psf import PSFModel
from xshooter.model.sensitivity import SensitivityFunction, SensitivityRatio
from xshooter.model.spectrum import Spectrum
from xshooter.model.wavelength import WavelengthMap
from xshooter.reduction.night import Night
from xshooter.reports.plots import calibrations, comparison, detector, exposures, night, orders, spectra


class View(NamedTuple):
    draw: Callable[[Any], Figure]
    possible: Callable[[Any], object] = lambda model: True


def _through(part: Callable[[Any], Any], view: View) -> View:
    """The view of a part, as one of the whole."""
    return View(lambda model: view.draw(part(model)), lambda model: (own := part(model)) and view.possible(own))


RECTIFIED, SLIT_LOSS, FLEXURE = View(orders.rectified), View(orders.slit_loss), View(exposures.flexure)
SKY = View(orders.sky, lambda order: order.sky_models)
PSF_FIT = View(orders.psf_fit, orders.has_psf_fit)
ILLUMINATION = View(detector.illumination)

# The first that is possible is the default.
VIEWS: dict[type, dict[str, View]] = {
    Night: {"frames": View(night.timeline)},
    MasterBias: {"bias": View(detector.bias)},
    MasterFlat: {
        "flat": View(detector.flat),
        "illumination": _through(attrgetter("illumination"), ILLUMINATION),
    },
    Illumination: {"illumination": ILLUMINATION},
    BadPixelMap: {"bad pixels": View(calibrations.bad_pixels)},
    WavelengthMap: {"line residuals": View(calibrations.line_residuals), "format": View(calibrations.echelle_format)},
    AFCWindow: {"window": View(calibrations.afc_window)},
    Exposure: {
        "orders": View(exposures.extracted, lambda exposure: exposure.spectra),
        "2d": _through(exposures.middle_order, RECTIFIED),
        "background": View(exposures.background, lambda exposure: exposure.background is not None),
        "bad pixels": View(exposures.flagged_pixels, lambda exposure: exposure.background is not None),
        "sky": _through(exposures.sky_order, SKY),
        "psf": _through(exposures.middle_order, PSF_FIT),
        "slit loss": _through(attrgetter("psf"), SLIT_LOSS),
        "flexure": _through(attrgetter("flexure"), FLEXURE),
    },
    EchelleOrder: {"2d": RECTIFIED, "sky": SKY, "psf": PSF_FIT, "slit loss": _through(attrgetter("psf"), SLIT_LOSS)},
    PSFModel: {"psf": View(orders.psf_shape), "slit loss": SLIT_LOSS},
    Flexure: {"flexure": FLEXURE},
    SensitivityFunction: {
        "sensitivity": View(spectra.sensitivity),
        "dichroic": View(spectra.dichroic),
        "efficiency": View(spectra.efficiency, lambda function: function.is_efficiency),
    },
    Comparison: {"comparison": View(comparison.comparison)},
    SensitivityRatio: {"ratio": View(spectra.sensitivity_ratio)},
    Spectrum: {"flux": View(spectra.flux), "2d": View(spectra.slit_image, lambda spectrum: spectrum.image)},
}


def _possible(model: object) -> dict[str, View]:
    known = next((VIEWS[kind] for kind in type(model).__mro__ if kind in VIEWS), {})
    return {name: view for name, view in known.items() if view.possible(model)}


def views(model: object) -> tuple[str, ...]:
    """The kinds of plot that this object can show, the default first."""
    return tuple(_possible(model))


def plot(model: object, kind: str | None = None) -> Figure:
    """One of an object's control plots. The figure belongs to the caller: show it, save it or drop it."""
    if not (possible := _possible(model)):
        raise SettingsError(f"there is no plot of this {type(model).__name__}")
    name = next(iter(possible)) if kind is None else " ".join(str(kind).lower().replace("_", " ").split())
    if name not in possible:
        raise SettingsError(f"{model!r} has no plot {kind!r}; it has {', '.join(map(repr, possible))}")
    return possible[name].draw(model)
