"""Columns of numbers in a text file: with any common separator and decimal mark, below any title."""

import csv
import re
from pathlib import Path

import numpy as np

from xshooter.errors import SettingsError
from xshooter.fields import Array
from xshooter.formats.text import read_lines
from xshooter.instrument.naming import plain_text

MAX_TABLE_BYTES = 20_000_000
MAX_ROWS = 500_000
MAX_LINE = 10_000  # characters

_SEPARATORS = (";", "\t", "|", ",", " ")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan", re.IGNORECASE)
_GROUPED = re.compile(r"\d{1,3}(?P<mark>[ ,.'\u2019])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d+)?")
_HEADING = re.compile(r"[^\s(\[]+(?:\s*(?:\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)))?")  # 'flux (erg / s)' is one


class TextTable:
    """The rows from the first with two numbers onward. `headings` are empty where the file names no columns."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = _filled_lines(path)
        found = ((index, mark) for index, (_, line) in enumerate(lines[:1000]) if (mark := _separator(line)))
        start, self._separator = next(found, (0, ""))
        if not self._separator:
            raise SettingsError(f"{path}: has no rows of numbers; it needs a column of wavelength and one of flux")
        self._rows = [(number, line) for number, line in lines[start:] if not line.lstrip().startswith("#")]
        self.headings = self._headings([line for _, line in lines[:start]], len(self._cells(lines[start][1])))

    def column(self, index: int) -> Array:
        return np.array([self._number(number, line, index) for number, line in self._rows])

    def _cells(self, line: str) -> list[str]:
        return _cells(line, self._separator)

    def _headings(self, lines: list[str], width: int) -> list[str]:
        """From the last line with a cell for each column. A line of units below the names joins them."""
        split = _HEADING.findall if self._separator == " " else self._cells
        rows = [split(line.lstrip("# ")) for line in lines[-3:] if any(map(str.isalpha, line))]
        rows = [row for row in rows[-2:] if len(row) == width]
        if len(rows) == 2 and re.fullmatch(r"\W*(nm|um|a|aa|\u00e5|angstroms?|microns?)\W*", rows[1][0].lower()):
            return [f"{name} [{unit.strip('[]')}]" for name, unit in zip(*rows, strict=True)]
        return rows[-1] if rows else [""] * width

    def _number(self, number: int, line: str, index: int) -> float:
        cells = self._cells(line)
        value = _as_number(cells[index]) if len(cells) == len(self.headings) else None
        if value is None:
            raise SettingsError(
                f"{self.path}, line {number}: {line.strip()[:60]!r} is not a row of {len(self.headings)} columns "
                f"with a number in column {index + 1}; mend it, or begin it with #"
            )
        return value


def _filled_lines(path: Path) -> list[tuple[int, str]]:
    lines = read_lines(path, MAX_TABLE_BYTES)
    if len(lines) > MAX_ROWS or max(map(len, lines)) > MAX_LINE:
        raise SettingsError(f"{path}: is past the limits of {MAX_ROWS:,} lines and {MAX_LINE:,} characters in a line")
    return [(number, line) for number, line in enumerate(lines, 1) if any(map(str.isalnum, line))]


def _separator(line: str) -> str | None:
    """That which parts a line into at least two numbers, and more numbers than words."""
    if line.lstrip().startswith("#"):
        return None
    for separator in _SEPARATORS:
        numeric = [_as_number(cell) is not None for cell in _cells(line, separator) if cell]
        if sum(numeric) >= 2 and 2 * sum(numeric) > len(numeric):
            return separator
    return None


def _cells(line: str, separator: str) -> list[str]:
    line = line.partition("#")[0].strip().strip(separator)
    cells = line.split() if separator == " " else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip(" \t\"'") if cell.isascii() else plain_text(cell).strip("\"'") for cell in cells]


def _as_number(cell: str) -> float | None:
    """'3,500' is three and a half: a comma or a point groups thousands only beside the other as decimal mark."""
    grouped = _GROUPED.fullmatch(cell)
    if grouped and not _NUMBER.fullmatch(cell):
        cell = cell.replace(grouped["mark"], "")
    return float(cell.lower().replace(",", ".").replace("d", "e")) if _NUMBER.fullmatch(cell) else None
