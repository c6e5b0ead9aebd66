"""Reduce raw frames to flux-calibrated spectra, in an archive."""

import os
from argparse import ArgumentParser, Namespace
from contextlib import nullcontext
from pathlib import Path

from xshooter.cli.options import add_archive
from xshooter.cli.terminal import show


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("raw", nargs="+", type=Path, metavar="RAW", help="folders or files, of any number of nights")
    add_archive(parser)
    parser.add_argument(
        "--export", type=Path, metavar="DIR", help="write every spectrum of these frames there, as FITS"
    )
    parser.add_argument("--arm", help="only this arm: UVB, VIS or NIR")
    parser.add_argument("--jobs", type=int, metavar="N", help="how many cores to use (default: all)")
    parser.add_argument("--settings", type=Path, metavar="FILE.toml", help="see `xshooter settings`")
    parser.add_argument("--dry-run", action="store_true", help="show the plan and what is missing, and write nothing")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")


def run(args: Namespace) -> int:
    from xshooter.archive.index.database import Database
    from xshooter.reduction.running.pool import early_worker

    here = not args.dry_run and args.scheduler is None and (args.jobs or os.cpu_count() or 1) > 1
    # A new archive means work for every core, and workers that start together share their imports.
    with early_worker() if here and Database(args.archive).path.exists() else nullcontext():
        return _reduce(args)


def _reduce(args: Namespace) -> int:
    from xshooter import Night, Settings
    from xshooter.reduction.running.cluster import connect

    settings = Settings.read(args.settings) if args.settings else Settings()
    night = Night.from_directory(*args.raw, arm=args.arm, archive=args.archive)
    if args.dry_run:
        show(night.plan(args.archive, settings))
        return 1 if night.failures else 0
    with connect(args.scheduler) if args.scheduler is not None else nullcontext() as client:
        result = night.reduce(args.archive, settings, jobs=args.jobs, client=client, export=args.export, progress=True)
    show(result)
    return 1 if result.failures else 0
