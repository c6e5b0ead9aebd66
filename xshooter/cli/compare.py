"""Compare two spectra: flux ratio, velocity shift and S/N ratio by wavelength."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from xshooter.cli.terminal import show
from xshooter.errors import FrameError, ReductionError, SettingsError

if TYPE_CHECKING:
    from xshooter import Spectrum
    from xshooter.model.flux.comparison import Comparison

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_HEADS = ("Angstrom", "flux ratio", "+-", "shift (km/s)", "+-", "S/N ratio by errors", "by scatter")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("first", metavar="A", help="an id in the archive, or a FITS file: ours or ESO's")
    parser.add_argument("second", metavar="B", help="likewise; the figures are A over B")
    parser.add_argument("--archive", type=Path, metavar="DIR", help="the archive's folder, needed for ids")
    parser.add_argument("--output", type=Path, metavar="FILE.png", help="where to save the plot; also .pdf or .svg")


def run(args: Namespace) -> int:
    if args.output and args.output.suffix.lower() not in _PICTURES:
        raise SettingsError(f"{args.output}: the plot's name must end in {', '.join(_PICTURES)}")
    first, second = (_spectrum(name, args.archive) for name in (args.first, args.second))
    try:
        comparison = first.compare(second)
    except ReductionError as error:
        raise SettingsError(f"{args.first} and {args.second}: {error}") from error
    show(f"A: {args.first}  {first!r}\nB: {args.second}  {second!r}\n")
    show("\n".join(_lines(comparison)))
    if args.output:
        (output := args.output.expanduser()).parent.mkdir(parents=True, exist_ok=True)
        comparison.plot().savefig(output, dpi=130)
        show(f"\nThe plot is in {output}")
    return 0


def _spectrum(name: str, archive: Path | None) -> "Spectrum":
    from xshooter import Archive, Spectrum
    from xshooter.formats.products import products_in, why_skipped

    if (path := Path(name).expanduser()).exists():
        found = products_in(path) if not path.is_dir() else []
        for product in found:
            if isinstance(product, Spectrum):
                return product
        reason = "it is a folder" if path.is_dir() else "it is a response or 2D orders" if found else why_skipped(path)
        raise FrameError(f"{path}: holds no 1D spectrum to compare: {reason}")
    if archive is None:
        raise SettingsError(f"{name}: there is no such file; for an id, give --archive")
    opened = Archive(archive, readonly=True)
    if name not in opened.spectra()["id"]:
        raise SettingsError(f"{name}: there is no such file, and no spectrum with this id in {opened.path}")
    return opened.spectrum(name)


def _lines(comparison: "Comparison") -> list[str]:
    from xshooter.reduction.text_layout import section, table

    columns = comparison.table.itercols()
    cells = [[f"{value:{column.info.format}}" for value in column.value] for column in columns]
    ratio, shift, stated, measured = comparison.medians.values()
    medians = ("median", f"{ratio:.3f}", "", f"{shift:.2f}", "", f"{stated:.3f}", f"{measured:.3f}")
    rows = [[cell.replace("nan", "-") for cell in row] for row in (*zip(*cells, strict=True), medians)]
    return table(_HEADS, rows) + section("Notes", comparison.notes)
