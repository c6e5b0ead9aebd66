"""The kinds of product. Each kind of calibration is declared here and nowhere else: sorting, matching, the order of
work, the settings, the archive and its trends all read this table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from math import inf
from typing import Any, NamedTuple

from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import FrameKind
from xshooter.model.history import Product

OWN_SOURCE = "xshooter"
COMBINATION = "combination"  # a spectrum of several observations: no measurement of its own, so in no trend
SPECTRUM_KINDS = ("spectrum", COMBINATION)
EFFICIENCY_BANDS = ("efficiency_blue", "efficiency_middle", "efficiency_red")  # medians over thirds of the arm


@dataclass(frozen=True)
class Tolerance:
    """A figure is odd if it has moved by more than `step`, and also fallen or risen by more than these factors."""

    fall: float = 1.0
    rise: float = 1.0
    step: float = 0.0

    def exceeded(self, new: float, old: float) -> bool:
        if abs(new - old) <= self.step:
            return False
        factor = self.rise if new > old else self.fall
        return factor < inf and max(new, old) > factor * min(new, old)


class Measures(NamedTuple):
    """A quality figure. Tolerances are wide enough for ageing mirrors and lamps, and for drifts with temperature."""

    unit: str
    meaning: str
    tolerance: Tolerance | None = None  # against the calibration before it


class FrameSet(NamedTuple):
    """The daytime frames that make one calibration.

    Sets go by time and not by template: each lamp may have its own, and an aborted template is taken again.
    """

    kinds: tuple[FrameKind, ...]
    recipe: str  # the function in reduction/daytime.py that takes these frames and their calibrations
    shared: tuple[str, ...] = ()  # what they have in common, beside the arm
    pause: float = 3.0  # hours without a frame that end a set


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """Of those with all that is required, the most preferred serves a frame; among equals, the nearest in time."""

    name: str  # in messages
    model: str  # its class, below xshooter.model; imported on first use, since a query needs none
    download: str  # the frames that make one, as ESO's archive calls them
    max_age: float  # days. What the detector fixes lasts long; what temperature and the lamps move does not
    frames: FrameSet | None = None  # None for one that is made on the sky
    takes: tuple[str, ...] = ()  # the calibrations that it is made with
    requires: tuple[str, ...] = ()  # criteria of reduction/planning/matching.py
    prefers: tuple[str, ...] = ()  # the same; the first counts most
    zero_level: str = ""  # it is only for the detectors that have this one
    essential: bool = False  # nothing can be reduced without it
    seldom: bool = False  # most downloads lack it, and a reduction hardly suffers
    gain_rank: int = 0  # its turn among those whose lit frames show the gain; 0 if they do not
    figures: Mapping[str, Measures] = field(default_factory=dict)

    def serves(self, arm: str) -> bool:
        return self.zero_level in ("", ARMS[arm].detector.zero_level)

    @property
    def tolerances(self) -> dict[str, Tolerance]:
        return {name: figure.tolerance for name, figure in self.figures.items() if figure.tolerance}


_FORMAT_MOVE = Tolerance(step=35)  # pixels; after a real move, an older map would do worse than the new one

# In the order of work: each takes only those above it.
CALIBRATIONS = {
    "wavelength": Calibration(
        name="wavelength map",
        model="wavelength.wavelength_map.WavelengthMap",
        download="arcs (DPR TYPE LAMP,WAVE), best with DPR TECH ECHELLE,MULTI-PINHOLE",
        max_age=30.0,
        frames=FrameSet(
            (FrameKind.PINHOLE_ARC, FrameKind.SLIT_ARC, FrameKind.FORMAT_CHECK, FrameKind.ORDER_TRACE),
            "make_wavelength_map",
        ),
        prefers=("nine pinholes", "whole slit"),
        essential=True,
        figures={
            "line_residual": Measures("pix", "scatter of the arc lines about the map", Tolerance(inf, 2.5, step=0.1)),
            "lines": Measures("", "number of arc lines matched"),
            "resolving_power": Measures("", "resolving power", Tolerance(1.4, inf)),
            "format_dx": Measures("pix", "shift of the format from the prediction, along the slit", _FORMAT_MOVE),
            "format_dy": Measures("pix", "shift of the format from the prediction, along the dispersion", _FORMAT_MOVE),
        },
    ),
    "bias": Calibration(
        name="bias",
        model="detector.master_bias.MasterBias",
        download="BIAS frames of this read mode",
        max_age=30.0,
        frames=FrameSet((FrameKind.BIAS,), "make_bias", ("mode",), pause=1.0),
        requires=("mode",),
        zero_level="bias",
        figures={
            "read_noise": Measures("electron", "read noise"),
            "read_noise_adu": Measures("adu", "read noise, before the gain", Tolerance(1.3, 1.3)),
            "bias_level": Measures("adu", "bias level", Tolerance(step=100)),
            "pickup": Measures("electron", "pick-up noise"),
        },
    ),
    "dark": Calibration(
        name="dark",
        model="detector.master_dark.MasterDark",
        download="DARK frames, best of this DIT",
        max_age=30.0,
        frames=FrameSet((FrameKind.DARK,), "make_dark", ("dit",)),
        prefers=("DIT", "similar DIT"),
        zero_level="dark",
        figures={
            "dark_read_noise": Measures("electron", "read noise of one integration, at the darks' DIT"),
            "dark_level": Measures("adu", "median level of a dark"),
            "warm_pixels": Measures("", "number of warm pixels"),
        },
    ),
    "badpixels": Calibration(
        name="bad-pixel map",
        model="detector.bad_pixels.BadPixelMap",
        download="FLAT,LINEARITY,DETCHAR frames",
        max_age=730.0,
        frames=FrameSet((FrameKind.LINEARITY,), "make_bad_pixels", ("mode",)),
        prefers=("no coarser",),
        zero_level="bias",
        seldom=True,
        gain_rank=2,
        figures={"bad_pixels": Measures("", "number of bad pixels", Tolerance(3, 3, step=200))},
    ),
    "flat": Calibration(
        name="flat",
        model="detector.master_flat.MasterFlat",
        download="LAMP,FLAT frames (in UVB: LAMP,DFLAT and LAMP,QFLAT) of this slit and binning",
        max_age=30.0,
        frames=FrameSet((FrameKind.FLAT,), "make_flat", ("mode", "slit", "filter")),
        takes=("wavelength", "bias", "badpixels"),
        requires=("no coarser", "all orders"),
        prefers=("binning", "slit", "lamps", "mode"),
        gain_rank=1,
        figures={
            "gain": Measures("electron / adu", "gain, from pairs of flats", Tolerance(1.2, 1.2)),
            "gain_ratio": Measures("", "measured over nominal gain"),
            "flat_rms": Measures("", "scatter of the pixels' response", Tolerance(inf, 2, step=0.005)),
            "lamp_level": Measures("adu", "level of the flat lamp", Tolerance(4, inf)),
            "slit_blur": Measures("arcsec", "blur of the slit's ends"),
        },
    ),
    "illumination": Calibration(
        name="slit illumination",
        model="detector.master_flat.Illumination",
        download="FLAT,SKY frames of this slit",
        max_age=365.0,
        frames=FrameSet((FrameKind.SKY_FLAT,), "make_illumination", ("mode", "slit")),
        takes=("wavelength", "bias", "badpixels", "flat"),
        requires=("slit",),
        seldom=True,
        gain_rank=3,
    ),
    "afc": Calibration(
        name="AFC window",
        model="wavelength.afc.AFCWindow",
        download="the LAMP,AFC frames of the observing block",
        max_age=3650.0,
        takes=("wavelength", "bias", "dark", "badpixels", "flat"),
        seldom=True,
    ),
    "sensitivity": Calibration(
        name="sensitivity function",
        model="sensitivity.SensitivityFunction",
        download="a flux standard (STD,FLUX)",
        max_age=30.0,
        requires=("all orders",),
        prefers=("night", "wide slit"),
        figures={
            "dip_wavelength": Measures("Angstrom", "wavelength of the dichroic's dip"),
            "velocity": Measures("km / s", "velocity of the standard star"),
            "standard_residual": Measures("", "scatter of the standard about its model"),
            "line_depth": Measures("", "depth of the standard's lines over its model's"),
            "line_misfit": Measures("", "departure from the fit of the standard's worst 5% of bandpasses"),
            "efficiency_level": Measures("", "efficiency over the usual one, in the best part of the arm"),
            "efficiency_lowest": Measures("", "efficiency over the usual one, in the worst part of the arm"),
            "second_clearest": Measures("", "light of the standard's second clearest exposure over the clearest"),
            **dict.fromkeys(
                EFFICIENCY_BANDS, Measures("", "median efficiency over a third of the arm", Tolerance(1.25, 1.4))
            ),
        },
    ),
}

_MODELS = {kind: each.model for kind, each in CALIBRATIONS.items()}
_MODELS |= {"exposure": "exposure.Exposure", "lightpath": "flux.light_path.LightPath", "spectrum": "spectrum.Spectrum"}
_MODELS[COMBINATION] = _MODELS["spectrum"]
KINDS = tuple(_MODELS)  # in the order of work
OF_TEMPLATES = ("sensitivity", "lightpath", "spectrum")  # made from all the exposures of one
CALIBRATION_KINDS = tuple(CALIBRATIONS)
DAYTIME = {kind: each.frames for kind, each in CALIBRATIONS.items() if each.frames}  # an exposure takes them all


def model_of(kind: str) -> type[Product]:
    module, _, name = _MODELS[kind].rpartition(".")
    model: Any = getattr(import_module(f"xshooter.model.{module}"), name)
    return model
