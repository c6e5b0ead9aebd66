"""An order whose ends leave the format's series."""

import numpy as np
import pytest

from xshooter.algorithms.wavelength.bends import with_bends
from xshooter.algorithms.wavelength.format_fit import Marks
from xshooter.instrument.echelle import predicted_format

FORMAT = predicted_format("NIR")
SPANS = {11: (22750, 24750), 12: (20850, 22700)}


def traces(offset):
    orders, wavelength = np.repeat(list(SPANS), 30), np.concatenate([np.linspace(*s, 30) for s in SPANS.values()])
    marks = Marks.predicted(FORMAT, orders, wavelength, np.zeros(1))
    noise = np.random.default_rng(0).normal(0, 0.015, orders.size)
    return marks.seen_along(0, marks.position[:, 0] + offset(orders, wavelength) + noise, np.full(orders.size, 0.02))


def bent(order, wavelength):
    return (order == 11) * -0.8 * ((wavelength - 23750) / 1000) ** 8


@pytest.mark.parametrize("order", SPANS)
def test_the_format_follows_a_bend_in_its_own_order_alone(order):
    wavelength = np.linspace(SPANS[order][0] - 20, SPANS[order][1] + 20, 500)
    moved = np.subtract(
        with_bends(FORMAT, traces(bent)).position(order, wavelength), FORMAT.position(order, wavelength)
    )
    np.testing.assert_allclose(moved, [bent(order, wavelength), 0 * wavelength], atol=0.07)


def test_one_odd_mark_at_an_end_is_no_bend():
    assert with_bends(FORMAT, traces(lambda order, wavelength: 1.0 * (wavelength == 24750))) is FORMAT
