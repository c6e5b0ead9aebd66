"""The control plots of a reduced synthetic night."""

from dataclasses import replace

import numpy as np
import pytest

from tests.reports.plots.figures import drawn, line
from xshooter.instrument.frame import ReadMode
from xshooter.model.detector.bad_pixels import BadPixelMap
from xshooter.reports.plots import views


@pytest.fixture(scope="module")
def exposure(reduced):
    return reduced.exposure(reduced.exposures(target="Nodded star", arm="VIS")["id"][0])


def assert_all_views_hold_data(model):
    assert views(model)
    for kind in views(model):
        panels = [axis for axis in drawn(model.plot(kind)).axes if axis.get_label() != "<colorbar>"]
        assert all(axis.has_data() and np.isfinite(axis.dataLim.bounds).all() for axis in panels), kind


@pytest.mark.parametrize("kind", ["bias", "wavelength", "flat", "afc"])
def test_calibrations_are_drawn(reduced, kind):
    assert_all_views_hold_data(reduced.calibration(reduced.calibrations(kind)["id"][0]))


def test_an_exposure_has_a_plot_for_each_step(exposure):
    assert views(exposure) == (
        "orders",
        "2d",
        "frame",
        "background",
        "bad pixels",
        "sky",
        "psf",
        "slit loss",
        "flexure",
    )
    assert_all_views_hold_data(exposure)
    assert_all_views_hold_data(exposure.psf)


def test_the_sky_plot_shows_break_points_and_residuals_of_unit_scatter(exposure):
    order = exposure.orders[20]
    figure = order.plot("sky")
    assert line(figure, "break points").get_xdata().size == pytest.approx(order.history.figures["break_points"], abs=2)
    assert figure.axes[2].lines[0].get_ydata().std() == pytest.approx(1, abs=0.15)


def test_the_psf_plot_lays_the_model_on_the_pixels(exposure):
    figure = exposure.orders[22].plot("psf")
    (offset, data), model = line(figure, "pixels").get_data(), line(figure, "model").get_ydata()
    assert offset[data.argmax()] == pytest.approx(0, abs=0.2)
    assert abs(data - model).max() < 0.1 * data.max()


def test_no_psf_fit_is_offered_where_none_was_made(exposure):
    order = exposure.orders[22]
    assert "psf" not in views(replace(order, psf=replace(order.psf, measured=False)))
    assert "psf" not in views(order.subtract(order))


def test_bad_pixels_are_drawn_in_unbinned_places():
    found = BadPixelMap(arm="UVB", mode=ReadMode(clock="", binx=1, biny=2), x=np.array([7]), y=np.array([400]))
    assert line(drawn(found.plot()), "measured").get_xydata().tolist() == [[800, 7]]
