"""From the ADU in ESO's rectified cells to electrons.

ESO's resampling keeps a raw pixel's value, not the flux, unless `rectify-conserve-flux` was set. A cell then holds its
value times the paper's beta, the ratio of its area to that of a raw, binned pixel (Sect. 5.1).
"""

from dataclasses import dataclass

import numpy as np

from xshooter.fields import Array
from xshooter.formats.eso.provenance import setting_of
from xshooter.formats.fits.header import Header
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import predicted_format
from xshooter.instrument.frame import Frame, ReadMode

# Angstrom: ESO's usual step. It stands in for the raw pixel where orders are merged
PIXEL_WIDTHS = {"UVB": 0.2, "VIS": 0.2, "NIR": 0.6}
USUAL_SLIT_STEPS = {"UVB": 0.16, "VIS": 0.16, "NIR": 0.21}  # arcsec


@dataclass(frozen=True)
class Sampling:
    arm: str
    mode: ReadMode
    conserved: bool  # the values have been multiplied by beta already
    slit_step: float  # arcsec

    @classmethod
    def of(cls, header: Header, frame: Frame) -> "Sampling":
        step, usual = header.number("ESO PRO RECT BIN SPACE", 1e-3, 11), USUAL_SLIT_STEPS[frame.arm]
        try:
            step = step or float(setting_of(header, "rectify-bin-slit"))
        except ValueError:
            step = usual
        conserved = setting_of(header, "rectify-conserve-flux") in ("true", "t")
        return cls(frame.arm, frame.mode, conserved, step if 0 < step <= 11 else usual)  # -1 asks for the default

    def beta(self, arm: str, order: int, wavelength: Array) -> Array:
        """The raw pixels in each cell of an order."""
        return (
            self._along_slit * abs(np.gradient(predicted_format(arm).position(order, wavelength)[1])) / self.mode.biny
        )

    def count_scale(self, step: float) -> float:
        """For an extracted spectrum with this step in Angstrom: to counts that depend on no step or binning."""
        return 1.0 if self.conserved else self._along_slit * step / PIXEL_WIDTHS[self.arm] / self.mode.biny

    def response_scale(self, step: float) -> float:
        """From a response's OBS, which allows for the spectral binning already, to such counts per Angstrom."""
        return 1 / step if self.conserved else self._along_slit / PIXEL_WIDTHS[self.arm]

    @property
    def _along_slit(self) -> float:
        return self.slit_step / (ARMS[self.arm].detector.cell * self.mode.binx)


def electrons_in_a_count(arm: str, order: int, wavelength: Array) -> Array:
    """By how much an order's true electrons exceed the counts of `count_scale`, which take pixels as equally wide."""
    rows = (predicted_format(arm).position(order, wavelength + side * PIXEL_WIDTHS[arm] / 2)[1] for side in (-1, 1))
    return abs(np.subtract(*rows))
