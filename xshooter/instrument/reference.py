"""The reference tables that ship with the package. data/README.md gives their sources."""

from functools import cache
from pathlib import Path

import numpy as np

from xshooter.fields import Array

DATA = Path(__file__).parent / "data"
LIGHT_SPEED = 299792.458  # km/s
AIRGLOW_SPAN = (9800.0, 25000.0)  # Angstrom
AIRGLOW_STEP = 3.0  # km/s, as in the table of the optical sky

# Where the air absorbs in lines, in Angstrom. In the opaque ones no pixel shows the continuum.
TELLURIC_BANDS = (
    *((5870, 6000), (6270, 6330), (6440, 6600), (6860, 7420), (7580, 7740)),
    *((7850, 8450), (8900, 9900), (10000, 10300)),
    *((10950, 12150), (12550, 12800), (13000, 15200), (15680, 15830), (15980, 16150), (17300, 21000), (22400, 25000)),
)
OPAQUE_BANDS = ((6864, 6895), (7590, 7680), (9295, 9660), (13480, 14250), (18050, 19450), (19980, 20220))


@cache
def table(name: str) -> dict[str, Array]:
    """The arrays of one file in the data folder."""
    with np.load(DATA / f"{name}.npz") as arrays:
        return dict(arrays)


def _refractive_index(vacuum: Array) -> Array:
    """Of standard air (Morton 2000, ApJS 130, 403)."""
    wavenumber2 = (1e4 / vacuum) ** 2
    return 1 + 8.34254e-5 + 2.406147e-2 / (130 - wavenumber2) + 1.5998e-4 / (38.9 - wavenumber2)


def vacuum_to_air(vacuum: Array) -> Array:
    return vacuum / _refractive_index(vacuum)


def air_to_vacuum(air: Array) -> Array:
    return air * _refractive_index(air * _refractive_index(air))


def transmission(wavelength: Array, airmass: float) -> Array:
    """The share of light that passes Paranal's air, telluric bands apart."""
    curve = table("extinction")
    return 10 ** (-0.4 * airmass * np.interp(wavelength, curve["wavelength"], curve["magnitudes"]))


@cache
def night_sky(infrared: bool = False) -> tuple[Array, Array]:
    """Wavelength and relative brightness of Paranal's night sky, in equal steps of velocity.

    In the `infrared` it holds the airglow's strong lines alone.
    """
    if not infrared:
        sky = table("sky")
        return np.geomspace(sky["span"][0], sky["span"][1], sky["flux"].size), sky["flux"].astype(float)
    lines, step = table("airglow"), AIRGLOW_STEP / LIGHT_SPEED
    wavelength = AIRGLOW_SPAN[0] * np.exp(np.arange(0, np.log(AIRGLOW_SPAN[1] / AIRGLOW_SPAN[0]), step))
    place, flux = np.log(lines["wavelength"] / wavelength[0]) / step, np.zeros(wavelength.size)
    for neighbour, share in ((0, 1 - place % 1), (1, place % 1)):
        np.add.at(flux, place.astype(int) + neighbour, share * lines["flux"])
    return wavelength, flux


def in_bands(wavelength: Array, bands: tuple[tuple[float, float], ...]) -> Array:
    return np.any([(wavelength >= low) & (wavelength <= high) for low, high in bands], axis=0)
