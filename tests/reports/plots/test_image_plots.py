from dataclasses import replace

import numpy as np
import pytest

from xshooter.errors import ArchiveError
from xshooter.reports.plots import views
from xshooter.reports.plots.image_plots import GREY_SHARE


@pytest.fixture(scope="module")
def star(reduced):
    return reduced.spectrum(reduced.spectra(target="Nodded star", arm="VIS")["id"][0])


def pictures(figure):
    return [axis.images[0] for axis in figure.axes if axis.images]


def test_the_default_plot_shows_the_star_on_a_scale_that_the_sky_fills(star):
    (picture,) = pictures(star.plot())
    shown, (low, high) = picture.get_array(), picture.norm.inverse([0, GREY_SHARE])
    rows = np.linspace(*picture.get_extent()[2:], len(shown))
    assert abs(rows[shown.mean(axis=1).argmax()]) < 0.3
    assert 5 < (high - low) / shown[abs(rows) > 4].std() < 20
    assert picture.get_clim()[1] == pytest.approx(shown.max())  # the star is not burnt out
    assert abs(picture.axes.lines[0].get_ydata()).max() < 0.3


def test_a_range_shows_single_bins(star):
    (picture,) = pictures(star.plot("2d", wavelength=(6500, 6620)))
    assert picture.axes.get_xlim() == (6500, 6620)
    assert picture.get_array().shape[1] == np.count_nonzero((star.grid > 6500) & (star.grid < 6620)) + 2


def test_the_noise_of_a_sky_line_makes_no_dip_in_the_star(star):
    image = star.with_image().image
    values = np.where(abs(image.slit)[:, None] < 0.5, 20.0, 1.0) * np.ones(star.grid.size)
    variance = np.where(abs(star.grid - 6560) < 1, 25.0, 1.0) * np.ones_like(values)
    made = replace(image, values=values, variance=variance, quality=0 * image.quality)
    shown = pictures(replace(star, image=made).plot("2d", wavelength=(6500, 6620)))[0].get_array()
    np.testing.assert_allclose(shown[abs(image.slit).argmin()], 20, rtol=0.03)
    assert shown[0].min() == pytest.approx(0.2)


def test_without_its_exposures_a_spectrum_is_still_plotted(star, reduced):
    def lost():
        raise ArchiveError("exposure_1.h5 is missing")

    assert not pictures(replace(star, load_exposures=lost).plot())
    with pytest.raises(ArchiveError, match="missing"):
        replace(star, load_exposures=lost).plot("2d")
    assert views(reduced.spectrum(reduced.spectra(arm="UVB+VIS")["id"][0]))[0] == "flux"


def test_the_whole_frame_has_every_order_with_the_sky_and_without(star):
    exposure = star.exposures[0]
    lit, left = (picture.get_array() for picture in pictures(exposure.plot("frame")))
    assert np.ma.median(lit) > 3 * abs(np.ma.median(left))
    step = -(-max(order.pixels.grid.rows.max() + 1 for order in exposure.orders.values()) // 1800)
    for grid in (order.pixels.grid for order in exposure.orders.values()):
        middle = grid.rows.size // 2
        assert not np.ma.is_masked(lit[(grid.start[middle] + grid.width // 2) // step, grid.rows[middle] // step])
