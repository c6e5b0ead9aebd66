"""A spectrum as a text table: CSV, ECSV or plain columns."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

from astropy.io import fits
from astropy.table import Table

_CONTAINER = ("SIMPLE", "BITPIX", "NAXIS", "EXTEND", "LONGSTRN")  # cards that mean nothing outside FITS


def _bare(table: Table, header: fits.Header, separator: str) -> str:
    """Names and numbers alone, since spreadsheets know no comments."""
    return _lines(separator.join(table.colnames), *_rows(table, separator))


def _commented(table: Table, header: fits.Header) -> str:
    """The names come first, where NumPy and Astropy look for them."""
    units = ", ".join(f"{column.name} in {column.unit}" for column in table.itercols() if column.unit)
    cards = (f"# {card.keyword}: {card.value}" for card in header.cards if card.keyword not in _CONTAINER)
    return _lines("# " + " ".join(table.colnames), f"# {units}", *cards, *_rows(table, " "))


def _ecsv(table: Table, header: fits.Header) -> str:
    meta: dict[str, Any] = {key: header[key] for key in header if key not in _CONTAINER}
    meta |= {key: list(header[key]) for key in ("COMMENT", "HISTORY") if key in header}
    Table(table, meta=meta).write(text := io.StringIO(), format="ascii.ecsv")
    return text.getvalue()


def _rows(table: Table, separator: str) -> list[str]:
    return [separator.join(map(repr, row)) for row in zip(*(c.tolist() for c in table.itercols()), strict=True)]


def _lines(*lines: str) -> str:
    return "\n".join(lines) + "\n"


# By the ending of a file's name. Each takes the table and the primary header that the FITS file would have.
TEXT_FORMATS: dict[str, Callable[[Table, fits.Header], str]] = {
    ".csv": partial(_bare, separator=","),
    ".tsv": partial(_bare, separator="\t"),
    ".ecsv": _ecsv,
    **dict.fromkeys((".txt", ".text", ".dat", ".asc", ".ascii"), _commented),
}
