"""A user's own table of a standard star: text or FITS, in the units that it names."""

import re
from contextlib import suppress
from os import PathLike
from pathlib import Path

import numpy as np
from astropy import units

from xshooter.errors import SettingsError
from xshooter.fields import Array
from xshooter.formats.text.any_table import DeclaredTable, read_table
from xshooter.formats.text.columns import TextTable
from xshooter.formats.text.decoding import UNDECODED
from xshooter.formats.text.headings import Heading
from xshooter.formats.units import parse_unit
from xshooter.instrument.naming import plain_text
from xshooter.instrument.reference import vacuum_to_air
from xshooter.instrument.standards import Standard, find_standard
from xshooter.model.spectrum import FLUX_UNIT

Table = DeclaredTable | TextTable

_ANGSTROM_IN = {"nm|nanomet[a-z]*": 10.0, "um|\u03bcm|micro[a-z]*": 1e4, "aa?|\u00e5|ang[a-z]*": 1.0}
_MAGNITUDE = re.compile(r"(?:m_?)?(ab|st|vega)?[\W_]*(?:mag(?:nitude)?s?)?[\W_]*(ab|st|vega)?[\W_]*(?:mags?)?\W*")
_UNIT_IN_PROSE = re.compile(
    r"((\d[\d.e*^+-]*\s*)?(\bergs?\b|\bW ?/? ?m\b|\b[mun\u03bc]?Jy\b|\bper (?:nm|nanom|Hz|micron))"
    r"|\b(ST|Vega)\W?mag).*",
    re.IGNORECASE,
)
_ZERO_POINTS = {"ab": 3631 * units.Jy, "st": 3.631e-9 * FLUX_UNIT}
_COVERED = (3000.0, 10200.0)
_LIKELY_FLUX = (1e-18, 1e-7)  # erg/s/cm2/Angstrom: from magnitude 24 to -3
_SAME_FLUX = 0.02  # by how much two columns may differ that give one flux in two units
_SET_UNIT = "set flux_unit, for example to '1e-16 erg/s/cm2/A', 'mJy', 'AB mag' or 'ST mag'"


def read_standard(
    path: str | PathLike[str],
    name: str = "",
    ra: float | str | None = None,
    dec: float | str | None = None,
    flux_unit: str = "",
    vacuum: bool = False,
) -> Standard:
    """The star of a table of wavelength and flux. It is recognised by its name (the file's by default) or position.

    `ra` and `dec` are degrees, or sexagesimal text. `flux_unit` overrides the table's; it may be 'AB mag' or 'ST mag'.
    """
    path = Path(path)
    if (ra is None) != (dec is None):
        raise SettingsError(f"{path}: give both ra and dec of the standard, or neither")
    name = name or path.name.partition(".")[0]
    if ra is None and (known := find_standard(name)):
        ra, dec = known.ra, known.dec  # or the built-in table would win, by its position
    table = read_table(path)
    first, candidates = _choose(table)
    with np.errstate(all="ignore"):
        wavelength = table.column(first)
        wavelength = wavelength * _angstrom_in_unit(table.headings[first], wavelength, path)
        flux = _agreed_flux(table, candidates, wavelength, flux_unit)
    wavelength, flux = _usable(wavelength, flux, path)
    step = float(np.median(np.diff(wavelength[(wavelength > _COVERED[0]) & (wavelength < _COVERED[1])])))
    return Standard(
        name=name,
        wavelength=vacuum_to_air(wavelength) if vacuum or "vac" in str(table.headings[first]).lower() else wavelength,
        flux=flux,
        ra=None if ra is None else _degrees(ra, "ra", path),
        dec=None if dec is None else _degrees(dec, "dec", path),
        resolution=step if step > 1 else 0.0,
    )


def _choose(table: Table) -> tuple[int, list[int]]:
    """The column of wavelength, and those that may be the flux. Their order counts only where no name tells."""
    headings = table.headings
    if table.unmatched and len(headings) > 2:
        raise SettingsError(
            f"{table.path}: cannot match {table.unmatched.strip()[:80]!r} to the {len(headings)} columns of its rows; "
            "head them as in 'wavelength [nm], flux [mJy]', with the rows' separator"
        )
    waves = [index for index, heading in enumerate(headings) if heading.is_wavelength]
    fluxes = [index for index, heading in enumerate(headings) if heading.is_flux]
    unknown = [index for index, heading in enumerate(headings) if index not in waves + fluxes and not heading.is_error]
    if len(headings) == 2 or not any(heading.text for heading in headings):
        waves = waves or unknown[:1]
        fluxes = fluxes or [index for index in unknown if index not in waves][:1]
    waves = waves or [index for index in unknown if _is_in(headings[index], units.AA)]
    fluxes = fluxes or [index for index in unknown if _is_in(headings[index], FLUX_UNIT, units.Jy, units.ABmag)]
    for found, name in ((waves, "wavelength"), (fluxes, "flux")):
        if not found:
            listed = ", ".join(repr(str(heading)[:40]) for heading in headings[:12])
            raise SettingsError(f"{table.path}: cannot tell which of {listed} is the {name}; head that column '{name}'")
    return waves[0], [index for index in fluxes if re.match(r"flux(\s|\W|$)", headings[index].text.lower())] or fluxes


def _is_in(heading: Heading, *kinds: units.UnitBase) -> bool:
    try:
        return bool(heading.unit) and parse_unit(heading.unit).is_equivalent(kinds)
    except (ValueError, TypeError, OverflowError):
        return False


def _angstrom_in_unit(heading: Heading, wavelength: Array, path: Path) -> float:
    """Of the unit that the heading names, else of the only one in which the table covers our range best."""
    if heading.unit and UNDECODED not in heading.unit:
        for spellings, scale in _ANGSTROM_IN.items():
            if re.fullmatch(spellings, heading.unit.lower()):
                return scale
        if not _is_in(heading, units.AA):
            raise SettingsError(f"{path}: {heading.unit!r} in the heading '{heading}' is no unit of wavelength")
        return float(parse_unit(heading.unit).to(units.AA))
    known = wavelength[np.isfinite(wavelength)]
    spans = {scale: np.ptp((known * scale).clip(*_COVERED)) if known.size else 0 for scale in _ANGSTROM_IN.values()}
    best = [scale for scale, span in spans.items() if span == max(spans.values())]
    if len(best) > 1:
        raise SettingsError(f"{path}: cannot tell the wavelengths' unit; head their column 'wavelength [nm]' or '[A]'")
    return best[0]


def _agreed_flux(table: Table, columns: list[int], wavelength: Array, unit: str) -> Array:
    """Several columns may give the flux, as in erg and in Jy, but then they must give the same."""
    if unit and len({table.headings[index].unit for index in columns}) == len(columns):
        columns = columns[:1]  # one unit cannot be that of all
    fluxes = [
        _as_flux(table.column(index), wavelength, unit or _flux_unit(table, index), table.path) for index in columns
    ]
    for index, flux in zip(columns, fluxes, strict=True):
        if np.mean(abs(flux / fluxes[0] - 1) > _SAME_FLUX) > 0.5:
            pair = f"'{table.headings[columns[0]]}' and '{table.headings[index]}'"
            raise SettingsError(f"{table.path}: the columns {pair} differ; head only the standard's own 'flux'")
    return fluxes[0]


def _flux_unit(table: Table, index: int) -> str:
    """As the heading says. Without a word of it anywhere, it is erg/s/cm2/Angstrom."""
    heading = table.headings[index]
    whole = plain_text(str(heading))
    if whole and _MAGNITUDE.fullmatch(whole.lower()):
        _heed_remarks(table, systems_only=True)
        return whole
    if heading.unit:
        return heading.unit
    if re.search(r"nu|\u03bd", whole.lower()) or (
        whole and not heading.is_flux and re.search("mag|count|adu", whole.lower())
    ):
        raise SettingsError(f"{table.path}: the column '{heading}' names no unit of flux density; {_SET_UNIT}")
    _heed_remarks(table)
    return ""


def _heed_remarks(table: Table, systems_only: bool = False) -> None:
    """A line above the table may name another unit than the one that we would assume."""
    for line in table.remarks:
        if not (named := _UNIT_IN_PROSE.search(plain_text(line))) or (systems_only and not named[4]):
            continue
        with suppress(ValueError, TypeError, OverflowError):
            if parse_unit(named[0].rstrip(" .,;)]")) == FLUX_UNIT:
                continue
        raise SettingsError(f"{table.path}: {named[0][:60]!r} above the table may be the flux's unit; {_SET_UNIT}")


def _as_flux(values: Array, wavelength: Array, unit: str, path: Path) -> Array:
    """Magnitudes of no named system are AB, as in the tables of spectrophotometric standards."""
    if values.shape != wavelength.shape:
        raise SettingsError(f"{path}: its columns of wavelength and flux differ in length")
    magnitude = _MAGNITUDE.fullmatch(unit.strip().lower()) if any(map(str.isalpha, unit)) else None
    system = magnitude and "".join({magnitude[1] or "", magnitude[2] or ""})
    try:
        given = _ZERO_POINTS[system or "ab"] if magnitude else None
        flux = values * (parse_unit(unit) if unit else FLUX_UNIT) if given is None else 10 ** (-0.4 * values) * given
        return flux.to_value(FLUX_UNIT, units.spectral_density(wavelength * units.AA))
    except (KeyError, ValueError, TypeError, OverflowError) as error:
        raise SettingsError(f"{path}: {unit!r} is not a unit of flux density that is known; {_SET_UNIT}") from error


def _usable(wavelength: Array, flux: Array, path: Path) -> tuple[Array, Array]:
    """The rows with a flux, by rising wavelength."""
    good = np.isfinite(wavelength) & np.isfinite(flux) & (flux > 0) & (wavelength > 2000)
    wavelength, first = np.unique(wavelength[good], return_index=True)
    flux = flux[good][first]
    covered = flux[(wavelength > _COVERED[0]) & (wavelength < _COVERED[1])]
    if covered.size < 5:
        raise SettingsError(f"{path}: has fewer than 5 rows with a positive flux between 3000 and 10200 Angstrom")
    if not _LIKELY_FLUX[0] < np.median(covered) < _LIKELY_FLUX[1]:
        raise SettingsError(
            f"{path}: no standard has a flux of {np.median(covered):.3g} erg/s/cm2/Angstrom; {_SET_UNIT}"
        )
    return wavelength, flux


def _degrees(value: float | str, axis: str, path: Path) -> float:
    """From degrees, or from text in three parts: hours for ra, degrees for dec."""
    text = plain_text(str(value)).replace(",", ".")
    parts = re.fullmatch(r"([+-]?)(\d+)[:hd\u00b0 ]+([0-5]?\d)[:m'\u2032 ]+([0-5]?\d(?:\.\d*)?)[s\"'\u2032]*", text)
    if parts:
        size = (float(parts[2]) + int(parts[3]) / 60 + float(parts[4]) / 3600) * (15 if axis == "ra" else 1)
        angle = -size if parts[1] == "-" else size
    else:
        angle = float(text) if re.fullmatch(r"[+-]?\d+\.?\d*(e-\d+)?", text) else np.nan
    if not (0 <= angle <= 360 if axis == "ra" else abs(angle) <= 90):
        raise SettingsError(f"{path}: {axis} = {value!r} is neither degrees nor text such as '16:23:33.8'")
    return angle
