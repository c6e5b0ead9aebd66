"""Simulate three small nights, reduce them, and leave spectra, a plot and reports."""

import shutil
from argparse import ArgumentParser, Namespace
from pathlib import Path

from xshooter.cli.terminal import show
from xshooter.errors import SettingsError

_MARK = "SYNTHETIC.txt"
_SYNTHETIC = "All of it is synthetic: `xshooter demo` simulated the frames, and no telescope took them."
_FILES = {
    "raw": "the raw frames",
    "archive": "the archive: open it with xshooter.Archive, or `xshooter list`",
    "spectra": "the spectra, as FITS",
    "spectrum.png": "a plot of one of them, over all three arms",
    "night.html": "the first night's report, with its control plots",
    "report_nights": "that of each night",
    "report.html": "the report on all nights: open this one first",
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--output", type=Path, default=Path("xshooter-demo"), metavar="DIR", help="a new folder (default: %(default)s)"
    )


def run(args: Namespace) -> int:
    from xshooter.archive import Archive
    from xshooter.reduction.night import Night
    from xshooter.reports.page import write_report
    from xshooter.simulation import simulate_night
    from xshooter.simulation.demo_nights import DEMO_NIGHTS

    folder = _claim(args.output.expanduser())
    for plan in DEMO_NIGHTS:
        show(f"Simulating the night of {plan.date}")
        simulate_night(plan, folder / "raw" / plan.date)
    archive = Archive(folder / "archive")
    result = Night.from_directory(folder / "raw").reduce(archive, export=folder / "spectra", progress=True)
    show(f"{result}\n\nWriting the plot and the reports")
    for id in archive.spectra(target=DEMO_NIGHTS[0].observations[-1].target, arm="UVB+VIS+NIR")["id"][:1]:
        archive.spectrum(id).plot().savefig(folder / "spectrum.png", dpi=130)
    write_report(archive, folder / "report.html", remark="Synthetic data", night_pages=None)
    shutil.copy(folder / "report_nights" / f"{DEMO_NIGHTS[0].date}.html", folder / "night.html")
    show("\n".join(["", _SYNTHETIC, *(f"  {folder}/{name:<14}{meaning}" for name, meaning in _FILES.items())]))
    return 1 if result.failures else 0


def _claim(folder: Path) -> Path:
    """Synthetic nights must never get into an archive of real ones."""
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()) and not (folder / _MARK).exists():
        raise SettingsError(f"{folder} holds other files than a demo's: choose a new folder with --output")
    (folder / _MARK).write_text(f"{_SYNTHETIC}\n")
    return folder
