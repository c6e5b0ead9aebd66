"""Write docs/validation.md and its plots: python -m benchmarks.validation

Without the replica the page is of our own simulator, and goes to build/validation.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from benchmarks.judged import CHECKOUT
from benchmarks.replica import REPLICA, ReplicaNight
from benchmarks.series import Series
from benchmarks.simulated import SimulatedNight
from benchmarks.validation import plots, real, sky_lines
from benchmarks.validation.stars import Star
from xshooter.instrument.arms import DICHROIC_ARMS

NIGHTS, DOCS = (
    (ReplicaNight, CHECKOUT / "docs") if REPLICA.is_dir() else (SimulatedNight, CHECKOUT / "build/validation")
)
# The scorer's figure, and its perfect value
SCORED = {
    "coverage %": 100,
    "flux level %": 0,
    "flux shape %": 0,
    "dichroic %": 0,
    "wavelength rms A": 0,
    "noise / photon limit": 0,
    "scatter / ERR": 1,
    "outliers per 10000": 0,
}


def reduce(name, folder):
    print(f"Reducing {name}", flush=True)
    return NIGHTS(name).reduce(folder / name)


def subtracted(plain, folder):
    """The plain night with its faint star's sky taken off by A - B."""
    archive = shutil.copytree(plain.archive, folder / "archive")
    (settings := folder / "settings.toml").write_text('[targets."Faint star"]\nnodding = "subtract"\n')
    return plain.night.reduce(folder, "--settings", settings, archive=archive)


def worst(scores, name):
    values = [value for score in scores for value in score.values(name)]
    return f"{max(values, key=lambda value: abs(value - SCORED[name])):.3f}" if values else ""


def measure(folder):
    nights = {name: reduce(name, folder) for name in NIGHTS.JUDGED}
    gd71 = Star(reduce("slits", folder), "GD 71")
    print("Reducing plain by A - B, and the series", flush=True)
    nodded = {"model": nights["plain"].score, "subtract": subtracted(nights["plain"], folder / "subtracted").score}
    series = Series(nights["plain"], nights["plain"].archive, folder)
    scores = {name: [each.score] for name, each in nights.items()}
    return {
        "scores": scores | {"series": [each.score for each in series.reductions[1:]]},
        "replica": NIGHTS is ReplicaNight,
        "noise": NIGHTS.NOISE,
        "gd71": gd71,
        "faint": Star(nights["plain"], "Faint star"),
        "nodded": nodded,
        "series": series,
        "sky": {arm: sky_lines.residuals(series, arm) for arm in DICHROIC_ARMS},
    }


def write_page(measured):
    DOCS.mkdir(parents=True, exist_ok=True)
    plots.fluxes(measured["gd71"], DOCS / "validation_flux.png")
    plots.sky_lines(measured["sky"], DOCS / "validation_sky_lines.png")
    pages = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    pages.filters["f"] = format
    page = pages.get_template("page.md.jinja").render(
        measured, real=real, np=np, scored=SCORED, worst=worst, arms=DICHROIC_ARMS
    )
    (DOCS / "validation.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_page(measure(Path(scratch)))
    print(f"Wrote {DOCS / 'validation.md'}")
