"""What a synthetic night holds. Wavelengths are in Angstrom, in air; pixels are unbinned."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xshooter.errors import SettingsError
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import FrameKind, ReadMode
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.instrument.standards import Standard, find_standard
from xshooter.simulation.light_sources import DRY_NIGHT, black_body

_ZERO_MAGNITUDE = 3.6e-9  # erg/s/cm2/Angstrom at 5500 A
_NOD_AND_OFFSET = {"STARE": (0.0,), "NOD": (2.5, -2.5), "OFFSET": (0.0, 60.0)}


@dataclass(frozen=True)
class Line:
    """A Gaussian line in a source's spectrum."""

    wavelength: float
    flux: float = 0.0  # in emission: erg/s/cm2
    depth: float = 0.0  # in absorption: the share of the continuum lost at its centre
    width: float = 60.0  # sigma, km/s


@dataclass(frozen=True, kw_only=True)
class Source:
    """A black body with lines, or a standard star."""

    magnitude: float | None = 16.0  # at 5500 A; None for no continuum
    temperature: float = 7000.0  # K
    standard: str = ""  # a name from the catalogue, in place of the black body
    lines: tuple[Line, ...] = ()
    velocity: float = 0.0  # km/s, away from the telescope
    position: float = 0.0  # arcsec along the slit
    extended: bool = False  # it fills the slit, and its flux is that of one square arcsec

    def flux(self, wavelength: Array) -> Array:
        """Above the air, in erg/s/cm2/Angstrom."""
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
    """One template in a block of its own. Pairs give the values of the first and the last exposure."""

    target: str = "Synthetic star"
    sources: tuple[Source, ...] = (Source(),)  # none for an empty slit
    technique: str = "STARE"  # or NOD, or OFFSET
    offsets: tuple[float, ...] = ()  # arcsec along the slit, one for each exposure; beyond 10 is a sky frame
    slits: Mapping[str, float] = field(default_factory=lambda: {"UVB": 1.0, "VIS": 0.9})  # arcsec
    mode: ReadMode = field(default_factory=lambda: ReadMode(clock="100k/hg", binx=2, biny=2))
    exptime: float = 600.0  # s
    airmass: tuple[float, float] = (1.2, 1.25)
    seeing: tuple[float, float] = (0.9, 0.95)  # FWHM of the image at 5500 A, arcsec
    moonlight: tuple[float, float] = (0.0, 0.0)  # or twilight: at 5500 A, in units of the dark sky
    wander: float = 0.0  # arcsec along the slit from 3200 to 10000 A, as with the dispersion corrector off
    rotator: float = 30.0  # degrees
    ra: float = 150.0
    dec: float = -30.0
    water: float = DRY_NIGHT  # mm of precipitable vapour
    across: float = 0.0  # arcsec by which the stars lie off the middle of the slit's width; positive is to the red
    dip_shift: float = 0.0  # Angstrom by which the dichroic has moved from the instrument's `dip_wavelength`

    @property
    def sequence(self) -> tuple[float, ...]:
        """The offsets, or the technique's shortest sequence."""
        return self.offsets or _NOD_AND_OFFSET[self.technique]


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """The state of the instrument in one night, alike in both arms."""

    drift: tuple[float, float] = (1.6, -2.3)  # x and y of the format, from the predicted one
    rotation: float = 2e-4  # of the format, radians
    flexure: tuple[float, float] = (0.3, 0.9)  # x and y for each airmass beyond 1
    afc_error: float = 0.0  # y of the AFC spots less y of the sky
    nod_sign: int = 1  # how an offset moves the star along the slit
    throughput: float = 1.0  # relative to the design's
    dip_wavelength: float = 5690.0  # the dichroic's curve moves with its dip
    gain_error: float = 1.0  # true electrons per ADU over the header's
    pickup: float = 0.4  # amplitude, electrons
    scattered_light: float = 0.015  # share of all light
    cosmic_rays: float = 0.4  # hits on a chip in a second
    lamp_gradient: float = 0.0  # the flat lamps' excess at the slit's upper end, which the sky does not share
    seed: int = 0  # of what stays from night to night: pixel response, bad pixels, bias pattern

    def shift(self, airmass: float) -> tuple[float, float]:
        """x and y of an exposure's format, from that of the daytime frames."""
        return self.flexure[0] * (airmass - 1), self.flexure[1] * (airmass - 1)


def standard_star(name: str = "GD 71", **changes: Any) -> Observation:
    """A flux standard through the 5" slit, well exposed when binned 2x2. `changes` are fields of Observation."""
    star = _catalogued(name)
    observation = Observation(
        target=star.name,
        sources=(Source(standard=star.name, velocity=20.0),),
        slits=dict.fromkeys(ARMS, 5.0),
        exptime=round(4e-12 / float(np.interp(4500, star.wavelength, star.flux)), 1),
        airmass=(1.35, 1.36),
        ra=star.ra or 0.0,
        dec=star.dec or 0.0,
    )
    return replace(observation, **changes)


@dataclass(frozen=True, kw_only=True)
class NightPlan:
    """A night, and the daytime frames of the next morning for its read modes and slits."""

    date: str = "2021-01-10"  # on which it begins
    seed: int = 1  # of the noise
    arms: tuple[str, ...] = tuple(ARMS)
    observations: tuple[Observation, ...] = field(default_factory=lambda: (standard_star(), Observation()))
    calibrations: tuple[FrameKind, ...] = (FrameKind.BIAS, FrameKind.FLAT, FrameKind.PINHOLE_ARC, FrameKind.AFC)
    repeats: int = 3  # frames in a set of biases or flats
    instrument: Instrument = Instrument()
    humidity: float = 12.0  # %
    temperature: float = 13.0  # deg C


def _catalogued(name: str) -> Standard:
    star = find_standard(name)
    if star is None:
        raise SettingsError(f"{name!r} is not a standard star of the catalogue")
    return star
