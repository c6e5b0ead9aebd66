"""The arrays in ESO's products, in our units: Angstrom, variances and our quality bits."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units

from xshooter.fields import Array
from xshooter.formats.spelling import parse_unit
from xshooter.instrument.arms import Arm
from xshooter.model.quality import Quality
from xshooter.model.spectrum import FLUX_UNIT

# Codes that say more than "bad", by the Euro3D convention (as listed in MPDAF). The pipeline's own higher bits, whose
# meanings are not checked here, count as bad pixels: any code but 0 stays a pixel not to trust.
_CODES = {
    Quality.COSMIC_RAY: 1 << 4 | 1 << 5,
    Quality.SATURATED: 1 << 11 | 1 << 12,
    Quality.NO_DATA: 1 << 30,
}
_WAVELENGTHS = (2500, 12_000)  # Angstrom: with room around UVB and VIS


@dataclass(frozen=True, eq=False)
class Planes:
    """Over wavelength, or over (slit, wavelength). A ValueError says what is wrong with a product's arrays."""

    grid: Array
    values: Array
    variance: Array
    quality: Array
    calibrated: bool
    slit: Array | None = None


def table_planes(table: Any, flux: str = "FLUX", error: str = "ERR") -> Planes:
    """Of a Phase 3 table."""
    grid = column(table, "WAVE") * parse_unit(table.columns["WAVE"].unit or "nm").to(units.AA)
    codes = column(table, "QUAL") if "QUAL" in table.columns.names else np.zeros(grid.size)
    return _planes(grid, column(table, flux), column(table, error), codes, table.columns[flux].unit)


def column(table: Any, name: str) -> Array:
    return np.array(table.data[name], float).ravel()


def image_planes(hdus: list[Any]) -> Planes:
    """Of the first three images: flux, error and quality codes."""
    if len(hdus) < 3:
        raise ValueError("a flux lacks its extensions of errors and quality; the file may be truncated")
    flux, error, codes = hdus[:3]
    grid = _coordinates(flux, 1) * parse_unit(flux.header.get("CUNIT1") or "nm").to(units.AA)
    slit = _coordinates(flux, 2) if len(flux.shape) == 2 else None
    return _planes(grid, flux.data, error.data, codes.data, flux.header.get("BUNIT"), slit)


def order_planes(hdus: Any, arm: Arm) -> dict[int, Planes]:
    """By physical number. The first order's extensions may be plain FLUX, ERRS and QUAL: it is the reddest."""
    orders, names = {}, [hdu.name for hdu in hdus]
    named = [int(match[1]) for name in names if (match := re.fullmatch(r"ORD(\d+)_FLUX", name))]
    for index, name in enumerate(names):
        if match := re.fullmatch(r"(?:ORD(\d+)_)?FLUX|PRIMARY", name) if hdus[index].shape else None:
            number = int(match[1]) if match[1] else min(named, default=min(arm.orders) + 1) - 1
            orders[number] = image_planes(hdus[index:])
    if not orders.keys() & set(arm.orders):
        raise ValueError(f"it has no order of the {arm.name} arm")
    return {number: orders[number] for number in arm.orders if number in orders}


def _coordinates(hdu: Any, axis: int) -> Array:
    header = hdu.header
    step = header.get(f"CDELT{axis}") or header[f"CD{axis}_{axis}"]
    return header[f"CRVAL{axis}"] + step * (np.arange(hdu.shape[-axis]) + 1 - header.get(f"CRPIX{axis}", 1))


def _planes(grid: Array, values: Array, error: Array, codes: Array, unit: str | None, slit: Any = None) -> Planes:
    if not values.shape == error.shape == codes.shape or grid.size != values.shape[-1] or grid.size < 2:
        raise ValueError("its wavelengths, fluxes, errors and quality codes differ in size")
    if not ((np.diff(grid) > 0).all() and _WAVELENGTHS[0] < grid[0] and grid[-1] < _WAVELENGTHS[1]):
        raise ValueError("its wavelengths do not rise, or lie outside UVB and VIS")
    calibrated = (unit or "").strip().lower() not in ("", "adu", "count", "counts")
    scale = parse_unit(unit).to(FLUX_UNIT) if unit and calibrated else 1.0
    known = np.isfinite(values) & np.isfinite(error) & (error > 0)
    values, error = (np.where(known, array, 0).astype(float) * scale for array in (values, error))
    return Planes(grid, values, error**2, _quality(codes.astype(np.int64), known), calibrated, slit)


def _quality(codes: Array, known: Array) -> Array:
    quality = np.where(codes & ~sum(_CODES.values()), Quality.BAD_PIXEL.value, 0) | ~known * Quality.NO_DATA.value
    for flag, bits in _CODES.items():
        quality |= np.where(codes & bits, flag.value, 0)
    return quality.astype(np.uint8)
