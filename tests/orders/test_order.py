"""The steps of an EchelleOrder, on a known sky and star."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units

from tests.orders.synthetic import LINES, View, short_grid, with_pixels
from xshooter import PSFModel
from xshooter.errors import ReductionError, SettingsError
from xshooter.model.quality import Quality

GRID = short_grid()
BINS = np.arange(GRID.bins)


def star_column(view, row):
    return int(abs(GRID.slit[row] - view.centre).argmin())


def pulls(spectrum, view):
    return (spectrum.values - view.spectrum(BINS)) / np.sqrt(spectrum.variance)


def test_each_step_by_hand_gives_a_new_object_with_a_longer_history():
    order = View().order(with_psf=False)
    counts = order.pixels.counts.copy()
    psf = PSFModel.fit(order)
    clean = order.subtract_sky(psf)
    spectrum = clean.extract(psf)
    assert len(order.history) < len(psf.history) < len(clean.history) < len(spectrum.history)
    assert order.psf is None and not order.sky_models and np.array_equal(order.pixels.counts, counts)
    assert "VIS 20" in repr(clean) and "fitted" in repr(psf)


def test_rectification_conserves_the_star_and_straightens_the_sky_lines():
    view = View(star=3000)
    order = view.order().subtract_sky()
    assert order.flux.shape == order.variance.shape == order.quality.shape == (order.slit.size, order.wavelength.size)
    assert order.flux.sum(axis=0).mean() == pytest.approx(view.star, rel=0.01)
    window = slice(468, 493)
    centroids = order.sky[:, window] @ BINS[window] / order.sky[:, window].sum(axis=1)
    assert np.ptp(GRID.position[480]) > 3
    assert centroids == pytest.approx(480.2, abs=0.05)


def test_break_points_crowd_on_the_lines():
    order = View().order().subtract_sky()
    points = np.interp(order.sky_models[0].break_points(GRID), GRID.wavelength, BINS)
    assert np.sum(abs(points - 240) < 5) >= 12
    assert np.sum(abs(points - 320) < 40) <= 16  # a tenth as dense


def test_a_gradient_of_the_sky_does_not_reach_a_star_off_centre():
    view = View(star=30, centre=3.0, gradient=0.004)
    order = view.order().subtract_sky()
    assert order.history.figures["sky_gradient"] == pytest.approx(0.004, abs=0.0007)
    on_line = abs(BINS - 240) < 2
    assert abs(pulls(order.extract(slit_loss=False), view)[on_line].mean()) < 2
    level = view.order().subtract_sky(gradient=(0.0, 0.0))
    assert pulls(level.extract(slit_loss=False), view)[on_line].mean() > 2


def test_a_gradient_of_the_illumination_is_taken_out_of_the_star_too():
    view = View(star=1000, centre=3.0, gradient=0.006)
    assert view.order().extract(slit_loss=False).values.mean() == pytest.approx(1000, rel=0.006)


@pytest.mark.parametrize("bin_number", [100, *list(LINES)[:1]], ids=["continuum", "sky line"])
def test_a_cosmic_ray_on_the_star_is_rejected(bin_number):
    view = View(star=1000)
    row = int(abs(GRID.along[0] - bin_number).argmin())
    where = (row, star_column(view, row))
    order = with_pixels(view.order(), where, add=900).subtract_sky()
    assert order.pixels.quality[where] == Quality.COSMIC_RAY
    assert abs(pulls(order.extract(slit_loss=False), view)).max() < 4.5


def test_a_narrow_emission_line_keeps_its_flux_even_if_taken_for_a_cosmic_ray():
    view = View(star=300, emission=500, fwhm=0.45)
    row = int(abs(GRID.along[0] - 320.4).argmin())
    where = (row, star_column(view, row))
    order = with_pixels(view.order(), where, flag=Quality.COSMIC_RAY).subtract_sky()
    assert not order.pixels.quality[row - 5 : row + 6].any()
    near = slice(310, 331)
    assert order.extract(slit_loss=False).values[near].sum() == pytest.approx(view.spectrum(BINS)[near].sum(), rel=0.01)


def test_a_bad_column_through_the_star_is_repaired_and_costs_only_noise():
    view = View(star=3000)
    where = (slice(100, 140), star_column(view, 120))
    sound = view.order().subtract_sky()
    order = with_pixels(view.order(), where, add=-400, flag=Quality.BAD_PIXEL).subtract_sky()
    spectrum, touched = order.extract(slit_loss=False), order.badness.max(axis=0) > 0.3
    assert 25 < touched.sum() < 50
    assert not spectrum.quality.any() and abs(pulls(spectrum, view)[touched].mean()) < 0.6
    assert (spectrum.variance[touched] > sound.extract(slit_loss=False).variance[touched]).all()
    assert (order.quality[order.badness > 0.25] == Quality.BAD_PIXEL).all()
    assert order.flux[:, touched].sum() == pytest.approx(sound.flux[:, touched].sum(), rel=0.01)


@pytest.mark.parametrize("flag, columns", [(Quality.SATURATED, 0), (Quality.COSMIC_RAY, 12)])
def test_lost_bins_are_flagged_with_the_cause(flag, columns):
    view = View(star=100)
    middle = star_column(view, 200)
    order = with_pixels(view.order(), (slice(198, 203), slice(middle - columns, middle + columns + 1)), 5000, flag)
    quality = order.extract().quality
    assert quality[round(float(GRID.position[200, middle]))] == flag
    assert np.count_nonzero(quality) < 10


def test_weighting_beats_the_best_aperture_which_beats_the_sum():
    order = View(star=30).order().subtract_sky()
    optimal, aperture, plain = (
        np.median(order.extract(method=each).variance) for each in ("optimal", "aperture", "sum")
    )
    assert optimal < aperture < plain / 2


def test_the_mean_over_a_part_of_the_slit():
    order = View(star=1000, centre=3.0, nebula=100, slit_width=2.0).order(with_psf=False)
    order = order.subtract_sky_of([View(star=0).order(1, with_psf=False).subtract_sky()], [1.0])
    spectrum = order.average((-4.5, -1.5))
    assert spectrum.extended and np.median(spectrum.values) == pytest.approx(100 / 2, rel=0.03)
    assert np.median(order.average().values) == pytest.approx((100 + 1000 / 10.6) / 2, rel=0.04)


def test_the_lines_of_an_offset_frame_are_scaled_to_the_target_frame():
    sky = View(star=0).order(1, with_psf=False)
    dimmer = replace(sky, conditions=replace(sky.conditions, exptime=1.15)).subtract_sky()
    order = View(star=0, nebula=100).order(with_psf=False).subtract_sky_of([dimmer], [1.0])
    assert order.history.figures["sky_line_ratio"] == pytest.approx(1.15, abs=0.01)


def test_wrong_calls_say_what_to_do():
    bare = View().order(with_psf=False)
    with pytest.raises(ReductionError, match="no PSF"):
        bare.extract()
    with pytest.raises(SettingsError, match="optimal, aperture, sum"):
        View().order().extract(method="boxcar")
    with pytest.raises(ReductionError, match="outside the slit"):
        bare.average((7, 9))
    with pytest.raises(ReductionError, match="subtract_sky"):
        bare.subtract_sky_of([bare], [1.0])
    assert bare.wavelength.unit == units.AA
