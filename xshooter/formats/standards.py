"""A user's own table of a standard star: text or FITS, in the units that it names."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units

from xshooter.errors import FrameError, SettingsError
from xshooter.fields import Array
from xshooter.formats.columns import TextTable
from xshooter.formats.fitsfile import FitsFile, NotFits
from xshooter.formats.spelling import parse_unit
from xshooter.instrument.naming import plain_text
from xshooter.instrument.reference import vacuum_to_air
from xshooter.instrument.standards import Standard, find_standard
from xshooter.model.spectrum import FLUX_UNIT

Column = tuple[str, Array]  # heading and values

_WAVELENGTH = re.compile(r"\W*(wave|lam|wl|\u03bb|(air|vac)[a-z]*\W*_?wave)", re.IGNORECASE)
_FLUX = re.compile(r"\W*(flux|f_?lam|f_?nu|(ab|m_?ab|mag)(\b|_|nitude|mag))(?!.*(err|sig|unc))", re.IGNORECASE)
_ANGSTROM_IN = {"nm|nanomet[a-z]*": 10.0, "um|\u03bcm|micro[a-z]*": 1e4, "aa?|\u00e5|ang[a-z]*": 1.0}
_COVERED = (3000.0, 10200.0)
_LIKELY_FLUX = (1e-18, 1e-7)  # erg/s/cm2/Angstrom: from magnitude 24 to -3


def read_standard(
    path: str | PathLike[str],
    name: str = "",
    ra: float | str | None = None,
    dec: float | str | None = None,
    flux_unit: str = "",
    vacuum: bool = False,
) -> Standard:
    """The star of a table of wavelength and flux. It is recognised by its name (the file's by default) or position.

    `ra` and `dec` are degrees, or sexagesimal text. `flux_unit` overrides the table's; it may be 'AB mag'.
    """
    path = Path(path)
    if (ra is None) != (dec is None):
        raise SettingsError(f"{path}: give both ra and dec of the standard, or neither")
    name = name or path.name.partition(".")[0]
    if ra is None and (known := find_standard(name)):
        ra, dec = known.ra, known.dec  # or the built-in table would win, by its position
    (wavelength_heading, wavelength), (flux_heading, flux) = _columns(path)
    with np.errstate(all="ignore"):
        wavelength = wavelength * _angstrom_in_unit(wavelength_heading, wavelength, path)
        flux = _as_flux(flux, wavelength, flux_unit or _named_unit(flux_heading), path)
    wavelength, flux = _usable(wavelength, flux, path)
    step = float(np.median(np.diff(wavelength[(wavelength > _COVERED[0]) & (wavelength < _COVERED[1])])))
    return Standard(
        name=name,
        wavelength=vacuum_to_air(wavelength) if vacuum or "vac" in wavelength_heading.lower() else wavelength,
        flux=flux,
        ra=None if ra is None else _degrees(ra, "ra", path),
        dec=None if dec is None else _degrees(dec, "dec", path),
        resolution=step if step > 1 else 0.0,
    )


def _columns(path: Path) -> list[Column]:
    try:
        return _fits_columns(FitsFile(path).hdus(), path)
    except NotFits:
        pass
    except FrameError as error:
        raise SettingsError(str(error)) from error
    table = TextTable(path)
    return [(table.headings[index], table.column(index)) for index in _choose(table.headings)]


def _fits_columns(hdus: list[Any], path: Path) -> list[Column]:
    try:
        headings = [f"{column.name} [{column.unit or ''}]" for column in hdus[1].columns]
        columns = np.array([hdus[1].data.field(index).ravel() for index in _choose(headings)], float)
    except (AttributeError, IndexError, ValueError) as error:
        raise SettingsError(f"{path}: has no table of wavelength and flux in its first extension") from error
    return [(headings[index], values) for index, values in zip(_choose(headings), columns, strict=True)]


def _choose(headings: list[str]) -> tuple[int, int]:
    """The columns of wavelength and flux: by their names, else the first and the next."""
    wavelength = next((index for index, heading in enumerate(headings) if _WAVELENGTH.match(heading)), 0)
    others = [index for index in range(len(headings)) if index != wavelength]
    return wavelength, next((index for index in others if _FLUX.match(headings[index])), others[0])


def _angstrom_in_unit(heading: str, wavelength: Array, path: Path) -> float:
    """Of the unit that the heading names, else of the only one in which the table covers our range best."""
    for spellings, scale in _ANGSTROM_IN.items():
        if re.search(rf"(\b|_)({spellings})\b", plain_text(heading).lower()):
            return scale
    known = wavelength[np.isfinite(wavelength)]
    spans = {scale: np.ptp((known * scale).clip(*_COVERED)) if known.size else 0 for scale in _ANGSTROM_IN.values()}
    best = [scale for scale, span in spans.items() if span == max(spans.values())]
    if len(best) > 1:
        raise SettingsError(f"{path}: cannot tell the wavelengths' unit; head their column 'wavelength [nm]' or '[A]'")
    return best[0]


def _named_unit(heading: str) -> str:
    if match := re.search(r"\[(.+)\]|\((.+)\)|[_ ](m?Jy)$", heading):
        return match[1] or match[2] or match[3]
    return "AB mag" if re.search(r"mag|(\b|_|m)ab\b", heading, re.IGNORECASE) else ""


def _as_flux(values: Array, wavelength: Array, unit: str, path: Path) -> Array:
    if re.fullmatch(r"ab|(ab)?\W*mags?(\W*ab\W*)?", unit.strip(), re.IGNORECASE):
        values, unit = 3631 * 10 ** (-0.4 * values), "Jy"
    try:
        given = parse_unit(unit) if unit else FLUX_UNIT
        return given.to(FLUX_UNIT, values, units.spectral_density(wavelength * units.AA))
    except (ValueError, TypeError, OverflowError) as error:
        raise SettingsError(f"{path}: {unit!r} is not a unit of flux density that is known; set flux_unit") from error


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
            f"{path}: no standard has a flux of {np.median(covered):.3g} erg/s/cm2/Angstrom; "
            "set flux_unit, for example to '1e-16 erg/s/cm2/A', 'mJy' or 'AB mag'"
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
