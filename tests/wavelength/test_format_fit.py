"""The centres of spots, and the fit of the format to them."""

from dataclasses import replace

import numpy as np
import pytest

from tests.wavelength.lamps import format_error, rms, spots_image
from xshooter.algorithms.wavelength.format_fit import Marks, fit_format
from xshooter.algorithms.wavelength.spots import find_spots, measure_spots
from xshooter.instrument.arms import ARMS, CCD, DICHROIC_ARMS
from xshooter.instrument.echelle import fit_lines, pinhole_positions, predicted_format


def scattered_spots(rng):
    return np.indices((25, 25)).reshape(2, -1).T * 20 + 15 + rng.uniform(0, 1, (625, 2))


@pytest.mark.parametrize("height", [60, 20000])
def test_centres_are_unbiased_across_a_pixel_and_their_errors_about_true(height):
    rng = np.random.default_rng(1)
    true = scattered_spots(rng)
    spots = measure_spots(
        spots_image(true, height, (520, 520), rng) + 500,
        true + 0.6,
        level=500,
        gain=1,
        noise=3,
        saturation=CCD.saturation,
    )
    pulls = (spots.position - true) / spots.error
    assert 0.6 < pulls.std() < 1.1
    for phase in (np.ones_like(true), np.sin(2 * np.pi * true)):
        assert abs(np.mean(pulls * phase)) < 0.1


def test_cosmic_rays_are_not_spots_and_saturated_spots_are_not_measured():
    true = np.array([[20.3, 20.1], [50.2, 30.4]])
    image = np.minimum(spots_image(true, [500, 9e4], (80, 80), np.random.default_rng(2)), CCD.saturation)
    image[60, 20] = image[60, 40:46] = 30000
    found = find_spots(image, noise=3, most=10)
    assert abs(found - true[::-1]).max() < 1.5
    assert np.isfinite(measure_spots(image, true, 0, 1, 3, CCD.saturation).error[:, 0]).tolist() == [True, False]


def noisy_marks(true, rng, blends=0.05):
    """Spots with noise of their own; blends move whole lines, and one line in ten is wrong by a pixel."""
    marks = Marks.predicted(true, *fit_lines(true.arm)[:2], pinhole_positions(true.arm))
    count = marks.line.max() + 1
    position = marks.position + rng.normal(0, 0.03, marks.position.shape)
    position[:, 1] += (rng.normal(0, blends, count) + (rng.random(count) < 0.1))[marks.line]
    return replace(marks, position=position)


@pytest.mark.parametrize("arm", DICHROIC_ARMS)
def test_the_fit_follows_a_smooth_distortion_of_two_pixels(arm):
    rng, predicted = np.random.default_rng(3), predicted_format(arm)
    distortion = np.zeros_like(predicted.coefficients)
    distortion[:4, :4, 0] = rng.normal(0, 0.5 ** np.indices((4, 4, 2))[:2].sum(axis=0))
    distortion[:2, :2, 1] = rng.normal(0, 0.1, (2, 2, 2))
    true = replace(predicted, coefficients=predicted.coefficients + distortion)
    assert abs(format_error(predicted, true)).max() > 2
    assert np.all(rms(format_error(fit_format(predicted, noisy_marks(true, rng)), true)) < 0.025)


@pytest.mark.parametrize("arm", DICHROIC_ARMS)
def test_the_fit_does_not_wander_where_there_are_no_lines(arm):
    true = predicted_format(arm).moved(3, -4)
    marks = noisy_marks(true, np.random.default_rng(4))
    middle = abs(marks.position[:, 1] / ARMS[arm].shape[0] - 0.5) < 0.2
    assert abs(format_error(fit_format(predicted_format(arm), marks[middle]), true)).max() < 0.08


def test_one_pinhole_leaves_the_slit_as_predicted():
    predicted = predicted_format("VIS")
    marks = noisy_marks(predicted.moved(5, 6), np.random.default_rng(5))
    fitted = fit_format(predicted, marks[marks.slit == 0])
    assert abs(fitted.coefficients - predicted.coefficients)[:, :, 1:].max() < 1e-3
