"""Nights with a known truth: made on demand, reduced from the command line, and scored.

They take several GB and are kept in the folder that XSHOOTER_NIGHTS names, by default build/nights.
"""

import hashlib
import os
import tempfile
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from benchmarks.measuring import xshooter
from xshooter.formats.fits.download import survey

CHECKOUT = Path(__file__).resolve().parents[1]
SPANS = {"UVB": (3200, 5550), "VIS": (5650, 10000)}  # Angstrom, over which a spectrum is judged


@dataclass(frozen=True)
class Figure:
    spectrum: str
    name: str
    value: float
    holds: bool


@dataclass(frozen=True)
class Score:
    figures: list[Figure]
    text: str

    def __str__(self):
        return f"{len(self.figures) - len(self.short)} of {len(self.figures)}"

    @property
    def short(self):
        return [figure for figure in self.figures if not figure.holds]

    def values(self, name, spectrum=""):
        return [each.value for each in self.figures if each.name == name and each.spectrum.startswith(spectrum)]


@dataclass(frozen=True)
class JudgedNight(ABC):
    """A kind of night also names its `JUDGED` nights, the `SERIES` that follows plain, and its figure of `NOISE`."""

    name: str

    @property
    @abstractmethod
    def recipe(self):
        """A text that changes when the night would."""

    @property
    @abstractmethod
    def state(self):
        """The date, the dip's wavelength and the relative throughput."""

    @abstractmethod
    def make(self, folder):
        """Write the frames into `folder`/raw."""

    @abstractmethod
    def score(self, export):
        """The Score of the spectra in a folder."""

    @abstractmethod
    def true_shifts(self, arm):
        """By file, each exposure's flexure in pixels and its slit."""

    @abstractmethod
    def true_spectrum(self, target, arm, slit):
        """With the columns wave, flux and telluric."""

    @property
    def place(self):
        cache = Path(os.environ.get("XSHOOTER_NIGHTS") or CHECKOUT / "build/nights").absolute()
        return cache / f"{self.name}-{hashlib.sha256(self.recipe.encode()).hexdigest()[:8]}"

    @cached_property
    def folder(self):
        if not self.place.exists():
            self.place.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self.place.parent) as unfinished:
                self.make(Path(unfinished, "night"))
                Path(unfinished, "night").rename(self.place)
        return self.place

    @property
    def raw(self):
        return self.folder / "raw"

    @cached_property
    def frames(self):
        return survey([self.raw]).frames

    def reduce(self, folder, *options, raw=None, archive=None, status=0):
        """The night, or the frames in `raw` in its place, into `folder`."""
        archive, export = archive or folder / "archive", folder / "spectra"
        cost = xshooter("reduce", raw or self.raw, "--archive", archive, "--export", export, *options, status=status)
        return Reduction(self, archive, self.score(export), cost.output)


@dataclass(frozen=True)
class Reduction:
    night: JudgedNight
    archive: Path
    score: Score
    output: str
