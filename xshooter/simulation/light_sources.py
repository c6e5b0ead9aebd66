"""The spectra of the sky and the lamps, and the air's bands. Wavelengths are in Angstrom, in air."""

from functools import cache

import numpy as np

from xshooter.algorithms.flux.rebinning import bin_edges
from xshooter.fields import Array
from xshooter.instrument.air import depths, sample_of
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import arc_lines
from xshooter.instrument.reference import LIGHT_SPEED, night_sky

PHOTON_ENERGY = 1.98645e-8  # erg, at 1 Angstrom
DRY_NIGHT = 0.5  # mm of water vapour
SECOND_RADIATION_CONSTANT = 1.43878e8  # Angstrom K
DARK_SKY = 1e-17  # erg/s/cm2/Angstrom from a square arcsec: the sky table's unit, V = 21.4
_LAMP_PATH = (0.001, 30.0)  # airmass and mm of water for each: some metres of the dome's air
_DEUTERIUM_LINES = np.array([4100.6, 4339.3, 4860.0])


def black_body(wavelength: Array, temperature: float) -> Array:
    """Energy per Angstrom, 1 at 5500 A."""
    scale = SECOND_RADIATION_CONSTANT / temperature
    return (5500 / wavelength) ** 5 * np.expm1(scale / 5500) / np.expm1(scale / wavelength)


def narrow_lines(wavelength: Array, centres: Array, areas: Array, width: float = 3.0) -> Array:
    """Gaussians with a sigma of `width` km/s, per Angstrom, on a rising grid."""
    total, sigmas = np.zeros(wavelength.size), centres * width / LIGHT_SPEED
    starts, stops = np.searchsorted(wavelength, [centres - 6 * sigmas, centres + 6 * sigmas])
    for line in np.flatnonzero(stops > starts):
        near, sigma = slice(starts[line], stops[line]), sigmas[line]
        total[near] += areas[line] / sigma * np.exp(-0.5 * ((wavelength[near] - centres[line]) / sigma) ** 2)
    return total / np.sqrt(2 * np.pi)


def sunlight(wavelength: Array) -> Array:
    """Scattered by the air, so bluer than the Sun; 1 at 5500 A."""
    return black_body(wavelength, 5800) * (5500 / wavelength) ** 2


def sky_brightness(wavelength: Array, airmass: float, moonlight: float) -> Array:
    """At the telescope, in erg/s/cm2/Angstrom from a square arcsec."""
    airglow = np.interp(wavelength, *night_sky(), left=1.0, right=1.0)
    return DARK_SKY * (airglow * airmass**0.7 + moonlight * sunlight(wavelength))


def telluric_transmission(wavelength: Array, airmass: float, water: float = DRY_NIGHT) -> Array:
    """The mean around each wavelength of a rising grid, with `water` in mm."""
    samples = sample_of(bin_edges(wavelength)) + 0.5
    first, last = np.clip([samples[0] - 1, samples[-1] + 1], 0, depths().shape[1]).astype(int)
    vapour, *dry = depths()[:, first:last].astype(float)
    absorbed = np.cumsum(np.r_[0, -np.expm1(-airmass * (water * vapour + sum(dry)))])
    return 1 - np.diff(np.interp(samples, np.arange(first, last + 1), absorbed)) / np.diff(samples)


def flat_lamp(wavelength: Array, lamp: str) -> Array:
    """Photons per Angstrom, on any scale: a filtered halogen lamp, or deuterium with its Balmer lines."""
    if lamp == "D2":
        lines = narrow_lines(wavelength, _DEUTERIUM_LINES, np.full(_DEUTERIUM_LINES.size, 2.0), width=30.0)
        return (3000 / wavelength) ** 7 * (1 + lines)
    return black_body(wavelength, 4200) * wavelength / 5500


def lamp_path(wavelength: Array) -> Array:
    """The transmission of the air between the lamps and the slit."""
    return telluric_transmission(wavelength, *_LAMP_PATH)


@cache
def _arc_list(arm: str) -> tuple[Array, Array]:
    """The listed lines (ThAr, or in NIR Ar, Hg, Ne and Xe) with made-up strengths, and as many faint unlisted ones."""
    listed, random = np.unique(arc_lines(arm)[1]), np.random.default_rng(0)
    unlisted = random.uniform(*ARMS[arm].wavelength_range, listed.size)
    strengths = 10 ** np.r_[random.uniform(-1, 0, listed.size), random.uniform(-2.7, -2, listed.size)]
    return np.r_[listed, unlisted], strengths


def arc_lamp(wavelength: Array, arm: str) -> Array:
    return narrow_lines(wavelength, *_arc_list(arm))


def afc_lamp(wavelength: Array, arm: str) -> Array:
    centres = np.array(ARMS[arm].afc_lines)
    return narrow_lines(wavelength, centres, 0.3 + 0.7 * (np.arange(centres.size) * 0.618 % 1))
