"""Take ESO's products into an archive (Phase 3, MERGE1D, ORDER1D, ORDER2D, responses), or exported spectra."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from xshooter.cli.options import add_archive
from xshooter.cli.terminal import progress, show
from xshooter.errors import FrameError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="FILE_OR_DIR", help="folders are searched in depth")
    add_archive(parser)
    parser.add_argument("--settings", type=Path, metavar="FILE.toml", help="for ORDER2D files, which we reduce further")
    parser.add_argument(
        "--calibrate", action="store_true", help="turn counts into fluxes with the standard in ESO's response file"
    )


def run(args: Namespace) -> int:
    from xshooter import Archive, Settings
    from xshooter.archive.holdings import Holdings
    from xshooter.formats.fits.download import find_files
    from xshooter.reduction.ingest import ingest, responses_first

    settings, unreadable = Settings.read(args.settings) if args.settings else Settings(), list[FrameError]()
    files = list(find_files((path.expanduser() for path in args.paths), unreadable))
    if not files:
        raise unreadable[0] if unreadable else FrameError(f"{', '.join(map(str, args.paths))}: there is no file in it")
    files = responses_first(files) if args.calibrate else files
    result = ingest(progress(files), Holdings(Archive(args.archive).path), settings, calibrate=args.calibrate)
    result.failures += unreadable
    show(result)
    return 1 if result.failures else 0
