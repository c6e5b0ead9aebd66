"""Nights of the replica: made on demand, reduced from the command line, and judged by the replica's own scorer.

They take about 6 GB and are kept in the folder that XSHOOTER_NIGHTS names, by default build/nights.
"""

import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from benchmarks.measuring import xshooter
from xshooter.formats.survey import survey

CHECKOUT = Path(__file__).resolve().parents[1]
SHARED = CHECKOUT.parent / "shared"
REPLICA = SHARED / "replica"
JUDGED = ("plain", "binned", "coarse", "extremes")
SERIES = ("2019-08-23", "2019-08-24", "2019-08-26", "2019-08-29")  # they borrow the daytime frames of plain

_FIGURE = re.compile(r" {4}(.+?) +(\S+) {3}\S+ to \S+( +<-- short)?")


@dataclass(frozen=True)
class Figure:
    spectrum: str
    name: str
    value: float
    holds: bool


@dataclass(frozen=True)
class Score:
    text: str

    def __str__(self):
        return f"{len(self.figures) - len(self.short)} of {len(self.figures)}"

    @cached_property
    def figures(self):
        figures, spectrum = [], ""
        for line in self.text.splitlines():
            if match := _FIGURE.fullmatch(line):
                figures.append(Figure(spectrum, match[1], float(match[2]), not match[3]))
            else:
                spectrum = line
        return figures

    @property
    def short(self):
        return [figure for figure in self.figures if not figure.holds]

    def values(self, name, spectrum=""):
        return [each.value for each in self.figures if each.name == name and each.spectrum.startswith(spectrum)]


@dataclass(frozen=True)
class ReplicaNight:
    name: str

    @cached_property
    def plan_file(self):
        folders = (CHECKOUT / "benchmarks/nights", REPLICA / "nights", REPLICA / "nights/series")
        return next(path for folder in folders if (path := folder / f"{self.name}.toml").exists())

    @cached_property
    def plan(self):
        return tomllib.loads(self.plan_file.read_text(encoding="utf-8"))

    @property
    def place(self):
        """Named after its plan, so that a changed plan makes a new night."""
        cache = Path(os.environ.get("XSHOOTER_NIGHTS") or CHECKOUT / "build/nights").absolute()
        return cache / f"{self.name}-{hashlib.sha256(repr(self.plan).encode()).hexdigest()[:8]}"

    @cached_property
    def folder(self):
        if not self.place.exists():
            self.place.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self.place.parent) as unfinished:
                made = _run("make_night.py", self.plan_file, Path(unfinished, "night"))
                assert made.returncode == 0, made.stderr
                Path(unfinished, "night").rename(self.place)
        return self.place

    @property
    def raw(self):
        return self.folder / "raw"

    @cached_property
    def frames(self):
        return survey([self.raw]).frames

    @cached_property
    def truth(self):
        return json.loads((self.folder / "truth/truth.json").read_text(encoding="utf-8"))

    def score(self, export):
        judged = _run("score.py", self.folder, export)
        score = Score(judged.stdout)
        assert f"\n{score} figures within" in judged.stdout, judged.stdout + judged.stderr
        return score

    def reduce(self, folder, *options, raw=None, archive=None, status=0):
        """The night, or the frames in `raw` in its place, into `folder`."""
        archive, export = archive or folder / "archive", folder / "spectra"
        cost = xshooter("reduce", raw or self.raw, "--archive", archive, "--export", export, *options, status=status)
        return Reduction(self, archive, self.score(export), cost.output)


@dataclass(frozen=True)
class Reduction:
    night: ReplicaNight
    archive: Path
    score: Score
    output: str


def _run(script, *arguments):
    command = [sys.executable, "-B", REPLICA / script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)
