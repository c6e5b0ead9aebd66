"""Plots of a range of wavelengths, or of one order."""

import numpy as np
import pytest
from astropy import units

from tests.reports.plots.figures import drawn, line
from xshooter.errors import SettingsError


@pytest.fixture(scope="module")
def spectrum(reduced):
    return reduced.spectrum(reduced.spectra(target="Nodded star", arm="VIS")["id"][0])


@pytest.mark.parametrize("typed", [(6500, 6620), [662, 650] * units.nm, ("650 nm", 0.662 * units.um)])
def test_a_range_of_a_spectrum_shows_its_own_bins_on_their_own_scale(spectrum, typed):
    figure, inside = spectrum.plot(wavelength=typed), (spectrum.grid > 6500) & (spectrum.grid < 6620)
    assert [axis.get_xlim() for axis in figure.axes] == [(6500, 6620)] * len(figure.axes)
    assert np.nanmax(line(figure, "flux").get_ydata()) == pytest.approx(spectrum.values[inside].max(), rel=1e-4, abs=0)


def test_an_exposure_shows_the_order_that_is_named_or_that_holds_the_range(spectrum):
    exposure = spectrum.exposures[0]
    assert [text.get_text() for text in exposure.plot(order=24).axes[0].texts] == ["24"]
    assert exposure.plot("2d", order=18).get_suptitle().endswith("order 18")
    figure = drawn(exposure.plot("sky", wavelength=(6280, 6380)))
    assert figure.get_suptitle().endswith("order 26: the sky")
    assert figure.axes[1].get_xlim() == pytest.approx((6280, 6380), abs=0.1)


def test_other_plots_zoom_in_and_draw_their_scale_in(reduced):
    function = reduced.sensitivity("UVB")
    whole, part = (function.plot(wavelength=limits).axes[0] for limits in (None, (3100, 3200)))
    assert part.get_xlim() == (3100, 3200) and part.get_ylim()[1] < whole.get_ylim()[1] / 2
    assert [text.get_text() for text in function.plot(order=20).axes[0].texts] == ["20"]


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"wavelength": (650, 662)}, "650 to 662 Angstrom is outside this plot"),
        ({"wavelength": 6563}, "two ends"),
        ({"order": 24}, "its orders are merged"),
    ],
)
def test_what_a_spectrum_cannot_show_is_refused(spectrum, asked, cause):
    with pytest.raises(SettingsError, match=cause):
        spectrum.plot(**asked)


def test_an_order_that_is_not_there_is_refused_with_those_that_are(spectrum):
    with pytest.raises(SettingsError, match="no order 3; it has 16, 17"):
        spectrum.exposures[0].plot(order=3)
