"""The extensions of exported files: the table of a 1D spectrum, and images over (slit, wavelength)."""

from collections.abc import Iterator, Mapping

import numpy as np
from astropy.io import fits
from astropy.table import Table

from xshooter.fields import Array
from xshooter.formats.fits.cards import Card, axis_cards, header_of
from xshooter.formats.fits.wavelength_axis import Axis
from xshooter.model.quality import Quality
from xshooter.model.spectrum import SlitImage, Spectrum

_UTYPES = ("SpectralAxis.Value", "FluxAxis.Value", "FluxAxis.Accuracy.StatError", "FluxAxis.Accuracy.QualityStatus")


def unit_of(spectrum: Spectrum) -> str:
    return spectrum.unit.to_string("fits")


def planes(spectrum: Spectrum, data: Spectrum | SlitImage, axis: Axis) -> dict[str, Array]:
    """FLUX, ERR and QUAL of a spectrum or of its image. Counts belong to their bin, however wide it gets."""
    stretch = axis.stretch(spectrum.grid) if spectrum.calibrated else 1.0
    return flux_planes(data.values / stretch, data.variance / stretch**2, data.quality)


def flux_planes(flux: Array, variance: Array, quality: Array) -> dict[str, Array]:
    """A pixel without data gets an infinite error, and so no weight in any fit."""
    known = np.isfinite(flux) & np.isfinite(variance) & (variance > 0)
    return {
        "FLUX": np.where(np.isfinite(flux), flux, 0),
        "ERR": np.sqrt(np.where(known, variance, np.inf)),
        "QUAL": np.where(known | (quality != 0), quality, Quality.NO_DATA.value).astype(np.uint8),
    }


def spectrum_table(spectrum: Spectrum, axis: Axis, *, one_row: bool) -> fits.BinTableHDU:
    """A row for each pixel and a mask, as specutils reads it, or the one row of arrays of ESO's Phase 3."""
    values = _columns(spectrum, axis)
    layout = {"WAVE": ("D", "nm"), "FLUX": ("D", unit_of(spectrum)), "ERR": ("D", unit_of(spectrum)), "QUAL": ("J", "")}
    layout |= {name: ("E", "") for name in _air_columns(spectrum)}
    repeat, shape = (spectrum.grid.size, (1, -1)) if one_row else ("", (-1,))
    columns = [
        fits.Column(name, f"{repeat}{form}", unit or None, array=values[name].reshape(shape))
        for name, (form, unit) in layout.items()
    ]
    if not one_row:
        columns.insert(len(_UTYPES), fits.Column("mask", "L", array=values["QUAL"] != 0))
    table = fits.BinTableHDU.from_columns(columns, name="SPECTRUM")
    table.header.extend(header_of([*axis_cards(axis), *_column_cards(spectrum, axis), *_air_cards(table)]))
    return table


def plain_table(spectrum: Spectrum, axis: Axis) -> Table:
    """The columns of the FITS table, for the text formats."""
    return Table(_columns(spectrum, axis), units={"WAVE": "nm", "FLUX": spectrum.unit, "ERR": spectrum.unit})


def _columns(spectrum: Spectrum, axis: Axis) -> dict[str, Array]:
    return {"WAVE": axis.wavelength(spectrum.grid), **planes(spectrum, spectrum, axis), **_air_columns(spectrum)}


def _air_columns(spectrum: Spectrum) -> dict[str, Array]:
    """FLUX / TELLURIC is free of the bands in every file, so that no script can divide twice."""
    known = {} if spectrum.telluric is None else {"TELLURIC": spectrum.telluric}
    if not spectrum.telluric_corrected:
        return known | ({} if spectrum.telluric_error is None else {"TELLURIC_ERR": spectrum.telluric_error})
    return {"TELLURIC": np.ones(spectrum.grid.size), **{f"{name}_REMOVED": air for name, air in known.items()}}


def _air_cards(table: fits.BinTableHDU) -> Iterator[Card]:
    for number, name in enumerate(table.columns.names, 1):
        if name.startswith("TELLURIC"):
            yield f"TUTYP{number}", "", ""
            yield f"TUCD{number}", "stat.error;" * name.endswith("ERR") + "phys.transmission;obs.atmos", ""


def _column_cards(spectrum: Spectrum, axis: Axis) -> Iterator[Card]:
    kind = "phot.flux.density" if spectrum.calibrated else "phot.count"
    main = "meta.main" if spectrum.calibrated else "stat.uncalib;meta.main"
    wave = "em.wl" if axis.vacuum else "em.wl;obs.atmos"
    ucds = (wave, f"{kind};em.wl;src.net;{main}", f"stat.error;{kind};{main}", "meta.code.qual;meta.main")
    for number, (utype, ucd) in enumerate(zip(_UTYPES, ucds, strict=True), 1):
        yield f"TUTYP{number}", f"spec:Data.{utype}", ""
        yield f"TUCD{number}", ucd, ""


def images(
    arrays: Mapping[str, Array], unit: str, grid: Array, slit: Array, axis: Axis, prefix: str = ""
) -> list[fits.ImageHDU | fits.BinTableHDU]:
    """An image for each array, with world coordinates, and last the table WAVE with each column's wavelength."""
    wavelength = axis.wavelength(grid)
    cards = [*_wavelength_cards(wavelength, axis, f"{prefix}WAVE"), *_slit_cards(slit), *axis_cards(axis)]
    hdus = [
        fits.ImageHDU(
            array if name == "QUAL" else array.astype(np.float32),
            header_of([*cards, ("BUNIT", None if name == "QUAL" else unit, "")]),
            name=prefix + name,
        )
        for name, array in arrays.items()
    ]
    column = fits.Column("WAVE", f"{grid.size}D", "nm", dim=f"(1,{grid.size})", array=wavelength.reshape(1, -1, 1))
    return [*hdus, fits.BinTableHDU.from_columns([column], name=f"{prefix}WAVE")]


def trace_table(grid: Array, trace: Array, axis: Axis) -> fits.BinTableHDU:
    wavelength = fits.Column("WAVE", "D", "nm", array=axis.wavelength(grid))
    return fits.BinTableHDU.from_columns(
        [wavelength, fits.Column("POSITION", "E", "arcsec", array=trace)], name="TRACE"
    )


def _wavelength_cards(wavelength: Array, axis: Axis, table: str) -> Iterator[Card]:
    """A formula where one holds, since every viewer reads it; else a pointer to the table."""
    kind, first = "WAVE" if axis.vacuum else "AWAV", float(wavelength[0])
    steps = np.diff(np.log(wavelength))
    if steps.size and np.ptp(steps) * steps.size < 0.01 * steps.mean():
        yield from _axis(1, f"{kind}-LOG", "nm", first, first * float(steps.mean()))
    else:
        yield from _axis(1, f"{kind}-TAB", "nm", 1.0, 1.0)
        yield "PS1_0", table, "extension with the wavelengths"
        yield "PS1_1", "WAVE", "its column"


def _slit_cards(slit: Array) -> list[Card]:
    return _axis(2, "LINEAR", "arcsec", float(slit[0]), float(slit[-1] - slit[0]) / max(slit.size - 1, 1) or 1.0)


def _axis(number: int, kind: str, unit: str, first: float, step: float) -> list[Card]:
    values = {"CTYPE": kind, "CUNIT": unit, "CRPIX": 1.0, "CRVAL": first, "CDELT": step}
    return [(f"{keyword}{number}", value, "") for keyword, value in values.items()]
