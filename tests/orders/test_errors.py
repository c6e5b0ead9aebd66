"""Monte Carlo: the stated errors of rectification, sky and extraction are the true scatter, within 5%."""

import numpy as np
import pytest

from tests.orders.synthetic import LINES, View, short_grid
from xshooter.algorithms.orders.binning import spread

DRAWS = 120
BINS = np.arange(short_grid().bins)
ON_LINES = np.min([abs(BINS - centre) for centre, height in LINES.items() if height > 500], axis=0) < 3
BETWEEN_LINES = np.min([abs(BINS - centre) for centre in LINES], axis=0) > 10


def scatter_over_error(values, variances, where):
    return np.sqrt(np.mean((np.var(values, axis=0, ddof=1) / np.mean(variances, axis=0))[..., where]))


def assert_true_errors(spectra):
    values, variances = np.array([(each.values, each.variance) for each in spectra], float).swapaxes(0, 1)
    for where in (ON_LINES, BETWEEN_LINES):
        assert scatter_over_error(values, variances, where) == pytest.approx(1, abs=0.05)


@pytest.fixture(scope="module", params=[30.0, 30000.0], ids=["faint", "bright"])
def drawn(request):
    view = View(star=request.param)
    return view, [order.subtract_sky(gradient=(0.0, 0.0)) for order in view.orders(DRAWS)]


@pytest.mark.parametrize("method", ["optimal", "aperture", "sum"])
def test_errors_of_extraction(drawn, method):
    view, orders = drawn
    spectra = [order.extract(method=method, slit_loss=False) for order in orders]
    assert_true_errors(spectra)
    mean = np.mean([each.values[BETWEEN_LINES] for each in spectra])
    assert mean == pytest.approx(view.star, rel=0.01)


def test_stated_correlation_of_neighbours(drawn):
    spectra = [order.extract() for order in drawn[1]]
    values = np.array([each.values for each in spectra], float)
    pulls = (values - values.mean(axis=0)) / values.std(axis=0)
    for lag in (1, 2):
        measured = np.mean((pulls * np.roll(pulls, -lag, axis=1))[:, :-lag])
        assert measured == pytest.approx(np.mean([each.correlation[lag - 1] for each in spectra]), abs=0.02)
    assert spectra[0].correlation[0].mean() > 0.15


def test_errors_of_the_sky_model():
    """The paper finds them from 400 random fits; they follow from the fit itself."""
    grid, weight = short_grid(), (abs(short_grid().slit) < 1).astype(np.float32)
    models = [order.subtract_sky(gradient=(0.0, 0.0)).sky_models[0] for order in View(star=30).orders(3 * DRAWS)]
    values = [spread(grid.position, grid.height, grid.bins, weight * model.on(grid)) for model in models]
    variances = [model.error_in(grid, weight)[0] for model in models]
    assert scatter_over_error(values, variances, ON_LINES) == pytest.approx(1, abs=0.05)


def test_errors_of_rectified_cells(drawn):
    orders = drawn[1][:60]
    values, variances = np.array([(order.flux, order.variance) for order in orders]).swapaxes(0, 1)
    for where in (ON_LINES, BETWEEN_LINES):
        assert scatter_over_error(values, variances, where) == pytest.approx(1, abs=0.05)


def test_errors_of_a_minus_b_are_true_and_larger():
    pairs = list(
        zip(View(star=30, centre=2.5).orders(DRAWS, 1), View(star=30, centre=-2.5).orders(DRAWS, 2), strict=True)
    )
    spectra = [a.subtract(b).extract() for a, b in pairs]
    assert_true_errors(spectra)
    cost = np.sqrt(spectra[0].variance / pairs[0][0].extract().variance)[BETWEEN_LINES]
    assert 1.25 < np.median(cost) < np.sqrt(2)


def test_errors_of_an_extended_source_with_an_offset_frame():
    targets, skies = View(star=0, nebula=100).orders(DRAWS, 1, False), View(star=0).orders(DRAWS, 2, False)
    spectra = [a.subtract_sky_of([b.subtract_sky()], [1.0]).average() for a, b in zip(targets, skies, strict=True)]
    assert_true_errors(spectra)
    assert np.mean([each.values for each in spectra]) == pytest.approx(100, rel=0.01)
