"""Our line identification on real extracted arcs, against the solution that comes with them."""

import numpy as np
import pytest
from astropy.io import fits

from xshooter.algorithms.wavelength.arc_lines import identify_lines
from xshooter.instrument.echelle import predicted_format
from xshooter.instrument.reference import air_to_vacuum


@pytest.mark.parametrize("moved", [0, -15, 15])
@pytest.mark.parametrize(("arm", "orders"), [("UVB", range(13, 24)), ("VIS", range(16, 31))])
def test_lines_lie_within_half_a_pixel_of_the_published_solution(shared, arm, orders, moved):
    table = fits.getdata(shared / "real" / "arcs" / f"arc_{arm.lower()}.fits", memmap=False)
    arcs = {int(row["order"]): row for row in table if row["order"] in orders}
    lines = identify_lines({order: arc["flux"] for order, arc in arcs.items()}, predicted_format(arm).moved(0, moved))
    medians = {}
    for order in orders:
        found, solution = lines[lines.order == order], arcs[order]["wave"]
        rows = np.interp(air_to_vacuum(found.wavelength), solution[solution > 0], np.flatnonzero(solution > 0))
        medians[order] = np.median(abs(found.position[:, 1] - rows))
    assert len(lines) > 25 * len(orders)
    assert max(medians.values()) < 0.5, medians
