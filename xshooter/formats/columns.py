"""Columns of numbers in a text file: with any common separator and decimal mark, below any title."""

import csv
import re
from itertools import pairwise
from pathlib import Path
from statistics import mode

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
        start, self._separator = _first_row([line for _, line in lines[:1000]])
        if not self._separator:
            raise SettingsError(f"{path}: has no rows of numbers; it needs a column of wavelength and one of flux")
        self._rows = [(number, line) for number, line in lines[start:] if not line.lstrip().startswith("#")]
        width = mode(len(self._cells(line)) for _, line in self._rows[:9])
        self.headings = self._headings([line for _, line in lines[:start]], width)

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


def _first_row(lines: list[str]) -> tuple[int, str]:
    """Its index and separator. A title may hold numbers too, so a row with words needs a like one below it."""
    for index, (line, below) in enumerate(pairwise(lines)):
        for separator in _SEPARATORS:
            pattern = _numeric(line, separator)
            if sum(pattern) >= 2 and (all(pattern) or pattern == _numeric(below, separator)):
                return index - (index > 0 and _is_spoilt_row(lines[index - 1], separator, len(pattern))), separator
    return 0, ""


def _is_spoilt_row(line: str, separator: str, width: int) -> bool:
    """A cell with a fraction tells a row that has lost a number from a title or a header."""
    cells = _cells(line, separator)
    return len(cells) <= width and any((_as_number(cell) or 0) % 1 > 0 for cell in cells)


def _numeric(line: str, separator: str) -> list[bool]:
    return [_as_number(cell) is not None for cell in _cells(line, separator) if cell]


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
