"""Write one HTML page that works offline: the instrument's trends over the nights, or one night in full."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from xshooter.cli.options import add_archive
from xshooter.cli.terminal import show


def add_arguments(parser: ArgumentParser) -> None:
    add_archive(parser)
    parser.add_argument("--output", type=Path, required=True, metavar="FILE.html", help="the page to write")
    parser.add_argument("--start", metavar="DATE", help="the first night, by the date on which it begins")
    parser.add_argument("--end", metavar="DATE", help="the last night")
    parser.add_argument("--night", metavar="DATE", help="this night's spectra, control plots and warnings instead")
    parser.add_argument(
        "--pages",
        type=_count,
        default=0,
        metavar="N|all",
        help="also write the own reports of the latest N nights, or of all, in FILE_nights/, and link to them",
    )


def _count(text: str) -> int | None:
    if text != "all" and not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is neither a number of nights nor 'all'")
    return None if text == "all" else int(text)


def run(args: Namespace) -> int:
    from xshooter.archive import Archive
    from xshooter.reports.page import write_report

    archive = Archive(args.archive, readonly=True)
    path = write_report(archive, args.output, start=args.start, end=args.end, night=args.night, night_pages=args.pages)
    show(f"Report: {path}")
    return 0
