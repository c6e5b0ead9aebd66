"""The options that several commands share."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from xshooter.instrument.naming import name_matches, nearest_targets

_FILTERS = {
    "target": ("NAME", "whatever its case, spacing and hyphens; * and ? are wildcards"),
    "arm": ("ARM", "UVB, VIS, NIR, UVB+VIS or UVB+VIS+NIR"),
    "start": ("DATE", "the first night, by the date on which it begins"),
    "end": ("DATE", "the last night"),
}


def add_archive(parser: ArgumentParser) -> None:
    parser.add_argument("--archive", type=Path, required=True, metavar="DIR", help="the archive's folder")


def add_filters(parser: ArgumentParser) -> None:
    for name, (metavar, meaning) in _FILTERS.items():
        parser.add_argument(f"--{name}", metavar=metavar, help=meaning)


def filters(args: Namespace) -> dict[str, Any]:
    """As the archive's queries take them."""
    return {name: getattr(args, name) for name in _FILTERS}


def target_hint(args: Namespace) -> str:
    """To end the message that nothing was found: the nearest names, if the archive has no such target."""
    from xshooter.archive.holdings import Holdings

    if args.target is None:
        return ""
    targets = Holdings(args.archive.expanduser().absolute(), readonly=True).targets()
    if any(name_matches(args.target, target) for target in targets):
        return ""
    return f": no target is called {args.target!r}; {nearest_targets(args.target, targets)}"
