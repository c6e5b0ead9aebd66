"""Too many points for one chart."""

import numpy as np
from astropy.table import QTable
from astropy.time import Time

from xshooter.reports.charts import MOST_POINTS, scatter
from xshooter.reports.series import split


def test_a_long_trend_is_thinned_to_medians_says_so_and_keeps_its_flagged_rows():
    size = 3 * MOST_POINTS
    table = QTable({"time": Time(55000 + np.arange(size) / 4, format="mjd"), "value": np.tile([1, 2, 9.0], size // 3)})
    table["flag"] = np.where(np.arange(size) < 3, "odd", "")
    (points, crosses), (note,) = scatter(list(split(table, "value")))
    assert points["y"] == [2] * (MOST_POINTS - 1)
    assert crosses["y"] == [1, 2, 9]
    assert "median of 3" in note
