import pickle
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from astropy import units
from scipy import ndimage

from tests.flux.stars import DIP, efficiency, moving, observe, sensitivity, water
from xshooter.errors import CalibrationError, SettingsError
from xshooter.instrument.arms import ARMS, DICHROIC_ARMS
from xshooter.instrument.echelle import order_range, predicted_format
from xshooter.instrument.frame import Frame, FrameKind, ReadMode
from xshooter.instrument.reference import TELLURIC_BANDS, in_bands
from xshooter.instrument.standards import Standard, find_standard
from xshooter.model.flux.merging import merge_spectra
from xshooter.model.quality import Quality
from xshooter.model.sensitivity import SensitivityFunction
from xshooter.model.spectrum import SlitImage


@cache
def fitted(arm, name="EG 274", velocity=60.0, **observation):
    return SensitivityFunction.fit(observe(arm, moving(name, velocity), **observation), name)


def departures(function, low=3100, high=10100):
    """The wavelengths of every order, and the fit's departure from the truth there."""
    pairs = [
        (fit.wavelength, fit.values / sensitivity(function.arm, order, fit.wavelength) - 1)
        for order, fit in function.orders.items()
    ]
    wavelength, departure = np.hstack(pairs)
    inside = (wavelength > low) & (wavelength < high)
    return wavelength[inside], abs(departure[inside])


def flat(wavelength):
    return np.full(wavelength.shape, 1e-14)


@pytest.mark.parametrize("name", ["EG 274", "LTT 7987", "Feige 110"])
@pytest.mark.parametrize("arm", DICHROIC_ARMS)
def test_the_fit_crosses_stellar_lines_the_dip_and_telluric_bands(arm, name):
    function = fitted(arm, name)
    wavelength, departure = departures(function)
    assert np.percentile(departure[~in_bands(wavelength, TELLURIC_BANDS)], 95) < 0.004
    assert departure.max() < 0.025
    assert function.history.figures["velocity"] == pytest.approx(60, abs=10)
    assert function.history.figures["standard_residual"] < 0.01
    assert not function.history.fallbacks


def test_the_dips_movement_is_measured_within_its_error_whatever_the_star():
    first = fitted("UVB").history.figures
    assert first["dip_wavelength"] == pytest.approx(DIP, abs=0.5)
    for name, shift in (("GD 71", -20.0), ("LTT 3218", 31.5)):
        later = fitted("UVB", name, dip=DIP + shift).history.figures
        assert later["dip_wavelength"] - first["dip_wavelength"] == pytest.approx(shift, abs=0.3)
        assert 0.1 < later["dip_wavelength_error"] < 0.5


def test_no_dip_is_reported_where_there_is_none():
    assert "dip_wavelength" not in fitted("UVB", dip=9000.0).history.figures
    assert "dip_wavelength" not in fitted("VIS").history.figures


@pytest.mark.parametrize(("arm", "wavelength"), [("UVB", 4500.0), ("VIS", 7800.0)])
def test_efficiency_is_that_of_all_orders_and_follows_a_change(arm, wavelength):
    orders = [m for m in ARMS[arm].orders if order_range(arm, m)[0] < wavelength < order_range(arm, m)[1]]
    before, after = fitted(arm), fitted(arm, "GD 71", scale=0.94, airmass=1.7, binning=2)
    assert before.efficiency(wavelength) == pytest.approx(
        sum(efficiency(arm, m, wavelength) for m in orders), rel=0.003
    )
    assert after.efficiency(wavelength) / before.efficiency(wavelength) == pytest.approx(0.94, abs=0.004)
    assert (after / before)(wavelength * units.AA) == pytest.approx(0.94, abs=0.004)
    assert 0.005 < before.efficiency_error(wavelength) / before.efficiency(wavelength) < 0.02
    assert np.isnan(before.efficiency([2000.0, 12000.0])).all()


def test_efficiency_does_not_jump_where_a_drift_moves_the_orders_ends():
    def on_chip(counts, drift):
        rows = predicted_format("UVB").position(counts.order, counts.grid)[1] + drift
        return replace(counts, quality=((rows < 10) | (rows > 2990)).astype(np.uint8))

    counts, wavelength = observe("UVB", moving("EG 274")), np.arange(3200, 5600, 0.5)
    one, other = (SensitivityFunction.fit([on_chip(s, drift) for s in counts], "EG 274") for drift in (-15, 15))
    np.testing.assert_allclose(one.efficiency(wavelength), other.efficiency(wavelength), rtol=0.005)


def test_it_is_called_with_any_length_and_survives_pickling():
    function = pickle.loads(pickle.dumps(fitted("UVB")))
    assert function([450] * units.nm, order=16) == pytest.approx(sensitivity("UVB", 16, 4500.0), rel=0.003)
    assert "EG 274" in repr(function)
    with pytest.raises(SettingsError, match="not a wavelength"):
        function(3 * units.s)
    with pytest.raises(CalibrationError, match="no order 30"):
        function(4500, order=30)
    with pytest.raises(CalibrationError, match="arms differ"):
        function / fitted("VIS")


@pytest.mark.parametrize("arm", DICHROIC_ARMS)
def test_a_target_is_calibrated_across_binning_and_airmass_without_steps(arm):
    counts = observe(arm, flat, seed=3, exptime=2e5, airmass=2.0, binning=2)
    spectrum = merge_spectra([fitted(arm).calibrate(order) for order in counts])
    ratio = ndimage.uniform_filter1d(spectrum.values / water(spectrum.grid), 15) / 1e-14
    judged = ~in_bands(spectrum.grid, (*TELLURIC_BANDS, (0, 3100), (5300, 5800)))
    assert abs(ratio[judged] - 1).max() < 0.005
    assert spectrum.calibrated
    assert not spectrum.quality.any()


def test_an_image_is_calibrated_like_its_spectrum_and_a_missing_airmass_is_noted():
    counts = replace(observe("UVB", flat)[5], airmass=None)
    arrays = {name: np.array([getattr(counts, name)] * 2) for name in ("values", "variance", "quality")}
    spectrum = fitted("UVB").calibrate(replace(counts, image=SlitImage(slit=np.arange(2.0), **arrays)))
    np.testing.assert_allclose(spectrum.image.values[1], spectrum.values)
    np.testing.assert_allclose(spectrum.values / spectrum.error.value, counts.values / np.sqrt(counts.variance))
    assert "airmass is unknown" in spectrum.history.fallbacks[0]
    with pytest.raises(CalibrationError, match="counts"):
        fitted("UVB").calibrate(spectrum)


def test_a_coarse_table_of_a_star_full_of_lines_calibrates_only_what_it_covers():
    fine, rng = np.arange(2900, 6000, 0.05), np.random.default_rng(1)
    depth = ndimage.gaussian_filter1d(rng.exponential(4, fine.size) * (rng.random(fine.size) < 0.015), 6)
    flux, table = 1e-13 * np.exp(-depth), np.arange(3500.0, 5200.0, 16)
    blurred = np.interp(table, fine, ndimage.uniform_filter1d(flux, 320))
    counts = observe("UVB", lambda wavelength: np.interp(wavelength, fine, flux))
    function = SensitivityFunction.fit(counts, Standard(name="Mine", wavelength=table, flux=blurred))
    assert np.percentile(departures(function, 3520, 5170)[1], 95) < 0.012
    spectrum = merge_spectra([function.calibrate(order) for order in counts])
    assert not spectrum.quality[(spectrum.grid > 3510) & (spectrum.grid < 5180)].any()
    assert (spectrum.quality[(spectrum.grid < 3490) | (spectrum.grid > 5210)] & Quality.UNCALIBRATED).all()
    assert "calibrates nothing in orders 24, 23" in spectrum.history.fallbacks[0]


def clipped(spectra, share):
    ceiling = np.quantile(np.hstack([s.values for s in spectra]), 1 - share)
    return [
        replace(s, values=s.values.clip(None, ceiling), quality=np.uint8(Quality.SATURATED) * (s.values > ceiling))
        for s in spectra
    ]


def test_saturated_pixels_are_left_out_and_too_many_refuse_the_standard():
    counts = observe("UVB", moving("EG 274"))
    function = SensitivityFunction.fit(clipped(counts, 0.04), "EG 274")
    assert departures(function, high=5500)[1].max() < 0.01
    assert "saturated in 4%" in function.history.fallbacks[0]
    with pytest.raises(CalibrationError, match="saturated in 30%"):
        SensitivityFunction.fit(clipped(counts, 0.3), "EG 274")


def test_an_exposure_behind_a_cloud_and_unflagged_spikes_do_not_enter():
    clear, cloudy = observe("UVB", moving("EG 274")), observe("UVB", moving("EG 274"), seed=1, scale=0.6)
    for spectrum in clear:
        spectrum.values[::150] *= 4
    function = SensitivityFunction.fit(cloudy + clear, "EG 274")
    assert np.percentile(departures(function)[1], 95) < 0.004
    assert "1 of 2 exposures had up to 40% less light" in function.history.fallbacks[0]


def test_the_standard_is_found_from_the_pointing_and_unusable_ones_are_named():
    def exposure(ra, scale=1.0):
        kept = {"mjd": 0.0, "exptime": 100.0, "mode": ReadMode(clock="100k/hg"), "kind": FrameKind.STANDARD}
        frame = Frame(name="XSHOO.1.fits", arm="UVB", target="CD-38 10980", ra=ra, dec=-39.2295, **kept)
        return SimpleNamespace(frame=frame, spectra={s.order: s for s in observe("UVB", moving("EG 274"), scale=scale)})

    assert SensitivityFunction.fit([exposure(245.892)]).standard == "EG 274"
    with pytest.raises(CalibrationError, match=r"XSHOO.1.fits: 'CD-38 10980' is not a known standard"):
        SensitivityFunction.fit(exposure(10.0))
    with pytest.raises(CalibrationError, match=r"XSHOO.1.fits.*too faint"):
        SensitivityFunction.fit(exposure(245.892, scale=0.0))
    with pytest.raises(CalibrationError, match="no extracted spectrum"):
        SensitivityFunction.fit([])


def test_an_underexposed_standard_is_noticed():
    assert "underexposed" in fitted("UVB", "GD 71", exptime=0.1).history.fallbacks[-1]


def test_another_star_in_the_slit_is_noticed():
    function = SensitivityFunction.fit(observe("UVB", lambda w: 10 * flat(w)), find_standard("LTT 7987"))
    assert "is it the right one?" in function.history.fallbacks[0]


@pytest.mark.parametrize("flux", [[1e-13], [np.nan, -1.0], [1e-13, 1e-13]])
def test_a_table_that_misses_the_arm_is_refused(flux):
    table = Standard(name="Mine", wavelength=np.linspace(7000, 8000, len(flux)), flux=np.array(flux))
    with pytest.raises(CalibrationError, match="Mine"):
        SensitivityFunction.fit(observe("UVB", flat), table)
