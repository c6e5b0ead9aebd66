"""The arrays in ESO's products, in our units: Angstrom, variances and our quality bits."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units

from xshooter.fields import Array
from xshooter.formats.units import parse_unit
from xshooter.instrument.arms import Arm
from xshooter.instrument.echelle import order_range
from xshooter.model.quality import Quality
from xshooter.model.spectrum import FLUX_UNIT

# Codes that say more than "bad", by the Euro3D convention (as listed in MPDAF). The pipeline's own higher bits, whose
# meanings are not checked here, count as bad pixels, unless the file's own decode-bp lets them pass.
_CODES = {
    Quality.COSMIC_RAY: 1 << 4 | 1 << 5,
    Quality.SATURATED: 1 << 11 | 1 << 12,
    Quality.NO_DATA: 1 << 30,
}
_WAVELENGTHS = (2500.0, 26000.0)  # Angstrom: a little beyond the three arms
_COUNTS = ("adu", "adus", "count", "counts", "ct")
_ERROR_NAMES = ("ERR_{}", "{}_ERR", "{}_ERROR", "ERR", "ERRS", "ERROR", "SIGMA")  # {} is the flux's own name


@dataclass(frozen=True, eq=False)
class Planes:
    """Over wavelength, or over (slit, wavelength). A ValueError says what is wrong with a product's arrays."""

    grid: Array
    values: Array
    variance: Array
    quality: Array
    calibrated: bool
    slit: Array | None = None


def table_planes(table: Any, bad: int, flux: str = "FLUX", error: str = "") -> Planes:
    """Of a Phase 3 table. `bad` has the quality bits that count."""
    wave, values = table.columns[wavelength_column(table)], table.columns[_find(table, flux)]
    errors = table.columns[_find(table, *([error] if error else (name.format(flux) for name in _ERROR_NAMES)))]
    if not (values.unit or "").strip():
        raise ValueError(f"its column {values.name} has no unit")
    grid = column(table, wave.name) * parse_unit(wave.unit or "nm").to(units.AA)
    codes = column(table, "QUAL") if has_columns(table, "QUAL") else np.zeros(grid.size)
    arrays = (column(table, values.name), values.unit), (column(table, errors.name), errors.unit or values.unit)
    return _planes(grid, *arrays, _codes(codes, bad))


def wavelength_column(table: Any) -> int:
    return _find(table, "WAVE", "WAVELENGTH", "LAMBDA")


def has_columns(table: Any, *names: str) -> bool:
    return set(names) <= {name.upper() for name in table.columns.names}


def _find(table: Any, *names: str) -> int:
    """The index of the first of these columns that is there."""
    present = [name.upper() for name in table.columns.names]
    for name in names:
        if name in present:
            return present.index(name)
    raise ValueError(f"it has no column {' or '.join(names)}, only {', '.join(present)}")


def column(table: Any, name: str) -> Array:
    return np.array(table.data[name], float).ravel()


def image_planes(hdus: list[Any], bad: int, unit: str) -> Planes:
    """Of the first three images: flux, error and quality codes. `unit` serves where the header names none."""
    if len(hdus) < 3:
        raise ValueError("a flux lacks its extensions of errors and quality; the file may be truncated")
    flux, error, codes = hdus[:3]
    grid = _coordinates(flux, 1) * parse_unit(flux.header.get("CUNIT1") or "nm").to(units.AA)
    slit = _coordinates(flux, 2) if len(flux.shape) == 2 else None
    unit = flux.header.get("BUNIT", "").strip() or unit
    return _planes(grid, (flux.data, unit), (error.data, unit), _codes(codes.data, bad), slit)


def order_planes(hdus: list[Any], arm: Arm, bad: int, unit: str) -> dict[int, Planes]:
    """By physical number, from the blue. An order that its extension's name does not number is told by wavelength."""
    orders, names = {}, [hdu.name for hdu in hdus]
    for index, name in enumerate(names):
        if hdus[index].shape and (match := re.fullmatch(r"(?:ORD(\d+)_)?FLUX|PRIMARY", name)):
            planes = image_planes(hdus[index:], bad, unit)
            number = int(match[1]) if match[1] and names.count(name) == 1 else _order_at(planes.grid, arm)
            if number in orders:
                raise ValueError(f"it has order {number} twice")
            orders[number] = planes
    if not (known := {number: orders[number] for number in arm.orders if number in orders}):
        raise ValueError(f"it has no order of the {arm.name} arm")
    if len({planes.calibrated for planes in known.values()}) > 1:
        raise ValueError("some of its orders are in counts, and some are fluxes")
    return known


def _order_at(grid: Array, arm: Arm) -> int:
    """The order that covers most of these wavelengths. A stub that two cover goes to the one that begins nearer."""
    spans = {number: order_range(arm.name, number) for number in arm.orders}
    covered = {number: np.count_nonzero((grid >= low) & (grid <= high)) for number, (low, high) in spans.items()}
    if not any(covered.values()):
        raise ValueError(f"its order at {grid[0]:.0f}-{grid[-1]:.0f} Angstrom is none of the {arm.name} arm")
    return max(covered, key=lambda number: (covered[number], -abs(spans[number][0] - grid[0])))


def _coordinates(hdu: Any, axis: int) -> Array:
    header = hdu.header
    step = header.get(f"CDELT{axis}") or header[f"CD{axis}_{axis}"]
    return header[f"CRVAL{axis}"] + step * (np.arange(hdu.shape[-axis]) + 1 - header.get(f"CRPIX{axis}", 1))


def _planes(grid: Array, flux: tuple[Array, str], error: tuple[Array, str], codes: Array, slit: Any = None) -> Planes:
    """`flux` and `error` come with their units."""
    if not flux[0].shape == error[0].shape == codes.shape or grid.size != codes.shape[-1] or grid.size < 2:
        raise ValueError("its wavelengths, fluxes, errors and quality codes differ in size")
    if not ((np.diff(grid) > 0).all() and _WAVELENGTHS[0] < grid[0] and grid[-1] < _WAVELENGTHS[1]):
        raise ValueError("its wavelengths do not rise, or lie outside X-shooter's arms")
    calibrated = flux[1].strip().lower() not in _COUNTS
    known = np.isfinite(flux[0]) & np.isfinite(error[0]) & (error[0] > 0)
    values, errors = (
        np.where(known, array, 0).astype(float) * (_flux_scale(unit, grid) if calibrated else 1.0)
        for array, unit in (flux, error)
    )
    return Planes(grid, values, errors**2, _quality(codes, known), calibrated, slit)


def _flux_scale(unit: str, grid: Array) -> Array:
    return parse_unit(unit).to(FLUX_UNIT, np.ones(grid.size), units.spectral_density(grid * units.AA))


def _codes(codes: Array, bad: int) -> Array:
    """Molecfit writes them as floats."""
    return np.where(np.isfinite(codes), np.nan_to_num(codes, posinf=0, neginf=0).astype(np.int64) & bad, 1)


def _quality(codes: Array, known: Array) -> Array:
    quality = np.where(codes & ~sum(_CODES.values()), Quality.BAD_PIXEL.value, 0) | ~known * Quality.NO_DATA.value
    for flag, bits in _CODES.items():
        quality |= np.where(codes & bits, flag.value, 0)
    return quality.astype(np.uint8)
