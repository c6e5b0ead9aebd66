"""Write spectra of an archive as FITS files."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from xshooter.cli.options import add_archive, add_filters, chosen_spectra
from xshooter.cli.terminal import show
from xshooter.errors import XshooterError
from xshooter.instrument.arms import ARMS

if TYPE_CHECKING:
    from xshooter import Spectrum


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "ids", nargs="*", metavar="ID", help="from `xshooter list` (default: the current version of each)"
    )
    add_archive(parser)
    parser.add_argument("--output", type=Path, default=Path(), metavar="DIR", help="where to (default: here)")
    add_filters(parser)
    parser.add_argument("--vacuum", action="store_true", help="wavelengths in vacuum, not in air")
    parser.add_argument("--barycentric", action="store_true", help="wavelengths as seen from the barycentre")
    parser.add_argument("--phase3", action="store_true", help="the one-row layout of ESO's archive")
    parser.add_argument("--telluric", action="store_true", help="divide by the air's transmission")
    parser.add_argument("--2d", dest="image", action="store_true", help="also the 2D spectrum of each point source")
    parser.add_argument("--sky", action="store_true", help="also each exposure's sky model and its residual")


def run(args: Namespace) -> int:
    from xshooter import Archive

    archive, status = Archive(args.archive, readonly=True), 0
    found = chosen_spectra(archive, args)
    for id in args.ids if found is None else found["id"]:
        try:
            for path in _write(archive.spectrum(id), args):
                show(path)
        except XshooterError as error:
            show(f"xshooter export: {error}", sys.stderr)
            status = 1
    return status


def _with_image(spectrum: "Spectrum", args: Namespace) -> tuple["Spectrum", XshooterError | None]:
    """The 1D spectrum is written even if its image fails. What never has one is passed over, unless it was named."""
    named = args.ids or (args.arm and spectrum.arm not in ARMS)
    try:
        return spectrum.with_image() if args.image and (spectrum.load_sensitivity or named) else spectrum, None
    except XshooterError as error:
        return spectrum, error


def _write(spectrum: "Spectrum", args: Namespace) -> Iterator[Path]:
    from xshooter.formats.fits.export import export_spectrum, file_stem, write_sky

    folder = args.output.expanduser()
    spectrum, trouble = _with_image(spectrum, args)
    shown = spectrum.correct_telluric() if args.telluric else spectrum
    yield from export_spectrum(shown, folder, vacuum=args.vacuum, barycentric=args.barycentric, phase3=args.phase3)
    if trouble:
        raise trouble
    # Joined arms and combinations have no exposures of their own, but may be all that was asked for.
    if args.sky and (args.ids or (not spectrum.barycentric and (spectrum.arm in ARMS or args.arm))):
        for number, exposure in enumerate(spectrum.exposures, start=1):
            yield write_sky(exposure, folder / f"{file_stem(spectrum)}_sky{number}.fits")
