"""What an order has to know of its exposure."""

from dataclasses import dataclass

import numpy as np

from xshooter.algorithms.orders.image_shape import SEEING_POWER
from xshooter.fields import Array, stored
from xshooter.instrument.arms import ARMS, CCD
from xshooter.instrument.frame import Frame
from xshooter.instrument.offsets import nod_of

USUAL_BLUR = 0.12  # arcsec, for when neither a flat nor the frame shows the slit's ends
USUAL_SEEING = 0.9  # arcsec: an ordinary night at Paranal, for a header without one
MONITOR_WAVELENGTH = 5000  # Angstrom, at the zenith: what the seeing monitor's figure refers to
AIRMASS_POWER = 0.6  # of the airmass, for the FWHM of Kolmogorov seeing
FWHM_LIMITS = (0.4, 3)  # arcsec: beyond, the monitor more likely errs than the image is so


@dataclass(frozen=True, kw_only=True)
class Conditions:
    target: str = stored("the observer's name for the target", default="")
    exptime: float = stored("exposure time", "s", default=1.0)
    airmass: float | None = stored("mean airmass", default=None)
    seeing: float | None = stored("the seeing monitor's FWHM", "arcsec", default=None)
    offset: float = stored("the telescope's offset along the slit", "arcsec", default=0.0)
    slit_width: float = stored("width of the slit", "arcsec")
    blur: float = stored("sigma of the spectrograph's own image", "arcsec", default=USUAL_BLUR)
    trail: float = stored("over which aberrations draw light to one side", "arcsec", default=CCD.trail)
    filter_edge: float | None = stored("beyond which the slit's filter dims the light", "Angstrom", default=None)

    @classmethod
    def of(cls, frame: Frame, blur: float = USUAL_BLUR) -> "Conditions":
        return cls(
            target=frame.target,
            exptime=frame.exptime,
            airmass=frame.airmass,
            seeing=frame.seeing,
            offset=frame.offset or 0.0,
            slit_width=frame.slit or 1.0,
            blur=blur,
            filter_edge=ARMS[frame.arm].filter_edge if frame.filter else None,
            trail=ARMS[frame.arm].detector.trail,
        )

    def expected_fwhm(self, wavelength: Array | float) -> float:
        """From the seeing monitor, in arcsec."""
        seeing = (self.seeing or USUAL_SEEING) * (self.airmass or 1) ** AIRMASS_POWER
        return float(np.clip(seeing * (wavelength / MONITOR_WAVELENGTH) ** SEEING_POWER, *FWHM_LIMITS))

    def places(self, position: float, nod_sign: int = 0) -> Array:
        """Where in the slit the offset has moved this place. Without a sign both ways are given, the positive first."""
        return position + np.array([nod_sign] if nod_sign else [1, -1]) * nod_of(self.offset)
