"""The star's image: its model against optics, and its fit against a known star."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from scipy.special import j0

from tests.orders.synthetic import View, short_grid
from xshooter import PSFModel
from xshooter.algorithms.orders import moffat

MIDDLE = float(np.median(short_grid().wavelength))


def kolmogorov(radius):
    """Long-exposure seeing of unit flux, from its transfer function."""
    frequency = np.linspace(0, 5, 2000)
    transfer = np.exp(-3.44 * frequency ** (5 / 3)) * 2 * np.pi * frequency * frequency[1]
    return j0(2 * np.pi * np.outer(radius, frequency)) @ transfer


@pytest.mark.parametrize("width", [0.4, 1.0, 5.0])
def test_the_model_follows_kolmogorov_seeing_through_any_slit(width):
    radius, slit = np.linspace(0, 12, 1200), np.linspace(-4, 4, 161)
    across = (np.arange(100) - 49.5) * width / 100
    seen = np.interp(np.hypot(slit[:, None], across), radius, kolmogorov(radius)).mean(axis=1) * width
    fwhm, wings = np.array(0.96), np.array(moffat.USUAL_WINGS)
    model = moffat.profile(slit, fwhm, wings, width) * moffat.passed(fwhm, wings, width)
    assert model == pytest.approx(seen, abs=0.015 * seen.max())
    assert model.sum() == pytest.approx(seen.sum(), rel=0.01)


@pytest.mark.parametrize("skew", [0.0, 0.3, -0.3])
def test_a_profile_holds_all_the_light_and_trails_to_the_side_of_its_skew(skew):
    slit = np.linspace(-8, 8, 1601)
    profile = View(centre=0.0, skew=skew, fwhm=0.5).psf().profile(slit, MIDDLE)
    assert np.trapezoid(profile, slit) == pytest.approx(1, abs=0.002)
    assert profile @ slit / profile.sum() == pytest.approx(0, abs=0.002)
    assert np.sign(round(float(profile @ np.clip(slit, -1.5, 1.5) ** 3 / profile.sum()), 3)) == np.sign(skew)


@pytest.mark.parametrize("fwhm, centre", [(0.45, 0.3), (0.9, -2.5), (0.9, 4.4), (2.4, 1.0)])
def test_the_fit_finds_the_star_and_its_slit_loss(fwhm, centre):
    view = View(star=3000, fwhm=fwhm, centre=centre)
    psf = PSFModel.fit(view.order(with_psf=False))
    assert psf.measured and not psf.history.fallbacks
    assert psf.centre(MIDDLE) == pytest.approx(centre, abs=0.01)
    assert psf.fwhm(MIDDLE * units.AA).to_value(units.arcsec) == pytest.approx(fwhm, rel=0.02)
    assert 1 - psf.slit_loss(MIDDLE) == pytest.approx(1 - view.psf().slit_loss(MIDDLE), rel=0.02)


def test_the_skew_is_fitted_on_a_bright_star_and_damped_on_a_faint_one():
    bright, faint = (PSFModel.fit(View(star=star, skew=0.4, fwhm=0.6).order(with_psf=False)) for star in (20000, 20))
    assert bright.skews.mean() == pytest.approx(0.4, abs=0.07)
    assert faint.measured and abs(faint.skews.mean()) < 0.2


@pytest.mark.parametrize("side", [1, -1])
def test_a_nodded_star_too_faint_to_trace_is_taken_on_the_side_that_has_light(side):
    order = View(star=2.5, centre=2.5 * side).order(with_psf=False)
    psf = PSFModel.fit(replace(order, conditions=replace(order.conditions, offset=2.5)))
    assert "no source is seen" in psf.history.fallbacks[0] and psf.centre(MIDDLE) == 2.5 * side


@pytest.mark.parametrize("star, gradient", [(0, 0.005), (400, -0.005), (400, 0.0)])
def test_a_sloping_sky_is_no_star(star, gradient):
    psf = PSFModel.fit(View(star=star, centre=3.0, fwhm=1.4, continuum=3000, gradient=gradient).order(with_psf=False))
    assert psf.measured == bool(star) and psf.separation == 0


def test_without_arguments_the_model_speaks_of_its_middle_wavelength():
    psf = View(fwhm=0.8, centre=1.0).psf()
    assert (psf.fwhm(), psf.centre(), psf.slit_loss()) == (0.8, 1.0, psf.slit_loss(MIDDLE))
    assert psf.profile().argmax() == 65 and psf.profile().sum() * 0.1 == pytest.approx(1, abs=0.005)


def test_no_psf_is_fitted_to_noise():
    for seed in range(5):
        psf = PSFModel.fit(View(star=0).order(seed, with_psf=False))
        assert not psf.measured and "no source is seen" in psf.history.fallbacks[0]
