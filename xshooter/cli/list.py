"""List the spectra, exposures, calibrations or nights of an archive."""

import csv
import math
import sys
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from xshooter.cli.options import add_archive, add_filters, filters
from xshooter.cli.terminal import show
from xshooter.errors import SettingsError
from xshooter.reduction import listing

if TYPE_CHECKING:
    from astropy.table import QTable

# What fits a terminal; CSV has every column.
_SHOWN = {
    "spectra": "id night arm target slit exptime signal_to_noise calibrated source version",
    "exposures": "id time arm target frame_kind mode slit exptime airmass version",
    "calibrations": "id night arm kind mode slit source version flag",
    "nights": "night exposures spectra calibrations flagged size",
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
    parser.add_argument("what", nargs="?", type=str.lower, choices=_SHOWN, help="default: spectra")
    add_archive(parser)
    add_filters(parser)
    for name, (metavar, meaning) in _FILTERS.items():
        parser.add_argument(f"--{name}", metavar=metavar, help=meaning)
    parser.add_argument("--csv", action="store_true", help="print every column, as CSV")


def run(args: Namespace) -> int:
    from xshooter import Archive

    what = args.what or ("calibrations" if args.kind else "spectra")
    if args.kind and what != "calibrations":
        raise SettingsError(f"--kind is for calibrations, not {what}")
    asked = {name: getattr(args, name) for name in _FILTERS if getattr(args, name) is not None}
    table = getattr(Archive(args.archive, readonly=True), what)(**filters(args), **asked)
    if args.csv:
        rows = ([_inert(value) for value in row] for row in _rows(table))
        csv.writer(sys.stdout, lineterminator="\n").writerows([table.colnames, *rows])
    else:
        show(
            "\n".join(_lines(table[_SHOWN[what].split()]) + _failed_checks(table))
            or f"No {what} found in {args.archive}"
        )
    return 0


def _rows(table: "QTable") -> list[list[Any]]:
    """Plain values; what was not measured is empty."""
    columns = [column.value.tolist() for column in table.itercols()]
    return [["" if isinstance(v, float) and math.isnan(v) else v for v in row] for row in zip(*columns, strict=True)]


def _lines(table: "QTable") -> list[str]:
    units = {name: getattr(table[name], "unit", None) for name in table.colnames}
    heads = [f"{name} ({unit})" if unit else name for name, unit in units.items()]
    cells = ([f"{round(v, 2):g}" if isinstance(v, float) else str(v) for v in row] for row in _rows(table))
    return listing.table(heads, cells)


def _failed_checks(table: "QTable") -> list[str]:
    """Under the table, since whole sentences would not fit a column."""
    failed = table[table["failed_checks"] != ""] if "failed_checks" in table.colnames else ()
    return listing.section("Failed checks", (f"{row['id']} {row['target']}: {row['failed_checks']}" for row in failed))


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula; an apostrophe before it keeps it text."""
    if not isinstance(value, str):
        return value
    text = listing.printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
