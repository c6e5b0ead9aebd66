"""Sky lines whose strength, place and width change along the slit otherwise than the daytime frames foretell."""

import numpy as np
import pytest

from tests.orders.synthetic import View, line, short_grid, with_light

GRID = short_grid()
BINS = np.arange(GRID.bins)
CENTRES = np.arange(20.3, 630, 21.7)
ON_LINES = abs(BINS[:, None] - CENTRES).min(axis=1) < 4
FAINT = View(star=30, centre=3.0, airglow=0)
UNDER_STAR = np.exp(-(((GRID.slit - 3.0) / 0.6) ** 2))


def forest(strength=1.0, shift=0.0, width=5.0):
    return 6000 * strength * sum(line(GRID.position + shift, centre, width) for centre in CENTRES)


@pytest.mark.parametrize(
    "lines",
    [
        forest(shift=0.06 * GRID.slit + 0.005 * GRID.slit**2),
        forest(strength=1 + 0.02 * UNDER_STAR),
        forest(strength=5 / (5 + 0.04 * GRID.slit), width=5 + 0.04 * GRID.slit),
    ],
    ids=["lean", "illumination", "width"],
)
def test_a_faint_star_under_uneven_lines_has_true_errors(lines):
    order = with_light(FAINT, lines).with_psf(FAINT.psf())
    measured, even = (order.subtract_sky(gradient=each).extract(slit_loss=False) for each in (None, (0.0, 0.0)))
    scatter = [np.sqrt(np.mean(((each.values - 30) ** 2 / each.variance)[ON_LINES])) for each in (measured, even)]
    assert scatter[0] == pytest.approx(1, abs=0.15) and scatter[1] > 1.3


def test_the_lean_is_measured_and_taken_back_with_the_sky():
    order = with_light(FAINT, forest(shift=0.06 * GRID.slit)).subtract_sky(FAINT.psf())
    assert order.history.figures["sky_lean"] == pytest.approx(0.06, rel=0.25)
    np.testing.assert_allclose(order.without_sky().pixels.grid.position, GRID.position, atol=1e-3)


def test_a_bright_stars_own_lines_do_not_pass_for_the_skys():
    """In twilight, sky and star share their absorption lines."""
    shared = 1 - 0.6 * sum(line(GRID.position, centre) for centre in CENTRES)
    star = View(star=0, centre=3.0).psf().on(GRID)[0]
    order = with_light(View(star=0), shared * (3000 + 50000 * star)).subtract_sky(FAINT.psf())
    assert abs(order.sky_models[0].changes[0]).max() < 0.02
    assert order.extract(slit_loss=False).values[228:250].mean() == pytest.approx(
        50000 * (1 - 0.6 * sum(line(BINS[228:250], centre) for centre in CENTRES)).mean(), rel=0.03
    )


def test_the_columns_around_a_star_keep_the_density_that_the_sky_was_fitted_to():
    pixels = FAINT.order().pixels
    np.testing.assert_allclose(pixels.narrowed(slice(3, 20)).density, pixels.density[:, 3:20], rtol=1e-5)
