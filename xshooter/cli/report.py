"""Write one HTML page that works offline: the instrument's trends over the nights, or one night in full."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from xshooter.cli.options import add_archive
from xshooter.cli.terminal import show


def add_arguments(parser: ArgumentParser) -> None:
    add_archive(parser)
    parser.add_argument("--output", type=Path, required=True, metavar="FILE.html", help="the page to write")
    parser.add_argument("--start", metavar="DATE", help="the first night, by the date on which it begins")
    parser.add_argument("--end", metavar="DATE", help="the last night")
    parser.add_argument("--night", metavar="DATE", help="this night's spectra, control plots and warnings instead")


def run(args: Namespace) -> int:
    from xshooter.archive import Archive
    from xshooter.reports.page import write_report

    archive = Archive(args.archive, readonly=True)
    show(f"Report: {write_report(archive, args.output, start=args.start, end=args.end, night=args.night)}")
    return 0
