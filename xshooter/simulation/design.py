"""The simulated arms, beyond what the cascade knows of them. Throughputs are plausible, not measured."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit

from xshooter.fields import Array
from xshooter.instrument.echelle import blaze_phase
from xshooter.simulation.scenario import Instrument

_CROSSOVER_TO_DIP = 92.0  # Angstrom
_CUT_ON_WIDTH = 110.0  # Angstrom
_FILTER_EDGE = (20950.0, 60.0)  # middle and width in Angstrom: the true ones are not known to us


@dataclass(frozen=True, kw_only=True)
class Design:
    resolving_power: float  # with a slit of 1"
    throughput: Mapping[float, float]  # by wavelength, from the telescope to electrons, without blaze and dichroic
    reflected: bool  # by the first dichroic
    lamps: tuple[str, ...]
    delay: float  # s after the template's start; no two arms' frames may get the same name
    cut_on: float = -np.inf  # Angstrom at which the second dichroic passes half of the light
    scans: tuple[int, int] = (0, 0)  # of a CCD: unbinned columns of prescan and overscan
    amplifier: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by clock: electrons/ADU, read noise
    afc_corner: tuple[int, int] = (0, 0)  # x and y of the AFC window's lowest pixel


DESIGNS = {
    "UVB": Design(
        resolving_power=5400,
        throughput={2900: 0.07, 3300: 0.2, 4000: 0.32, 5000: 0.34, 6500: 0.26},
        reflected=True,
        lamps=("D2", "QTH"),
        scans=(48, 48),
        amplifier={"100k/hg": (0.62, 2.6), "400k/lg": (1.75, 4.5)},
        afc_corner=(610, 740),
        delay=1.0,
    ),
    "VIS": Design(
        resolving_power=8000,
        throughput={5100: 0.24, 6500: 0.32, 8000: 0.3, 9300: 0.17, 10600: 0.02},
        reflected=False,
        lamps=("QTH",),
        scans=(10, 48),
        amplifier={"100k/hg": (0.6, 3.2), "400k/lg": (1.4, 5.3)},
        afc_corner=(505, 2290),
        delay=6.0,
    ),
    "NIR": Design(
        resolving_power=4900,
        throughput={9400: 0.22, 12500: 0.29, 16000: 0.32, 22000: 0.24, 25200: 0.14},
        reflected=False,
        lamps=("QTH",),
        delay=11.5,
        cut_on=10120.0,
    ),
}


def reflectance(wavelength: Array, dip: float) -> Array:
    """Of the first dichroic: an edge, and a red tail with a dip in it."""
    beyond = wavelength - dip
    edge, tail = expit(-(beyond + _CROSSOVER_TO_DIP) / 22), 0.2 * expit(-(beyond - 170) / 45)
    return (edge + (1 - edge) * tail) * (1 - 0.8 * np.exp(-0.5 * (beyond / 16) ** 2))


def jh_filter(wavelength: Array) -> Array:
    """The transmission of the cold filter that blocks the K band."""
    return expit((_FILTER_EDGE[0] - wavelength) / _FILTER_EDGE[1])


def efficiency(arm: str, instrument: Instrument, wavelength: Array, order: int) -> Array:
    """Electrons in one order for each photon that enters the telescope and passes the slit."""
    design = DESIGNS[arm]
    smooth = np.exp(CubicSpline(list(design.throughput), np.log(list(design.throughput.values())))(wavelength))
    smooth = smooth * expit((wavelength - design.cut_on) / _CUT_ON_WIDTH)
    reflected = reflectance(wavelength, instrument.dip_wavelength)
    blaze = np.sinc(blaze_phase(arm, order, wavelength)) ** 2
    return instrument.throughput * smooth * blaze * (reflected if design.reflected else 1 - reflected)
