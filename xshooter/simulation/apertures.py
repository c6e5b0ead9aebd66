"""How light is spread over the slit. Positions are in arcsec.

`along` is the light that passes, per arcsec along the slit; `across` is its shape over the slit's width.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from xshooter.fields import Array
from xshooter.instrument.arms import Arm

MOFFAT_BETA = 3.5
_PINHOLE_RADIUS = 0.25


def box(positions: Array, low: float, high: float) -> Array:
    """The share of each step of an even grid that lies between two ends."""
    return np.clip(np.minimum(positions - low, high - positions) / (positions[1] - positions[0]) + 0.5, 0, 1)


@dataclass(frozen=True, kw_only=True)
class Slit:
    """Evenly lit, by a brightness per square arcsec."""

    arm: Arm
    width: float
    gradient: float = 0.0

    def along(self, slit: Array, wavelength: float) -> Array:
        return self.width * self._jaws(slit) * (1 + self.gradient * slit / self.arm.slit_ends[1])

    def across(self, offset: Array, wavelength: float) -> Array:
        return box(offset, -self.width / 2, self.width / 2)

    def _jaws(self, slit: Array) -> Array:
        """The slit's ends, and its roughness: some microns, which count for more in a narrow slit."""
        roughness = 0.004 * (np.sin(2.1 * slit + 9 * self.width) + np.sin(4.7 * slit))
        return box(slit, *self.arm.slit_ends) * (1 + roughness / self.width)


@dataclass(frozen=True, kw_only=True)
class Star(Slit):
    """A round Moffat image of unit flux."""

    position: float
    seeing: float  # FWHM at 5500 A
    wander: float = 0.0
    aside: float = 0.0  # from the middle of the slit's width

    def fwhm(self, wavelength: float) -> float:
        return self.seeing * (wavelength / 5500) ** -0.2

    def centre(self, wavelength: float) -> float:
        """Refraction goes about as the inverse square of the wavelength."""
        return self.position + self.wander * (5500**-2 - wavelength**-2) / (3200**-2 - 10000**-2)

    def along(self, slit: Array, wavelength: float) -> Array:
        """A cut through a Moffat image is Student's distribution, so the share within the jaws is its integral."""
        alpha, freedom = self._alpha(wavelength), 2 * MOFFAT_BETA - 1
        distance = slit - self.centre(wavelength)
        jaws = (self.width / 2 - self.aside, self.width / 2 + self.aside)
        passing = sum(stdtr(freedom, np.sqrt(freedom) * jaw / np.hypot(alpha, distance)) for jaw in jaws) - 1
        unhindered = np.diff(stdtr(freedom - 1, np.sqrt(freedom - 1) * _edges(distance) / alpha))
        return unhindered / (slit[1] - slit[0]) * passing * self._jaws(slit)

    def across(self, offset: Array, wavelength: float) -> Array:
        image = (1 + ((offset - self.aside) / self._alpha(wavelength)) ** 2) ** (0.5 - MOFFAT_BETA)
        return super().across(offset, wavelength) * image

    def _alpha(self, wavelength: float) -> float:
        return self.fwhm(wavelength) / (2 * np.sqrt(2 ** (1 / MOFFAT_BETA) - 1))


@dataclass(frozen=True)
class Pinholes:
    """Evenly lit round holes."""

    positions: tuple[float, ...] = (0.0,)

    def along(self, slit: Array, wavelength: float) -> Array:
        return np.sum([self.across(slit - position, wavelength) for position in self.positions], axis=0)

    def across(self, offset: Array, wavelength: float) -> Array:
        return 2 * np.sqrt(np.maximum(_PINHOLE_RADIUS**2 - offset**2, 0))


def _edges(centres: Array) -> Array:
    step = centres[1] - centres[0]
    return np.r_[centres - step / 2, centres[-1] + step / 2]
