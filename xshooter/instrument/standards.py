"""Spectrophotometric standard stars."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from xshooter.fields import Array
from xshooter.instrument.reference import table

MATCH_RADIUS = 2.5 / 60  # degrees: pointings of stars with high proper motion lie up to 2' from the catalogue's


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Standard:
    """A star of known flux above the atmosphere.

    Attributes
    ----------
    name
        recognises targets whose name begins so
    wavelength
        in air, rising (Angstrom)
    flux
        at each wavelength (erg/s/cm2/Angstrom)
    ra, dec
        recognise pointings (degrees); None if unknown
    resolution
        FWHM of the table's lines, where that is coarser than X-shooter's (Angstrom)
    """

    name: str
    wavelength: Array
    flux: Array
    ra: float | None = None
    dec: float | None = None
    resolution: float = 0.0

    def __repr__(self) -> str:
        return f"<Standard {self.name}>"

    def separation(self, ra: float, dec: float) -> float:
        """Its distance from a position, in degrees; good for small angles, and infinite if its own is unknown.

        Parameters
        ----------
        ra, dec
            The position, in degrees.
        """
        if self.ra is None or self.dec is None:
            return float("inf")
        return float(np.hypot(((ra - self.ra + 180) % 360 - 180) * np.cos(np.radians(dec)), dec - self.dec))


# Name: right ascension and declination (J2000, degrees), resolution
CATALOGUE = {
    "GD 71": (88.11504, 15.88717, 0.0),
    "LTT 3218": (130.38542, -32.94278, 0.0),
    "GD 153": (194.25975, 22.03131, 0.0),
    "EG 274": (245.89100, -39.22950, 0.0),
    "LTT 7987": (302.73688, -30.21850, 0.0),
    "Feige 110": (349.99333, -5.16561, 0.0),
    "BD+17 4708": (332.88075, 18.09283, 10.0),
}


@cache
def known_standards() -> tuple[Standard, ...]:
    spectra = table("standards")
    return tuple(
        Standard(name=name, wavelength=spectra[name][0], flux=spectra[name][1], ra=ra, dec=dec, resolution=resolution)
        for name, (ra, dec, resolution) in CATALOGUE.items()
    )


def find_standard(
    name: str = "", ra: float | None = None, dec: float | None = None, own: Iterable[Standard] = ()
) -> Standard | None:
    """The standard at a position, else the one whose name begins the free text `name`. `own` ones come first."""
    stars = (*own, *known_standards())
    placed = [star for star in stars if ra is not None and dec is not None and star.separation(ra, dec) < MATCH_RADIUS]
    named = [star for star in stars if _begins_with(name, star.name)]
    return next(iter(placed + named), None)


def _begins_with(text: str, name: str) -> bool:
    """'GD71V13.06' names GD 71; 'GD 710' does not."""
    text, name = ("".join(filter(str.isalnum, words)).casefold() for words in (text, name))
    return bool(name) and text.startswith(name) and not text[len(name) :][:1].isdigit()
