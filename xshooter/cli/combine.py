"""Combine a target's observations, from any nights, into one spectrum for each arm and one of the arms joined."""

import sys
from argparse import ArgumentParser, Namespace
from collections import Counter, defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

from xshooter.cli.options import add_archive, add_filters, chosen_spectra
from xshooter.cli.terminal import show
from xshooter.errors import SettingsError, XshooterError
from xshooter.instrument.arms import ARMS
from xshooter.instrument.naming import target_key
from xshooter.reduction.text_layout import counted, section, table

if TYPE_CHECKING:
    from xshooter import Archive, Spectrum


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("ids", nargs="*", metavar="ID", help="the spectra to combine, in place of --target")
    add_archive(parser)
    add_filters(parser)
    parser.add_argument("--export", type=Path, metavar="DIR", help="write the combinations there, as FITS")


def run(args: Namespace) -> int:
    from xshooter import Archive

    if not args.ids and args.target is None:
        raise SettingsError("say what to combine: --target NAME, or the ids of spectra")
    targets = _by_target(Archive(args.archive, readonly=True), args)  # a mistyped folder must not become an archive
    archive, status, rows, made = Archive(args.archive), 0, [], []
    for ids in targets:
        try:
            made += (spectra := archive._combinations(ids))
            rows += [_row(spectrum, _exported(spectrum, args.export)) for spectrum in spectra]
        except XshooterError as error:
            if len(targets) == 1:
                raise
            show(f"xshooter combine: {error}", sys.stderr)
            status = 1
    show("\n".join([*table(("target", "arm", "nights", "time (s)", "S/N", "R", "id", "file"), rows), *_remarks(made)]))
    return status


def _by_target(archive: "Archive", args: Namespace) -> list[list[str]]:
    """A pattern may find several targets: each is combined by itself."""
    if (found := chosen_spectra(archive, args)) is None:
        return [args.ids]
    targets = defaultdict(list)
    for row in found[~found["combined"]]:
        targets[target_key(row["target"])].append(row["id"])
    return list(targets.values()) or [[]]


def _exported(spectrum: "Spectrum", folder: Path | None) -> str:
    from xshooter.formats.fits.export import export_spectrum

    return str(export_spectrum(spectrum, folder.expanduser())[0]) if folder else "-"


def _row(spectrum: "Spectrum", file: str) -> tuple[str, ...]:
    assert spectrum.origin, "it comes from the archive"
    nights, power = {frame.night for frame in spectrum.origin.frames}, spectrum.resolving_power
    figures = f"{spectrum.exptime:.0f}", f"{spectrum.signal_to_noise:z.1f}", f"{power:.0f}" if power else "-"
    return spectrum.target, spectrum.arm, str(len(nights)), *figures, spectrum.origin.id, file


def _remarks(spectra: list["Spectrum"]) -> list[str]:
    """The observations' own fallbacks are only counted: told again, they would bury what the combination found."""
    from xshooter.model.flux.combination import OBSERVATION

    failed = {
        f"{each.target}: {check.message}": None for each in spectra for check in each.check_results if check.message
    }
    steps = [(each.target, step) for each in spectra if each.arm in ARMS for step in each.history]
    own = {f"{target}: {note}": None for target, step in steps if step.name != OBSERVATION for note in step.fallbacks}
    older = Counter(target for target, step in steps if step.name == OBSERVATION for _ in step.fallbacks)
    counts = (
        f"{target}: the history has {counted(count, 'fallback')} of the observations themselves"
        for target, count in older.items()
    )
    return section("Failed checks", failed) + section("Fallbacks", [*(n for n in own if n not in failed), *counts])
