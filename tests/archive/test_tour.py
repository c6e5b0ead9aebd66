"""The code of docs/tour.md runs."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from tests.archive.builders import keep, placed
from xshooter import Archive

TOUR = Path(__file__).parents[2] / "docs" / "tour.md"


def seen_again(sensitivity, days):
    """The same standard on a later night, when the dip has moved by 0.4 Angstrom for each per cent of humidity."""
    (frame,) = sensitivity.origin.frames
    later = replace(frame, name=f"later {days}", template="", mjd=frame.mjd + days, humidity=frame.humidity + days)
    history = sensitivity.history.then(
        "moved", dip_wavelength=sensitivity.history.figures["dip_wavelength"] + 0.4 * days
    )
    return placed(replace(sensitivity, history=history), "sensitivity", later)


def test_the_tour_runs(reduced, tmp_path, monkeypatch):
    archive = Archive(shutil.copytree(reduced.path, tmp_path / "archive"))
    keep(archive, *(seen_again(archive.sensitivity("UVB"), days) for days in (7, 24)))
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", TOUR.read_text(), re.DOTALL)), names := {})
    assert names["spectrum"].target == "GD 71"
    assert names["fit"].slope["humidity"].value == pytest.approx(0.4)
    assert {"gd71.png", "gd71.fits", "dip.png"} <= {path.name for path in tmp_path.iterdir()}
