"""Nights of the replica, a simulator that shares no code with this package, judged by its own scorer."""

import json
import re
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from functools import cached_property

from astropy.io import fits

from benchmarks.judged import CHECKOUT, Figure, JudgedNight, Score

SHARED = CHECKOUT.parent / "shared"
REPLICA = SHARED / "replica"

_FIGURE = re.compile(r" {4}(.+?) +(\S+) {3}\S+ to \S+( +<-- short)?")


@dataclass(frozen=True)
class ReplicaNight(JudgedNight):
    JUDGED = ("plain", "binned", "rough", "humid", "infrared", "coarse", "extremes")
    SERIES = ("2019-08-23", "2019-08-24", "2019-08-26", "2019-08-29")  # they borrow the daytime frames of plain
    NOISE = "noise / photon limit"

    @cached_property
    def plan_file(self):
        folders = (CHECKOUT / "benchmarks/nights", REPLICA / "nights", REPLICA / "nights/series")
        return next(path for folder in folders if (path := folder / f"{self.name}.toml").exists())

    @cached_property
    def plan(self):
        return tomllib.loads(self.plan_file.read_text(encoding="utf-8"))

    @property
    def recipe(self):
        return repr(self.plan)

    def make(self, folder):
        made = _run("make_night.py", self.plan_file, folder)
        assert made.returncode == 0, made.stderr

    @cached_property
    def truth(self):
        return json.loads((self.folder / "truth/truth.json").read_text(encoding="utf-8"))

    @property
    def state(self):
        return self.truth["date"], self.truth["dip_wavelength"], self.plan.get("throughput", 1.0)

    def true_shifts(self, arm):
        blocks = [block for block in self.truth["blocks"] if block["arm"] == arm]
        return {each["file"]: (each["flexure_pixels"], block["slit"]) for block in blocks for each in block["frames"]}

    def true_spectrum(self, target, arm, slit):
        tables = {(each["name"], each["arm"], each["slit"]): each["table"] for each in self.truth["blocks"]}
        return fits.getdata(self.folder / "truth" / tables[target, arm, slit], 1, memmap=False)

    def score(self, export):
        judged = _run("score.py", self.folder, export)
        score = Score(_figures(judged.stdout), judged.stdout)
        assert f"\n{score} figures within" in judged.stdout, judged.stdout + judged.stderr
        return score


def _figures(text):
    figures, spectrum = [], ""
    for line in text.splitlines():
        if match := _FIGURE.fullmatch(line):
            figures.append(Figure(spectrum, match[1], float(match[2]), not match[3]))
        else:
            spectrum = line
    return figures


def _run(script, *arguments):
    command = [sys.executable, "-B", REPLICA / script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)
