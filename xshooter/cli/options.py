"""The options that several commands share."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xshooter.errors import ArchiveError, SettingsError
from xshooter.instrument.naming import name_matches, nearest_targets

if TYPE_CHECKING:
    from astropy.table import QTable

    from xshooter import Archive

_FILTERS = {
    "target": ("NAME", "whatever its case, spacing and hyphens; * and ? are wildcards"),
    "arm": ("ARM", "UVB, VIS, NIR, UVB+VIS or UVB+VIS+NIR"),
    "start": ("DATE", "the first night, by the date on which it begins"),
    "end": ("DATE", "the last night"),
    "programme": ("ID", "ESO's id of the observing programme, with the run's letter or without"),
}


def add_archive(parser: ArgumentParser) -> None:
    parser.add_argument("--archive", type=Path, required=True, metavar="DIR", help="the archive's folder")


def add_filters(parser: ArgumentParser) -> None:
    for name, (metavar, meaning) in _FILTERS.items():
        parser.add_argument(f"--{name}", metavar=metavar, help=meaning)


def filters(args: Namespace) -> dict[str, Any]:
    """As the archive's queries take them."""
    return {name: getattr(args, name) for name in _FILTERS}


def chosen_spectra(archive: "Archive", args: Namespace) -> "QTable | None":
    """The current versions of those that the filters find. None if ids are given instead."""
    asked = {name: value for name, value in filters(args).items() if value is not None}
    if args.ids and asked:
        raise SettingsError(f"give either ids or --{next(iter(asked))}, not both")
    if args.ids:
        return None
    spectra = archive.spectra(**asked)
    if not len(spectra):
        conditions = "".join(f" --{name} {value}" for name, value in asked.items())
        raise ArchiveError(f"{archive.path} has no spectrum{conditions and ' for'}{conditions}{target_hint(args)}")
    return spectra[spectra["newest"]]


def target_hint(args: Namespace) -> str:
    """To end the message that nothing was found: the nearest names, if the archive has no such target."""
    from xshooter.archive.holdings import Holdings

    if args.target is None:
        return ""
    targets = Holdings(args.archive.expanduser().absolute(), readonly=True).targets()
    if any(name_matches(args.target, target) for target in targets):
        return ""
    return f": no target is called {args.target!r}; {nearest_targets(args.target, targets)}"
