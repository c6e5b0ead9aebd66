"""Flexure against airmass and rotator, fitted to rows of the index."""

import numpy as np
import pytest
from astropy import units

from tests.archive.builders import index, measured
from xshooter import Archive
from xshooter.archive.flexure_model import Shifts, fit_flexure
from xshooter.errors import ArchiveError, SettingsError
from xshooter.simulation import Instrument

BENDING = Instrument(flexure=(0.0, 0.9), rotator_flexure=(1.2, -0.7))


def true_shift(airmass, rotator):
    return np.vectorize(lambda *pointing: BENDING.shift(*pointing)[1])(airmass, rotator)


def nights(count, seed, each=6, rotators=(-270, 270)):
    """Whole nights scatter by 0.2 pixel, and their exposures by 0.1 beyond their errors."""
    rng, night = np.random.default_rng(seed), np.repeat(np.arange(count), each)
    airmass, rotator = rng.uniform(1, 2.2, night.size), rng.uniform(*rotators, night.size)
    noise = rng.normal(0, 0.2, count)[night] + rng.normal(0, np.hypot(0.1, 0.03), night.size)
    return Shifts(night, airmass, rotator, true_shift(airmass, rotator) + noise, np.full(night.size, 0.03))


def test_it_tells_the_scatter_of_nights_from_that_of_exposures():
    model = fit_flexure("VIS", nights(200, 1))
    assert [model.night_scatter.value, model.scatter.value] == pytest.approx([0.2, 0.1], rel=0.12)
    assert model.coefficients == pytest.approx([0, 0.9, 0, 1.2, -0.7], abs=0.15)


@pytest.mark.parametrize("count", [3, 30])
def test_on_other_nights_it_more_than_halves_the_error_and_knows_what_is_left(count):
    left, stated, new = [], [], nights(300, 99, each=1)
    for model in (fit_flexure("VIS", nights(count, seed)) for seed in range(12)):
        left.append(new.shift - model(new.airmass, new.rotator).value)
        stated.append(model.error(new.airmass, new.rotator).value)
    assert np.std(left) < 0.35 * np.sqrt(np.mean(new.shift**2))
    assert 0.75 < np.std(np.divide(left, stated)) < 1.15


def test_at_an_angle_that_was_never_observed_its_error_says_so():
    model = fit_flexure("VIS", nights(30, 2, rotators=(30, 30)))
    assert model.error(1.8, 30).value < 0.3 and model.error(1.8, 120 * units.deg).value > 2


def test_a_night_with_arcs_from_before_a_change_is_left_out():
    shifts = nights(20, 3)
    model = fit_flexure("VIS", shifts._replace(shift=shifts.shift + 9 * (shifts.night == 4)))
    assert model.outliers == 6
    assert model(1.5, 40).value == pytest.approx(true_shift(1.5, 40), abs=0.15)


def test_only_measured_shifts_feed_it_and_it_can_be_plotted(tmp_path):
    archive, rows = Archive(tmp_path), zip(*nights(4, 4), strict=True)
    with pytest.raises(ArchiveError, match="0 exposures have a measured shift"):
        archive.trends.flexure_model("UVB")
    for n, (night, airmass, rotator, shift, error) in enumerate(rows):
        figures = {"shift_pixels": shift, "shift_pixels_error": error} if night else {"predicted_pixels": 7.0}
        index(archive, measured("exposure", night + n / 500, figures, airmass=airmass, rotator=rotator))
    model = archive.trends.flexure_model("uvb")
    assert repr(model).startswith("<FlexureModel UVB from 18 exposures of 3 nights")
    assert np.sum(archive.trends.flexure("UVB")["predicted_pixels"].value == 7) == 6
    assert archive.trends.flexure_model("UVB", end="2019-08-24").measured.shift.size == 12
    assert model([1.2, 1.9], np.pi * units.rad).value == pytest.approx(true_shift([1.2, 1.9], 180), abs=0.4)
    assert [axis.get_xlabel() for axis in model.plot().axes[2:]] == ["Airmass", "Rotator (deg)"]
    for pointing in ((0.5, 0), (1.2, 3 * units.m), ([1, 2], [0, 1, 2]), ("high", 0)):
        with pytest.raises(SettingsError, match="airmass"):
            model(*pointing)
