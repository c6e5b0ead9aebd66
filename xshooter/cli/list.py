"""List the spectra, exposures, calibrations, nights or failures of an archive, or one of its trends."""

import csv
import math
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from xshooter.cli import trends
from xshooter.cli.options import add_archive, add_filters, filters, target_hint
from xshooter.cli.terminal import show
from xshooter.errors import SettingsError
from xshooter.reduction import text_layout

if TYPE_CHECKING:
    from astropy.table import QTable

# What fits a terminal; CSV has every column.
_SHOWN = {
    "spectra": "id night arm target slit exptime signal_to_noise calibrated source version",
    "exposures": "id time arm target frame_kind mode slit exptime airmass version",
    "calibrations": "id night arm kind mode slit source version flag",
    "nights": "night exposures spectra calibrations flagged size",
    "failures": "id night arm target kind message",
}
_FILTERS = {
    "kind": ("KIND", "of calibration: bias, badpixels, wavelength, flat, illumination, afc or sensitivity"),
    "slit": ("ARCSEC", "the slit's width"),
    "mode": ("MODE", "STARE, NOD, OFFSET, or parts of a read mode like 100k/hg/1x2"),
    "near": ("'RA DEC'", "in degrees, or like '16:23:34 -39:13:46'"),
    "radius": ("ARCSEC", "around --near (default: 60)"),
    "behind": ("ID", "what this product was made from"),
    "using": ("ID", "what was made from this product"),
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("what", nargs="?", type=str.lower, choices=[*_SHOWN, *trends.TRENDS], help="default: spectra")
    trends.add_arguments(parser)
    add_archive(parser)
    add_filters(parser)
    for name, (metavar, meaning) in _FILTERS.items():
        parser.add_argument(f"--{name}", metavar=metavar, help=meaning)
    parser.add_argument("--csv", action="store_true", help="print every column, as CSV")


def run(args: Namespace) -> int:
    what = args.what or ("calibrations" if args.kind else "spectra")
    table = _query(what, args)
    hint = "" if len(table) else target_hint(args)
    nothing = "" if len(table) else f"No {what} found in {args.archive}{hint}"
    if args.csv:
        rows = ([_inert(value) for value in row] for row in _rows(table))
        csv.writer(sys.stdout, lineterminator="\n").writerows([table.colnames, *rows])
        if hint:
            show(nothing, sys.stderr)
    elif what in trends.TRENDS:
        show(nothing or "\n".join(_lines(table, lambda value: f"{value:.2f}" if value >= 100 else f"{value:.4g}")))
    else:
        superseded = "newest" in table.colnames and not all(table["newest"])
        combined = "combined" in table.colnames and any(table["combined"])
        shown = table[_SHOWN[what].split() + ["newest"] * superseded + ["combined"] * combined]
        show(nothing or "\n".join(_lines(shown, lambda value: f"{round(value, 2):g}") + _failed_checks(table)))
    return 0


def _query(what: str, args: Namespace) -> "QTable":
    from xshooter import Archive

    if args.kind and what != "calibrations":
        raise SettingsError(f"--kind is for calibrations, not {what}")
    given = filters(args) | {name: getattr(args, name) for name in (*_FILTERS, *trends.OPTIONS)}
    asked = {name: value for name, value in given.items() if value is not None}
    archive = Archive(args.archive, readonly=True)
    if what in trends.TRENDS:
        return trends.trend(archive.trends, what, asked)
    checked = asked if what == "failures" else {name: asked[name] for name in trends.OPTIONS if name in asked}
    trends.require_accepted(query := getattr(archive, what), what, checked)
    return query(**asked)


def _rows(table: "QTable") -> list[list[Any]]:
    """Plain values; what was not measured is empty."""
    columns = [column.value.tolist() for column in table.itercols()]
    return [["" if isinstance(v, float) and math.isnan(v) else v for v in row] for row in zip(*columns, strict=True)]


def _lines(table: "QTable", number: Callable[[float], str]) -> list[str]:
    units = {name: getattr(table[name], "unit", None) for name in table.colnames}
    heads = [f"{name} ({unit})" if unit else name for name, unit in units.items()]
    cells = ([number(v) if isinstance(v, float) else str(v) for v in row] for row in _rows(table))
    return text_layout.table(heads, cells)


def _failed_checks(table: "QTable") -> list[str]:
    """Under the table, since whole sentences would not fit a column."""
    failed = table[table["failed_checks"] != ""] if "failed_checks" in table.colnames else ()
    return text_layout.section(
        "Failed checks", (f"{row['id']} {row['target']}: {row['failed_checks']}" for row in failed)
    )


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula; an apostrophe before it keeps it text."""
    if not isinstance(value, str):
        return value
    text = text_layout.printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
