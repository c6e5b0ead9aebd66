"""What a synthetic night holds. Wavelengths are in Angstrom, in air; pixels are unbinned."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xshooter.errors import SettingsError
from xshooter.fields import Array
from xshooter.instrument.arms import DICHROIC_ARMS, NIR, VIS
from xshooter.instrument.frame import FrameKind, ReadMode
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.instrument.standards import Standard, find_standard
from xshooter.simulation.light_sources import DRY_NIGHT, black_body

_ZERO_MAGNITUDE = 3.6e-9  # erg/s/cm2/Angstrom at 5500 A
_NOD_AND_OFFSET = {"STARE": (0.0,), "NOD": (2.5, -2.5), "OFFSET": (0.0, 60.0)}


@dataclass(frozen=True)
class Line:
    """A Gaussian line in a source's spectrum.

    Attributes
    ----------
    wavelength
        at rest, in air (Angstrom)
    flux
        in emission (erg/s/cm2)
    depth
        in absorption: the share of the continuum lost at its centre
    width
        sigma (km/s)
    """

    wavelength: float
    flux: float = 0.0
    depth: float = 0.0
    width: float = 60.0


@dataclass(frozen=True, kw_only=True)
class Source:
    """A black body with lines, or a standard star.

    Attributes
    ----------
    magnitude
        at 5500 Angstrom; None for no continuum
    temperature
        of the black body (K)
    standard
        a name from the catalogue, in place of the black body
    lines
        in emission or absorption
    velocity
        away from the telescope (km/s)
    position
        along the slit, from its middle (arcsec)
    extended
        whether it fills the slit; its flux is then that of one square arcsec
    """

    magnitude: float | None = 16.0
    temperature: float = 7000.0
    standard: str = ""
    lines: tuple[Line, ...] = ()
    velocity: float = 0.0
    position: float = 0.0
    extended: bool = False

    def flux(self, wavelength: Array) -> Array:
        """Its flux above the air, in erg/s/cm2/Angstrom.

        Parameters
        ----------
        wavelength
            As observed, in Angstrom.
        """
        rest = np.asarray(wavelength) / (1 + self.velocity / LIGHT_SPEED)
        flux = self._continuum(rest)
        for line in self.lines:
            sigma = line.wavelength * line.width / LIGHT_SPEED
            shape = np.exp(-0.5 * ((rest - line.wavelength) / sigma) ** 2)
            flux = flux * (1 - line.depth * shape) + line.flux * shape / (sigma * np.sqrt(2 * np.pi))
        return flux

    def _continuum(self, wavelength: Array) -> Array:
        if self.standard:
            star = _catalogued(self.standard)
            return np.interp(wavelength, star.wavelength, star.flux)
        level = 0.0 if self.magnitude is None else _ZERO_MAGNITUDE * 10 ** (-0.4 * self.magnitude)
        return level * black_body(wavelength, self.temperature)


@dataclass(frozen=True, kw_only=True)
class Observation:
    """One template in a block of its own. Pairs give the values of the first and the last exposure.

    Attributes
    ----------
    target
        the name in the headers
    sources
        what lies in the slit; none for an empty one
    technique
        "STARE", "NOD" or "OFFSET"
    offsets
        along the slit, one for each exposure; beyond 10 is a sky frame (arcsec)
    slits
        the slit's width in each arm; NIR takes that of VIS unless it is named (arcsec)
    jh_filter
        whether the NIR slit is one with the filter that blocks the K band
    mode
        the CCDs' read speed and binning
    exptime
        of each exposure (s)
    integrations
        NDIT: a NIR frame is the mean of so many, which share `exptime`
    airmass
        first and last
    seeing
        FWHM of the image at 5500 Angstrom, first and last (arcsec)
    moonlight
        or twilight, first and last: at 5500 Angstrom, in units of the dark sky
    wander
        of the star along the slit from 3200 to 10000 Angstrom, as with the dispersion corrector off (arcsec)
    rotator
        the instrument's angle (degrees)
    ra, dec
        the pointing (degrees)
    water
        precipitable water vapour (mm)
    across
        how far the stars lie off the middle of the slit's width; positive is to the red (arcsec)
    dip_shift
        how far the dichroic has moved from the instrument's `dip_wavelength` (Angstrom)
    """

    target: str = "Synthetic star"
    sources: tuple[Source, ...] = (Source(),)
    technique: str = "STARE"
    offsets: tuple[float, ...] = ()
    slits: Mapping[str, float] = field(default_factory=lambda: {"UVB": 1.0, "VIS": 0.9})
    jh_filter: bool = False
    mode: ReadMode = field(default_factory=lambda: ReadMode(clock="100k/hg", binx=2, biny=2))
    exptime: float = 600.0
    integrations: int = 1
    airmass: tuple[float, float] = (1.2, 1.25)
    seeing: tuple[float, float] = (0.9, 0.95)
    moonlight: tuple[float, float] = (0.0, 0.0)
    wander: float = 0.0
    rotator: float = 30.0
    ra: float = 150.0
    dec: float = -30.0
    water: float = DRY_NIGHT
    across: float = 0.0
    dip_shift: float = 0.0

    @property
    def sequence(self) -> tuple[float, ...]:
        """The offsets, or the technique's shortest sequence."""
        return self.offsets or _NOD_AND_OFFSET[self.technique]

    def slit(self, arm: str) -> float:
        """The slit's width in arcsec.

        Parameters
        ----------
        arm
            "UVB", "VIS" or "NIR".
        """
        width = self.slits.get(arm, self.slits.get(VIS.name) if arm == NIR.name else None)
        if width is None:
            raise SettingsError(f"the observation of {self.target} names no slit for {arm}")
        return width


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """The state of the instrument in one night, alike in all arms. x is along the slit, y along the dispersion.

    Attributes
    ----------
    drift
        x and y of the orders, from their predicted places (unbinned pixels)
    rotation
        of the orders on the detector (radians)
    flexure
        x and y for each airmass beyond 1 (unbinned pixels)
    rotator_flexure
        y at the horizon, times the cosine and the sine of the rotator's angle; it falls as the sine of the zenith
        distance (unbinned pixels)
    afc_error
        y of the flexure-compensation (AFC) frame's spots less y of the sky (unbinned pixels)
    nod_sign
        1 or -1: which way an offset moves the star along the slit
    throughput
        relative to the design's
    dip_wavelength
        of the dichroic's dip; its whole curve moves with it (Angstrom)
    gain_error
        true electrons per ADU over the header's; in NIR, whose header is false, over 2.12
    pickup
        amplitude of the CCDs' pick-up noise (electrons)
    scattered_light
        share of all light
    cosmic_rays
        hits on a chip in a second
    lamp_gradient
        the flat lamps' relative excess at the slit's upper end, which the sky does not share
    seed
        of what stays from night to night: pixel response, bad and warm pixels, bias and dark pattern
    """

    drift: tuple[float, float] = (1.6, -2.3)
    rotation: float = 2e-4
    flexure: tuple[float, float] = (0.3, 0.9)
    rotator_flexure: tuple[float, float] = (0.0, 0.0)
    afc_error: float = 0.0
    nod_sign: int = 1
    throughput: float = 1.0
    dip_wavelength: float = 5690.0
    gain_error: float = 1.0
    pickup: float = 0.4
    scattered_light: float = 0.015
    cosmic_rays: float = 0.4
    lamp_gradient: float = 0.0
    seed: int = 0

    def shift(self, airmass: float, rotator: float = 0.0) -> tuple[float, float]:
        """How far flexure moves an exposure from the daytime frames: x and y in unbinned pixels.

        Parameters
        ----------
        airmass
            Of the exposure.
        rotator
            Its angle, in degrees.
        """
        angle, tilt = np.radians(rotator), np.sqrt(max(1 - airmass**-2, 0.0))
        turning = float(tilt * np.dot(self.rotator_flexure, (np.cos(angle), np.sin(angle))))
        return self.flexure[0] * (airmass - 1), self.flexure[1] * (airmass - 1) + turning


def standard_star(name: str = "GD 71", **changes: Any) -> Observation:
    """An `Observation` of a flux standard through the 5" slit, well exposed when binned 2x2.

    Parameters
    ----------
    name
        Of a star in the built-in catalogue.
    **changes
        Fields of `Observation` to set otherwise.
    """
    star = _catalogued(name)
    observation = Observation(
        target=star.name,
        sources=(Source(standard=star.name, velocity=20.0),),
        slits=dict.fromkeys(DICHROIC_ARMS, 5.0),
        exptime=round(4e-12 / float(np.interp(4500, star.wavelength, star.flux)), 1),
        airmass=(1.35, 1.36),
        ra=star.ra or 0.0,
        dec=star.dec or 0.0,
    )
    return replace(observation, **changes)


@dataclass(frozen=True, kw_only=True)
class NightPlan:
    """A night, and the daytime frames of the next morning for its read modes and slits.

    Attributes
    ----------
    date
        on which it begins
    seed
        of the noise
    arms
        those to simulate, of "UVB", "VIS" and "NIR"
    observations
        in order of time
    calibrations
        the kinds of calibration frame to take, each in the arms that have it. In NIR the nine-pinhole arc brings its
        order trace, and "lamp off" gives each daytime lamp frame its partner
    repeats
        frames in a set of biases, darks or flats
    instrument
        its state in this night
    humidity
        relative (%)
    temperature
        of the air (deg C)
    """

    date: str = "2021-01-10"
    seed: int = 1
    arms: tuple[str, ...] = DICHROIC_ARMS
    observations: tuple[Observation, ...] = field(default_factory=lambda: (standard_star(), Observation()))
    calibrations: tuple[FrameKind, ...] = (
        FrameKind.BIAS,
        FrameKind.DARK,
        FrameKind.FLAT,
        FrameKind.PINHOLE_ARC,
        FrameKind.LAMP_OFF,
        FrameKind.AFC,
    )
    repeats: int = 3
    instrument: Instrument = Instrument()
    humidity: float = 12.0
    temperature: float = 13.0


def _catalogued(name: str) -> Standard:
    star = find_standard(name)
    if star is None:
        raise SettingsError(f"{name!r} is not a standard star of the catalogue")
    return star
