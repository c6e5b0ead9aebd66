"""What a header says of a raw frame, in our words."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum
from functools import cached_property

import numpy as np

from xshooter.fields import Array, documented, stored
from xshooter.instrument.arms import ARMS, Detector

MJD_ZERO = datetime(1858, 11, 17)
_LOCAL_NOON = 16.7 / 24  # at Paranal, as a fraction of the UTC day
JH_FILTER = "JH"
_ONE_SIGMA = np.array([0.16, 0.5, 0.84])  # the quantiles of a normal distribution's mean, and one sigma to either side
NO_GAIN = "no gain in the header: 1 electron per ADU is assumed unless flats measure it"


def night_of(mjd: float) -> str:
    """The date on which the night began; it lasts from one local noon to the next."""
    return (MJD_ZERO + timedelta(days=mjd - _LOCAL_NOON)).date().isoformat()


class FrameKind(StrEnum):
    BIAS = "bias"
    DARK = "dark"
    LAMP_OFF = "lamp off"  # the second frame of a pair, in an arm that sees the instrument's own warmth
    LINEARITY = "linearity"
    FORMAT_CHECK = "format check"  # arc through one pinhole
    ORDER_TRACE = "order trace"
    PINHOLE_ARC = "pinhole arc"  # through nine
    SLIT_ARC = "slit arc"
    FLAT = "flat"
    SKY_FLAT = "sky flat"
    AFC = "afc"
    STANDARD = "standard"  # a flux standard; telluric standards are science
    SCIENCE = "science"
    SKY = "sky"  # the offset frame of a standard or a science target


@documented
@dataclass(frozen=True, kw_only=True)
class ReadMode:
    """How the detector was read."""

    clock: str = stored("speed and gain, without the binning: '100k/hg', '400k/lg', or in NIR 'nondest'")
    binx: int = stored("binning along the slit", default=1)
    biny: int = stored("binning along the dispersion", default=1)

    def __str__(self) -> str:
        return f"{self.clock}/{self.binx}x{self.biny}"


@documented
@dataclass(frozen=True, kw_only=True)
class Frame:
    """One raw frame, without its pixels. What the header lacks is None."""

    name: str = stored("ARCFILE: the frame's name in ESO's archive")
    path: str = stored("where the file lay when it was read", default="")
    fingerprint: str = stored("tells frames apart, whatever their file name or packing", default="")
    arm: str = stored("UVB, VIS or NIR")
    kind: FrameKind = stored("what the frame is for")
    lamp: str = stored("of a flat: 'D2' or 'QTH'", default="")
    mjd: float = stored("start of the exposure, UTC", "d")
    exptime: float = stored("exposure time, of all its integrations", "s")
    integrations: int = stored("NDIT: of so many a NIR frame is the mean", default=1)
    mode: ReadMode = stored("read mode")
    prescan: int = stored("columns before the data in the raw file, binned", default=0)
    overscan: int = stored("columns after the data in the raw file, binned", default=0)
    gain: float = stored("nominal gain: CONAD, or in NIR what ESO monitors", "electron / adu", default=1.0)
    read_noise: float = stored("nominal read noise", "electron", default=0.0)
    slit: float | None = stored("slit width; None for pinholes and biases", "arcsec", default=None)
    filter: str = stored("on the slit: 'JH', which blocks the K band, or ''", default="")
    template: str = stored("TPL START: ties a template's frames together", default="")
    block: str = stored("ties an observing block's frames together", default="")
    technique: str = stored("on the sky: STARE, NOD, OFFSET or MAPPING", default="")
    target: str = stored("the observer's name for the target", default="")
    ra: float | None = stored("right ascension", "deg", default=None)
    dec: float | None = stored("declination", "deg", default=None)
    offset: float | None = stored("offset along the slit; its sign on the detector is unknown", "arcsec", default=None)
    across: float | None = stored("offset across the slit", "arcsec", default=None)
    pointing: str = stored("tells a template's pointings apart, as in 'x+3.00'; '' for the target itself", default="")
    airmass: float | None = stored("mean airmass", default=None)
    seeing: float | None = stored("the seeing monitor's FWHM", "arcsec", default=None)
    humidity: float | None = stored("relative humidity", "%", default=None)
    water: float | None = stored("the radiometer's precipitable water vapour", "mm", default=None)
    temperature: float | None = stored("ambient temperature", "deg_C", default=None)
    altitude: float | None = stored("telescope altitude", "deg", default=None)
    rotator: float | None = stored("absolute rotator angle", "deg", default=None)
    position_angle: float | None = stored("position angle of the slit", "deg", default=None)
    programme: str = stored("ESO's id of the observing programme", default="")
    telescope: str = stored("the unit telescope, as 'ESO-VLT-U2'", default="")
    fallbacks: tuple[str, ...] = stored("what the header lacked, and what stands in for it", default=())

    @property
    def night(self) -> str:
        """The date on which its night began; a night lasts from one local noon to the next."""
        return night_of(self.mjd)

    @property
    def detector(self) -> Detector:
        """That of its arm."""
        return ARMS[self.arm].detector

    @property
    def dit(self) -> float:
        """The length of one integration in s, rounded so that frames of one setting agree."""
        return round(self.exptime / self.integrations, 2)

    @property
    def orders(self) -> tuple[int, ...]:
        """Those of its arm that get light, from blue to red."""
        arm = ARMS[self.arm]
        return tuple(number for number in arm.orders if not (self.filter and number in arm.filtered_orders))

    @property
    def states_gain(self) -> bool:
        """Whether `gain` is the header's, and no stand-in."""
        return NO_GAIN not in self.fallbacks


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RawImage:
    """A frame's pixels in ADU, summed over its integrations and turned so that red is at high x and y."""

    frame: Frame
    data: Array  # (y, x), without the scan regions
    overscan: Array  # (y, columns of the prescan and the overscan)
    label: str  # 'name crc32:...', for a history's inputs
    unlit: Array | None = None  # the lamp-off frame that has been taken off `data`

    @property
    def saturation(self) -> float:
        """The ADU from which a pixel is not to be trusted."""
        return self.frame.detector.saturation * self.frame.integrations

    @cached_property
    def level(self) -> float:
        """The bias level: the mean of the scan regions, without their outliers. 0 for a detector without a bias."""
        if self.frame.detector.zero_level != "bias":
            return 0.0
        values = self.overscan[::3].ravel()
        if not values.size:
            return float(np.percentile(self.data[::16], 5))
        low, middle, high = np.sort(values.astype(np.float32))[(values.size * _ONE_SIGMA).astype(int)]
        return float(values[abs(values - middle) <= 2.5 * (high - low) + 1].mean())
