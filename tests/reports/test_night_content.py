"""The spectra's charts in the night's report."""

from dataclasses import replace

import numpy as np
import pytest

from tests.archive.builders import keep, placed, spectrum
from xshooter import Archive
from xshooter.model.history import History
from xshooter.reports import night_page


def chart_of(folder, values, quality=0):
    size = len(values)
    arrays = {"grid": np.linspace(4000, 5000, size), "variance": np.ones(size), "values": values}
    keep(archive := Archive(folder), replace(spectrum(), quality=np.zeros(size, np.uint8) + quality, **arrays))
    return night_page.night_content(archive, "2019-08-22")["charts"][0]


def test_the_axis_holds_a_narrow_line_and_the_noise_below_zero(tmp_path):
    values = np.random.default_rng(1).normal(size=2000)
    values[1000] = 30
    low, high = chart_of(tmp_path, values).layout["yaxis"]["range"]
    assert -5 < low < -2
    assert 30 < high < 35


def test_a_large_night_is_binned_without_its_flagged_pixels(tmp_path, monkeypatch):
    monkeypatch.setattr(night_page, "MOST_SAMPLES", 3)
    chart = chart_of(tmp_path, np.array([1, 3, 5, 900, 900, 900.0]), np.uint8([0, 0, 0, 4, 4, 4]))
    assert chart.traces[0]["y"] == [2, 5, None]
    assert chart.traces[0]["x"] == pytest.approx([4100, 4500, 4900])
    assert "Means of 2 pixels" in chart.notes[0]


def test_a_spectrum_without_a_good_pixel_is_an_empty_line(tmp_path):
    assert chart_of(tmp_path, np.ones(4), 1).traces[0]["y"] == [None] * 4


def test_a_warning_names_the_arm_that_has_it_and_not_the_joined_arms_too(tmp_path):
    def warned(arm, *fallbacks):
        made = replace(spectrum(), arm=arm, history=History().then("merging", fallbacks=fallbacks))
        return placed(made, "spectrum", *made.origin.frames, arm=arm)

    keep(archive := Archive(tmp_path), warned("UVB+VIS", "no flat", "no overlap"), warned("VIS", "no flat"))
    warnings = night_page.night_content(archive, "2019-08-22")["warnings"]
    named = {text: list(labels) for text, labels in warnings.items()}
    assert named == {"no flat": ["EG 274 VIS spectrum"], "no overlap": ["EG 274 UVB+VIS spectrum"]}
