"""A step done again by hand gives the right result or refuses, and leaves nothing stale behind."""

import numpy as np
import pytest

from xshooter import Spectrum, XshooterError


@pytest.fixture(scope="module")
def spectrum(reduced):
    return reduced.spectrum(reduced.spectra(target="Nodded star", arm="UVB")["id"][0])


def test_tuning_twice_does_not_shift_twice(spectrum):
    exposure = spectrum.exposures[0]
    again = exposure.tune_wavelengths()
    assert again.flexure.shift == pytest.approx(exposure.flexure.shift, abs=0.1)
    assert again.orders[18].pixels.grid.position == pytest.approx(exposure.orders[18].pixels.grid.position, abs=0.1)


@pytest.mark.parametrize("step", ["find_source", "tune_wavelengths", "subtract_sky"])
def test_an_earlier_step_drops_the_spectra_and_the_place_in_the_archive(spectrum, step):
    again = getattr(spectrum.exposures[0], step)()
    assert not again.spectra and again.origin is None
    with pytest.raises(XshooterError, match="call extract"):
        Spectrum.from_exposures([again])


def test_a_misspelt_choice_is_an_error(spectrum):
    exposure = spectrum.exposures[0]
    for call in (lambda: exposure.find_source("extnded"), lambda: exposure.extract("optimla")):
        with pytest.raises(XshooterError, match=r"extnded|optimla"):
            call()


def test_after_a_minus_b_the_sky_is_not_modelled_again(spectrum):
    first, second = spectrum.exposures
    with pytest.raises(XshooterError):
        first.subtract(second).subtract_sky()


def test_steps_redone_lead_on_to_the_spectrum_that_the_run_made(reduced, spectrum):
    exposures = [exposure.subtract_sky().extract() for exposure in spectrum.exposures]
    again = Spectrum.from_exposures(exposures, reduced.sensitivity("UVB"))
    use = (spectrum.quality == 0) & (spectrum.grid < 5300)
    assert np.std(((again.values - spectrum.values) / np.sqrt(spectrum.variance))[use]) < 0.15
    assert again.calibrated and again.checks["passed"].all() and again.telluric is not None
