"""A star with neighbours or on a host, and lines that do not follow its profile."""

from dataclasses import replace

import numpy as np
import pytest

from tests.orders.synthetic import View, line, short_grid, with_light, with_pixels
from xshooter import PSFModel
from xshooter.model.quality import Quality

GRID = short_grid()
BINS = np.arange(GRID.bins)
SLIT = GRID.slit


def star(flux, centre, fwhm=0.9):
    return flux * View(centre=centre, fwhm=fwhm).psf().on(GRID)[0]


def disc(peak, centre, scale):
    """An exponential galaxy whose cusp the seeing has rounded."""
    return peak * np.exp(-np.hypot(SLIT - centre, 0.45) / scale)


def reduced(view, light, position=None, seed=0, **how):
    order = with_light(view, light, seed)
    psf = PSFModel.fit(order, position)
    spectrum = order.extract(psf, slit_loss=False, **how)
    return spectrum, psf, " ".join(spectrum.history.fallbacks)


def scatter(spectrum):
    return np.std((spectrum.values - np.mean(spectrum.values)) / np.sqrt(spectrum.variance))


@pytest.mark.parametrize(
    "host",
    [disc(900, 3.2, 2.5), disc(400, -1.5, 1.5), 250 * 0.5 ** (2 * (SLIT - 0.7) / 3) ** 2],
    ids=["bright disc", "near nucleus", "centred"],
)
def test_a_star_on_a_host_has_its_own_flux_and_errors_that_count_the_host(host):
    view = View(star=600)
    spectrum, psf, notes = reduced(view, host)
    assert spectrum.values.mean() == pytest.approx(600, rel=0.05)
    assert psf.fwhm() == pytest.approx(0.9, rel=0.05) and not psf.neighbours and "host" in notes
    assert scatter(spectrum) == pytest.approx(1, abs=0.1)


def test_a_hosts_emission_lines_stay_out_of_the_star_even_where_they_lie_otherwise_than_its_continuum():
    host = disc(600, 3.2, 2.5)
    lines = 12 * line(GRID.position, 110.0) * host + line(GRID.position, 330.0) * 5000 * 0.5 ** (SLIT / 2.2) ** 2
    spectrum, _, _ = reduced(View(star=600), host + lines)
    for centre in (110, 330):
        assert spectrum.values[abs(BINS - centre) < 3].mean() == pytest.approx(600, abs=200)


@pytest.mark.parametrize("flux, apart", [(1000, 1.0), (300, 1.0), (2000, -1.4)])
def test_a_close_pair_shares_its_light_rightly_and_says_that_it_is_blended(flux, apart):
    spectrum, psf, notes = reduced(View(star=1000, centre=0.1), star(flux, 0.1 + apart))
    assert spectrum.values.mean() == pytest.approx(1000, rel=0.03)
    assert psf.neighbours == pytest.approx([apart], abs=0.05) and psf.fwhm() == pytest.approx(0.9, rel=0.03)
    assert ("blended" in notes) == (abs(apart) < 1.3)
    assert scatter(spectrum) == pytest.approx(1, abs=0.1)


def test_three_stars_are_all_kept_out_of_the_sky():
    spectrum, psf, notes = reduced(View(star=200, centre=0.1), star(3000, 3.0) + star(2000, -3.5))
    assert spectrum.values.mean() == pytest.approx(200, rel=0.03)
    assert len(psf.neighbours) == 2 and "3 stars" in notes


@pytest.mark.parametrize("position", [-2.5, -2.1])
def test_position_finds_a_faint_star_beside_a_far_brighter_one(position):
    spectrum, psf, _ = reduced(View(star=100, centre=-2.5), star(10000, 2.0), position)
    assert spectrum.values.mean() == pytest.approx(100, rel=0.1) and psf.centre() == pytest.approx(-2.5, abs=0.1)


@pytest.mark.parametrize("beside", [0.0, star(5000, 2.0), disc(300, 3.0, 2.0)], ids=["alone", "star", "host"])
def test_position_forces_an_extraction_where_nothing_shows(beside):
    spectrum, psf, notes = reduced(View(star=0), beside, -2.0)
    assert psf.centre() == pytest.approx(-2.0, abs=0.02) and "no source is seen" in notes
    assert abs(np.mean(spectrum.values / np.sqrt(spectrum.variance))) < 0.25


def test_a_rough_position_still_finds_its_star_and_says_how_far_it_was():
    spectrum, _, notes = reduced(View(star=500, centre=0.7), 0.0, -0.4)
    assert spectrum.values.mean() == pytest.approx(500, rel=0.02) and '1.1" from the position' in notes


def test_a_star_at_the_end_of_the_slit_says_so():
    spectrum, _, notes = reduced(View(star=2000, centre=5.2), 0.0)
    assert "end of the slit" in notes and spectrum.values.mean() == pytest.approx(2000, rel=0.2)


@pytest.mark.parametrize("method", ["optimal", "sum"])
@pytest.mark.parametrize("centre, fwhm, width", [(1.1, 0.9, 3.0), (0.7, 1.8, 3.0), (0.0, 1.2, 30.0)])
def test_an_emission_line_off_the_trace_or_wider_than_it_keeps_its_flux(method, centre, fwhm, width):
    flux, near = 60000, abs(BINS - 320) < 25
    order = with_light(View(), star(flux / width, centre, fwhm) * line(GRID.position, 320, width))
    spectrum = order.extract(View().psf(), method, slit_loss=False)
    (notes,) = spectrum.history.fallbacks
    assert (spectrum.values[near] - 300).sum() == pytest.approx(flux, rel=0.05)
    assert not spectrum.quality.any() and f"emission at {GRID.wavelength[320]:.0f}"[:-1] in notes


def test_a_line_elsewhere_in_the_slit_reaches_neither_the_sky_nor_the_star():
    spectrum = with_light(View(), star(20000, -3.0) * line(GRID.position, 320, 3.0)).extract(
        View().psf(), slit_loss=False
    )
    assert spectrum.values[318:323].mean() == pytest.approx(300, abs=45) and not spectrum.history.fallbacks


def test_a_line_that_fills_much_of_the_slit_is_a_background_and_is_named():
    nebula = 3000 * 0.5 ** (2 * SLIT / 5) ** 2 * line(GRID.position, 320)
    spectrum = with_light(View(), nebula).extract(View().psf(), slit_loss=False)
    assert spectrum.values[318:323].mean() == pytest.approx(300, abs=150)
    assert "background" in spectrum.history.fallbacks[0]


@pytest.mark.parametrize("rows, columns", [(1, 1), (1, 5), (5, 1), (2, 2)])
def test_a_sharp_hit_beside_the_trace_is_still_rejected(rows, columns):
    column = int(abs(SLIT[320] - 1.1).argmin())
    where = (slice(320, 320 + rows), slice(column, column + columns))
    order = with_pixels(View().order(), where, add=300).subtract_sky()
    assert (order.pixels.quality[where] == Quality.COSMIC_RAY).all() and order.patches is None


def test_another_psf_takes_back_the_sky_and_the_flags_of_the_first():
    order = with_light(View(star=300), star(3000, -3.0))
    wrong = order.subtract_sky(replace(View(fwhm=0.4).psf()))
    psf = PSFModel.fit(order)
    assert wrong.pixels.quality.any()
    np.testing.assert_array_equal(wrong.extract(psf).values, order.extract(psf).values)


@pytest.mark.parametrize("fwhm", [1.3, 1.8, 2.4])
def test_a_rough_slit_does_not_make_a_host_of_a_bright_stars_wings(fwhm):
    view = View(star=30000, fwhm=fwhm)
    heavy = replace(view.psf(), wings=np.full(2, 0.45)).on(GRID)[0]
    roughness = 1 + 0.015 * (np.sin(2.3 * SLIT) + np.sin(6.1 * SLIT + 1))
    spectrum, psf, notes = reduced(replace(view, star=0), view.star * heavy * roughness)
    assert psf.host is None and "host" not in notes
    assert spectrum.values.mean() == pytest.approx(view.star, rel=0.02)
