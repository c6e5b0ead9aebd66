"""Columns of numbers in a text file: with any common separator and decimal mark, below any title."""

import csv
import re
from itertools import pairwise, takewhile
from operator import not_
from pathlib import Path
from statistics import mode

import numpy as np

from xshooter.errors import SettingsError
from xshooter.fields import Array
from xshooter.formats.text.decoding import read_lines
from xshooter.formats.text.headings import Heading, names_columns, split_headings
from xshooter.instrument.naming import plain_text

MAX_TABLE_BYTES = 20_000_000
MAX_ROWS = 500_000
MAX_LINE = 10_000  # characters

_SEPARATORS = (";", "\t", "|", ",", " ")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan", re.IGNORECASE)
_GROUPED = re.compile(r"\d{1,3}(?P<mark>[ ,.'\u2019])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d+)?")
_LENGTH = re.compile(r"\W*(nm|um|\u03bcm|m|a|aa|\u00e5|ang|angstroms?|microns?|nanomet\w+)\W*", re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's #N/A or #VALUE! is a spoilt cell
_NOTE = re.compile(r"notes?|comments?|remarks?|flags?", re.IGNORECASE)


class TextTable:
    """The rows from the first with two numbers onward. `headings` are blank where the file names no columns.

    `remarks` are the other lines above the rows. `unmatched` is one of them that names columns, but not these.
    """

    def __init__(self, path: Path, text: list[str]) -> None:
        self.path = path
        lines = [(number, line) for number, line in enumerate(text, 1) if any(map(str.isalnum, line))]
        start, self._separator = _first_row([line for _, line in lines[:1000]])
        if not self._separator:
            raise SettingsError(f"{path}: has no rows of numbers; it needs a column of wavelength and one of flux")
        start -= start > 0 and lines[start - 1][1].startswith("#") and not _COMMENT.match(lines[start - 1][1])
        self._rows = [(number, line) for number, line in lines[start:] if not _COMMENT.match(line)]
        above, self._indent = [line for _, line in lines[:start]], 0
        if not self._lay_out(above):  # no heading stands for the empty cells that begin every row, if there are any
            first = (self._cells(line) for _, line in self._rows[:9])
            self._indent = min(len(list(takewhile(not_, cells))) for cells in first)
            self._lay_out(above)
        named = any(heading.is_known for heading in self.headings)
        self.unmatched = "" if named else next(filter(names_columns, reversed(self.remarks)), "")

    def _lay_out(self, above: list[str]) -> bool:
        """Find the rows' width and their headings, and tell whether those name a column that we know."""
        first = [self._cells(line) for _, line in self._rows[:9]]
        self._width, self._filled = mode(map(len, first)), mode(len(_trimmed(cells)) for cells in first)
        self.headings, self.remarks = self._headings(above)
        return any(heading.is_known for heading in self.headings)

    def column(self, index: int) -> Array:
        return np.array([self._number(number, line, index) for number, line in self._rows])

    def _cells(self, line: str) -> list[str]:
        cells = _cells(line, self._separator)
        return cells if any(cells[: self._indent]) else cells[self._indent :]

    def _headings(self, lines: list[str]) -> tuple[list[Heading], list[str]]:
        """From the last line that names the columns, else the last with a cell for each; a row of units joins them."""
        rows = {index: row for index, line in enumerate(lines) if (row := self._names(line))}
        known = [index for index, row in rows.items() if any(Heading(name).is_wavelength for name in row)]
        if not (
            fitting := known
            or [index for index in rows if index >= len(lines) - 2 and not self._is_title(lines[index], rows[index])]
        ):
            return [Heading("")] * self._filled, lines
        at = fitting[-1] if known or not self._units(lines[fitting[-1]]) else fitting[0]
        below = next(((index, row) for index in range(at + 1, len(lines)) if (row := self._units(lines[index]))), None)
        units = [unit.strip("[]-") for unit in below[1]] if below else []
        headings = [Heading(name, "".join(units[place : place + 1])) for place, name in enumerate(rows[at])]
        return headings, [line for index, line in enumerate(lines) if index not in (at, below and below[0])]

    def _is_title(self, line: str, names: list[str]) -> bool:
        """A comment may have as many words as there are columns by chance."""
        plain = not any(heading.is_known or heading.is_error or heading.unit for heading in map(Heading, names))
        return plain and self._separator == " " and line.lstrip().startswith("#")

    def _names(self, line: str) -> list[str]:
        """Empty unless there is one for each column. Last columns that have a name may be empty in the rows."""
        line = line.lstrip("#% ")
        if self._separator != " ":
            names = self._cells(line)
            return names if len(names) >= self._filled and any(map(str.isalpha, line)) else []
        for names in (split_headings(line), line.split()):
            if len(names) >= self._filled and all(map(_NOTE.fullmatch, names[self._filled :])):
                return names
        return []

    def _units(self, line: str) -> list[str]:
        """Empty unless it is a row of units, which a length gives away."""
        line = line.lstrip("#% ")
        cells = re.findall(r"\[[^\]]*\]|\S+", line) if self._separator == " " else self._cells(line)
        fits = len(cells) == self._filled or (self._separator != " " and len(cells) > 1)
        return cells if fits and any(map(_LENGTH.fullmatch, cells)) else []

    def _is_whole(self, cells: list[str]) -> bool:
        """Only empty cells and words may come and go at a row's end: a number more may be a decimal comma's."""
        spare = cells[self._filled :]
        if len(cells) == self._width or (len(cells) >= self._filled and not any(spare)):
            return True
        noted = len(self.headings) > self._filled and (self._separator == " " or len(cells) <= len(self.headings))
        return noted and bool(spare) and all(_as_number(cell) is None for cell in spare)

    def _number(self, number: int, line: str, index: int) -> float:
        cells = self._cells(line)
        value = _as_number(cells[index]) if index < len(cells) and self._is_whole(cells) else None
        if value is None:
            raise SettingsError(
                f"{self.path}, line {number}: {line.strip()[:60]!r} is not a row of {self._width} columns "
                f"with a number in column {index + 1}; mend it, or begin it with #"
            )
        return value


def table_lines(path: Path) -> list[str]:
    lines = read_lines(path, MAX_TABLE_BYTES)
    if len(lines) > MAX_ROWS or max(map(len, lines)) > MAX_LINE:
        raise SettingsError(f"{path}: is past the limits of {MAX_ROWS:,} lines and {MAX_LINE:,} characters in a line")
    return lines


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _first_row(lines: list[str]) -> tuple[int, str]:
    """Its index and separator. A title may hold numbers too, so a row with words needs a like one below it."""
    for index, (line, below) in enumerate(pairwise(lines)):
        for separator in _SEPARATORS:
            pattern = _numeric(line, separator)
            if sum(pattern) >= 2 and (
                all(pattern) or _number_places(line, separator) == _number_places(below, separator)
            ):
                like = (place for place in range(index) if _is_like_row(lines[place], line, separator))
                spoilt = index > 0 and _is_spoilt_row(lines[index - 1], separator, len(pattern))
                return next(like, index - spoilt), separator
    return 0, ""


def _is_like_row(line: str, row: str, separator: str) -> bool:
    """It has numbers, one with a fraction, in two or more of the row's places and in no other."""
    places, cells = _number_places(line, separator), _cells(line, separator)
    fraction = any((_as_number(cell) or 0) % 1 > 0 for cell in cells)
    return fraction and len(places) >= 2 and set(places) <= set(_number_places(row, separator))


def _is_spoilt_row(line: str, separator: str, width: int) -> bool:
    """A cell with a fraction tells a row that has lost a number from a title or a header."""
    cells = [cell for cell in _cells(line, separator) if cell]
    return len(cells) <= width and any((_as_number(cell) or 0) % 1 > 0 for cell in cells)


def _number_places(line: str, separator: str) -> list[int]:
    return [place for place, cell in enumerate(_cells(line, separator)) if _as_number(cell) is not None]


def _numeric(line: str, separator: str) -> list[bool]:
    return [_as_number(cell) is not None for cell in _cells(line, separator) if cell]


def _cells(line: str, separator: str) -> list[str]:
    """Empty ones keep their places, but for those outside bars that frame the line."""
    line = line.partition("#")[0].strip(" |" if separator == "|" else " ")
    cells = line.split() if separator == " " else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip(" \t\"'") if cell.isascii() else plain_text(cell).strip("\"'") for cell in cells]


def _as_number(cell: str) -> float | None:
    """'3,500' is three and a half: a comma or a point groups thousands only beside the other as decimal mark."""
    grouped = _GROUPED.fullmatch(cell)
    if grouped and not _NUMBER.fullmatch(cell):
        cell = cell.replace(grouped["mark"], "")
    return float(cell.lower().replace(",", ".").replace("d", "e")) if _NUMBER.fullmatch(cell) else None
