"""What glows in the infrared: the OH lines, and all that is warm. In erg/s/cm2/Angstrom from a square arcsec."""

from functools import cache

import numpy as np

from xshooter.fields import Array
from xshooter.instrument.reference import AIRGLOW_SPAN, table
from xshooter.simulation.light_sources import (
    DARK_SKY,
    SECOND_RADIATION_CONSTANT,
    narrow_lines,
    sunlight,
    telluric_transmission,
)

_LINE_UNIT = 3e-18  # erg/s/cm2 from a square arcsec for a unit of the airglow table: H = 14.7
_CONTINUUM = 0.6  # between the lines, over the dark sky at 5500 A
_UNLISTED_LINES = 1500  # fainter than the table's
_BAND_WIDTH = 700.0  # Angstrom: about that of one vibrational band of OH
_BAND_CHANGE, _LINE_CHANGE = 0.12, 0.04  # amplitudes: with a band's population, and with its temperature
_PERIODS = (9.0, 23.0)  # minutes, of the waves that pass through the OH layer
_RADIANCE = 2.80e16  # 2 h c^2 for a square arcsec, in erg Angstrom^4/s/cm2
_TELESCOPE, _AIR = 286.0, 265.0  # K
_EMISSIVITY = 0.2  # of the telescope and the warm optics


def warmth(wavelength: Array, temperature: float = _TELESCOPE) -> Array:
    """Of a black surface."""
    return _RADIANCE / wavelength**5 / np.expm1(SECOND_RADIATION_CONSTANT / (wavelength * temperature))


def infrared_brightness(wavelength: Array, airmass: float, moonlight: float, water: float, minute: float) -> Array:
    """The sky at one `minute` of the night, with `water` in mm. The air glows where it absorbs."""
    clear = telluric_transmission(wavelength, airmass, water)
    lines = narrow_lines(wavelength, *_oh_lines(minute)) * airmass**0.7
    continuum = DARK_SKY * (_CONTINUUM * airmass**0.7 + moonlight * sunlight(wavelength))
    return (lines + continuum) * clear + (1 - clear) * warmth(wavelength, _AIR) + _EMISSIVITY * warmth(wavelength)


def _oh_lines(minute: float) -> tuple[Array, Array]:
    """Their wavelengths and fluxes. Each band has its own phase, and each line its own share in the slower wave."""
    centres, fluxes, shares = _line_list()
    fast, slow = 2 * np.pi * minute / np.array(_PERIODS)
    change = _BAND_CHANGE * np.sin(fast + centres // _BAND_WIDTH) + _LINE_CHANGE * shares * np.sin(slow)
    return centres, _LINE_UNIT * fluxes * (1 + change)


@cache
def _line_list() -> tuple[Array, Array, Array]:
    listed, random = table("airglow"), np.random.default_rng(0)
    centres = np.r_[listed["wavelength"], random.uniform(*AIRGLOW_SPAN, _UNLISTED_LINES)]
    return (
        centres,
        np.r_[listed["flux"], 10 ** random.uniform(-1, 1, _UNLISTED_LINES)],
        random.uniform(-1, 1, centres.size),
    )
