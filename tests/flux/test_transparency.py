"""Exposures of one observation through passing cloud."""

from dataclasses import replace

import numpy as np
import pytest

from tests.flux.test_merging import spectrum
from xshooter.model.flux.merging import merge_spectra
from xshooter.model.flux.transparency import ExposureOrders, even_out

SIZE = 6000


def observed(clouds, flux=10.0, seed=0, scale=True, errors=None, **fields):
    random = np.random.default_rng(seed)
    takes = [
        ExposureOrders(
            f"frame{n}", [spectrum(random.normal(cloud * flux, 2, SIZE), 4.0, **fields)], errors[n] if errors else 0.012
        )
        for n, cloud in enumerate(clouds)
    ]
    return merge_spectra(even_out(takes, scale))


def transparencies(merged):
    return {s.settings["exposure"]: s.figures["transparency"] for s in merged.history if s.name == "transparency"}


@pytest.mark.parametrize("clouds", [(0.55, 1, 0.15, 0.8), (1, 0.5), (0.9, 0.9, 1, 0.9, 0.9)])
def test_exposures_are_scaled_to_the_clearest_and_weighted_by_what_they_hold(clouds):
    merged = observed(clouds)
    assert merged.values.mean() == pytest.approx(10, rel=0.01)
    assert np.median(merged.variance) == pytest.approx(4 / np.sum(np.square(clouds)), rel=0.03)
    assert merged.values.std() == pytest.approx(np.sqrt(np.median(merged.variance)), rel=0.04)
    assert list(transparencies(merged).values()) == pytest.approx(clouds, abs=0.015)
    assert "differ in transparency" in merged.history.fallbacks[0]


def test_an_exposure_that_holds_nothing_is_left_out_by_name():
    merged = observed((1, 0, 1))
    assert merged.values.mean() == pytest.approx(10, rel=0.01) and merged.exptime == 200
    assert "frame1 holds no light" in merged.history.fallbacks[1]


def test_a_clear_night_is_not_scaled_up_by_its_own_noise():
    """Each exposure's level is known to a tenth, so the highest of eight is 15% too high."""
    nights = [observed([1] * 8, flux=0.3, seed=seed) for seed in range(12)]
    assert all(len(transparencies(night)) == 8 and not night.history.fallbacks for night in nights)
    assert np.mean([night.values for night in nights]) == pytest.approx(0.3, rel=0.025)


def test_exposures_without_a_source_are_not_compared():
    merged = observed((1, 1, 1), flux=0.0)
    assert not transparencies(merged) and merged.exptime == 300


def test_an_exposure_whose_slit_loss_is_a_guess_does_not_set_the_level():
    assert not observed((1, 1.25, 1), errors=(0.012, 0.2, 0.012)).history.fallbacks


def test_counts_become_those_of_a_clear_sky():
    merged = observed((1, 0.3, 0), calibrated=False)
    assert merged.values.mean() / merged.exptime == pytest.approx(10 / 100, rel=0.01)
    assert np.median(merged.variance) == pytest.approx(4 * 4 / 1.09, rel=0.03)


def test_a_source_with_only_lines_shows_the_cloud_too():
    lines = 300 * np.exp(-0.5 * ((np.arange(SIZE) % 1500 - 700) / 4) ** 2)
    assert observed((1, 0.4), flux=lines).values @ lines == pytest.approx(lines @ lines, rel=0.03)


def test_a_variable_source_can_be_averaged_as_it_is():
    merged = observed((1, 0.5), scale=False)
    assert merged.values.mean() == pytest.approx(7.5, rel=0.01) and "as they are" in merged.history.fallbacks[0]


@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.parametrize("spike", [(60, 25), (-40, -12)], ids=["hit", "hole"])
def test_a_spike_in_one_of_two_exposures_goes_and_a_narrow_line_in_both_stays(calibrated, spike):
    random = np.random.default_rng(1)
    one, other = (spectrum(random.normal(10, 2, 600), 4.0, calibrated=calibrated) for _ in range(2))
    one.values[200:202] += spike
    one.values[399:402] += (40, 200, 60)
    other.values[399:402] += (10, 130, 160)  # with other flexure and seeing
    merged = merge_spectra([one, other])
    merged = merged if calibrated else replace(merged, values=merged.values / 2)
    assert merged.values[200:202] == pytest.approx([10, 10], abs=6) and not merged.quality.any()
    assert merged.values[398:403].sum() == pytest.approx(350, abs=12)
