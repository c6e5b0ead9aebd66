"""Find damaged, missing and unindexed files in an archive, or make its index anew."""

from argparse import ArgumentParser, Namespace

from xshooter.cli.options import add_archive
from xshooter.cli.terminal import progress, show
from xshooter.reduction.text_layout import counted, section

_ADVICE = (
    "Restore damaged or missing files from a backup, or run `xshooter check --rebuild`, which indexes just the sound "
    "files, and then reduce or ingest those nights again."
)


def add_arguments(parser: ArgumentParser) -> None:
    add_archive(parser)
    parser.add_argument("--rebuild", action="store_true", help="make the index anew from the HDF5 files")


def run(args: Namespace) -> int:
    from xshooter.archive.integrity import check, rebuild

    root = args.archive.expanduser().absolute()
    found = (rebuild if args.rebuild else check)(root, progress)
    sound = f"{counted(found.sound, 'sound file')}{' indexed' * args.rebuild}"
    lines = [f"{root}: {sound}, {counted(len(found.problems), 'problem')}"]
    lines += section("Notes", found.notes) + section("Problems", found.problems)
    show("\n".join([*lines, "", _ADVICE] if found.problems else lines))
    return 1 if found.problems else 0
