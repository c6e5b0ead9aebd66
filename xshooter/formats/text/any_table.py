"""A user's table in any format. Astropy reads those that declare themselves; the rest is loose text."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from xshooter.errors import FrameError, SettingsError
from xshooter.fields import Array
from xshooter.formats.fits.fitsfile import FitsFile, NotFits
from xshooter.formats.text.columns import TextTable, table_lines
from xshooter.formats.text.headings import Heading

# Astropy's name of each format, and what gives it away.
_MARKS = {
    "ascii.ecsv": re.compile(r"\A\s*# %ECSV"),
    "votable": re.compile(r"<VOTABLE\b"),
    "ascii.cds": re.compile(r"^\s*Byte-by-byte Description", re.MULTILINE),
    "ascii.ipac": re.compile(r"\A(\\.*\n|\s*\n)*(\|.*\|[ \t]*\n){1,4}[^|\n]+\n"),
}


class DeclaredTable:
    """One whose format keeps each column's name and unit. It answers as a TextTable does."""

    def __init__(self, path: Path, headings: list[Heading], columns: list[Any]) -> None:
        self.path, self.headings, self._columns = path, headings, columns
        self.remarks: list[str] = []
        self.unmatched = ""

    def column(self, index: int) -> Array:
        try:
            return np.ma.filled(np.ma.asarray(self._columns[index]).astype(float), np.nan).ravel()
        except (TypeError, ValueError) as error:
            raise SettingsError(f"{self.path}: the column '{self.headings[index]}' holds more than numbers") from error


def read_table(path: Path) -> DeclaredTable | TextTable:
    try:
        return _fits_table(FitsFile(path).hdus(), path)
    except NotFits:
        pass
    except FrameError as error:
        raise SettingsError(str(error)) from error
    lines = table_lines(path)
    opening = "\n".join(lines[:300])
    form = next((name for name, mark in _MARKS.items() if mark.search(opening)), None)
    return _astropy_table(path, lines, form) if form else TextTable(path, lines)


def _fits_table(hdus: list[Any], path: Path) -> DeclaredTable:
    try:
        headings = [Heading(column.name, column.unit or "") for column in hdus[1].columns]
        return DeclaredTable(path, headings, [np.array(hdus[1].data.field(n)) for n in range(len(headings))])
    except (AttributeError, IndexError, ValueError) as error:
        raise SettingsError(f"{path}: has no table of wavelength and flux in its first extension") from error


def _astropy_table(path: Path, lines: list[str], form: str) -> DeclaredTable:
    source = io.BytesIO("\n".join(lines).encode()) if form == "votable" else lines
    try:
        with warnings.catch_warnings(action="ignore"):  # a unit that it does not know is judged later
            table = Table.read(source, format=form)
    except Exception as error:  # Astropy has no common base for what a damaged file makes it raise
        name = form.removeprefix("ascii.").upper()
        raise SettingsError(f"{path}: begins as {name}, but cannot be read as such: {error}") from error
    headings = [Heading(name, str(getattr(table[name], "unit", None) or "")) for name in table.colnames]
    return DeclaredTable(path, headings, [getattr(column, "value", column) for column in table.itercols()])
