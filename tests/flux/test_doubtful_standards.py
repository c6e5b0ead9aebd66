"""A standard that may not be what it is taken for, and the way of a doubt to the spectra."""

import re
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

from tests.flux.stars import moving, observe
from tests.reduction.headers import morning, science, standard
from tests.reduction.pretend import pretend
from xshooter.errors import CalibrationError
from xshooter.instrument.standards import find_standard
from xshooter.model.history import History
from xshooter.model.sensitivity import SensitivityFunction
from xshooter.reduction.cascade import make_sensitivity
from xshooter.reduction.running.worker import _inherited

LINES, LEVEL = "is it the right one?", "times the usual efficiency"


def featureless(wavelength):
    """As bright and as blue as GD 71."""
    return moving("GD 71")(5300.0) * (wavelength / 5300) ** -3.6


@cache
def counts(arm="UVB", scale=1.0, flux=None):
    return observe(arm, flux or moving("GD 71"), scale=scale, binning=2)


@pytest.mark.parametrize(
    ("arm", "scale", "flux", "doubt"),
    [
        ("UVB", 1.0, featureless, LINES),
        ("VIS", 1.0, featureless, LINES),
        ("UVB", 0.4, None, LEVEL),
        ("VIS", 2.0, None, LEVEL),
    ],
    ids=["no lines", "no H alpha", "cloud", "too bright"],
)
def test_lines_and_efficiency_each_raise_a_doubt_that_calibrated_spectra_carry(arm, scale, flux, doubt):
    function = make_sensitivity(counts(arm, scale, flux), find_standard("GD 71"))
    (note,) = function.calibrate(counts(arm, scale, flux)[5]).history.fallbacks
    assert doubt in note and function.history.figures["doubts"] == 1


def test_a_star_that_fails_on_both_counts_calibrates_nothing():
    with pytest.raises(CalibrationError, match=f"the star is not GD 71.*lines.*{LEVEL}"):
        make_sensitivity(counts(flux=moving("EG 274")), find_standard("GD 71"))


def test_a_function_that_was_never_judged_is_judged_when_it_is_used():
    old = replace(SensitivityFunction.fit(counts(scale=0.4), "GD 71"), history=History(), objections=None)
    assert LEVEL in old.calibrate(counts()[5]).history.fallbacks[0]


@pytest.mark.parametrize(("taken_for", "doubts"), [("GD 71", 0), ("GD 153", 1), ("EG 274", 1)])
def test_the_real_gd_71_is_told_from_other_white_dwarfs(shared, taken_for, doubts):
    table, star = fits.getdata(shared / "real/phase3/GD71_2015_UVB.fits", 1)[0], find_standard(taken_for)
    wavelength = 10 * table["WAVE"]
    model = np.interp(wavelength, star.wavelength, star.flux)
    function = SensitivityFunction.from_ratio(
        arm="UVB", wavelength=wavelength, observed=table["FLUX_REDUCED"], reference=model, standard=taken_for
    )
    assert function.history.figures["doubts"] == doubts


def test_a_doubted_standard_gives_way_to_a_sound_one_and_does_not_make_it_look_odd(tmp_path):
    def fate(task):
        wrong = task.origin.night != "2021-01-13"
        return task.origin.kind == "sensitivity" and {"doubts": wrong, "efficiency_blue": 0.02 if wrong else 0.3}

    first = pretend(standard(0) + science(0.1) + morning(), tmp_path, fate)[0].rows[-1]
    assert any("used for lack of another" in note for note in first.record.fallbacks)
    pretend(standard(1) + standard(3), tmp_path, fate)
    (later,) = pretend(science(1.1), tmp_path, fate)[0].rows
    assert any(
        "sensitivity function is borrowed from the night of 2021-01-13" in note for note in later.record.fallbacks
    )


def test_what_the_standards_frames_lacked_reaches_the_spectra_if_it_bears_on_fluxes():
    notes = ["no pair of flats shows the gain at 400k/lg", "no usable AFC frame: flexure is measured on the sky lines"]
    history = History().then("reduced", fallbacks=notes)
    function = SensitivityFunction.fit([replace(order, history=history) for order in counts()], "GD 71")
    assert function.calibrate(counts()[5]).history.fallbacks == (f"in the standard's frames: {notes[0]}",)


def test_a_doubt_is_handed_down_through_calibrations_and_said_once():
    def having(*notes):
        return [SimpleNamespace(history=History().then("made", fallbacks=notes))]

    flat = having(*_inherited({"wavelength": having("few lines"), "bias": having("one is lit")}, ()))
    said = _inherited({"wavelength": having("few lines"), "bias": having(), "flat": flat}, ())
    assert list(said) == ["wavelength map: few lines", "flat: bias: one is lit"]


def test_a_fit_by_hand_refuses_two_stars_and_surface_brightness():
    with pytest.raises(CalibrationError, match="one star, not to EG 274 and GD 71"):
        SensitivityFunction.fit([replace(order, target=name) for name in ("GD 71", "EG 274") for order in counts()])
    with pytest.raises(CalibrationError, match="extended"):
        SensitivityFunction.fit([replace(order, extended=True) for order in counts()], "GD 71")
    with pytest.raises(CalibrationError, match="'GD 17' is not a known standard"):
        SensitivityFunction.fit(counts(), "GD 17")


@pytest.mark.parametrize(
    ("first", "said"), [(0.29, ""), (0.24, "20% less light.*that one serves"), (0.15, "may be too high")]
)
def test_a_standard_in_cloud_is_found_out_by_a_later_one_of_its_night(tmp_path, first, said):
    def fate(task):
        return task.origin.kind == "sensitivity" and {
            "efficiency_middle": first if task.origin.frames[0].template == "T0" else 0.3
        }

    result, _ = pretend(standard(0) + science(0.01) + standard(0.3) + morning(), tmp_path, fate)
    notes = result.rows[1].record.fallbacks
    assert len(notes) == bool(said) and all(re.search(said, note) for note in notes)
