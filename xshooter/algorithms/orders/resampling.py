"""An order on a rectangular grid of slit position and wavelength (paper, Sect. 5.1 and 5.3)."""

import numpy as np

from xshooter.algorithms.compiled import kernel
from xshooter.algorithms.orders.binning import LEAST_SHARE, PAD, ratio, shares
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.fields import Array


def rectify(grid: PixelGrid, slit: Array, values: Array, weight: Array, power: int = 1) -> Array:
    """The mean of the pixels' values over each cell, by their overlap: (slit, bin). 0 where no pixel has `weight`.

    With `power` 2 the values are variances, and the result is the variance of such a mean.
    """
    step = slit[1] - slit[0]
    cell, width = (grid.slit - np.float32(slit[0])) / np.float32(step), abs(grid.across[1]) / step
    total, cover = _overlap(grid.position, grid.height, grid.bins, cell, width, slit.size, values, weight, power)
    return ratio(total, cover**power).T.astype(np.float32)


@kernel
def _overlap(
    position: Array,
    height: Array,
    bins: int,
    cell: Array,
    width: Array,
    cells: int,
    values: Array,
    weight: Array,
    power: int,
) -> tuple[Array, Array]:
    total, cover = np.zeros((bins + 2 * PAD, cells + 2 * PAD)), np.zeros((bins + 2 * PAD, cells + 2 * PAD))
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            along, across = (
                shares(position[row, column], height[row], bins),
                shares(cell[row, column], width[row], cells),
            )
            for i, high in enumerate(along[1:]):
                for j, wide in enumerate(across[1:]):
                    share = high * wide * weight[row, column]
                    if share > LEAST_SHARE:
                        cover[along[0] + i, across[0] + j] += share
                        total[along[0] + i, across[0] + j] += (share if power == 1 else share**2) * values[row, column]
    return total[PAD:-PAD, PAD:-PAD], cover[PAD:-PAD, PAD:-PAD]


@kernel
def repair(values: Array, good: Array) -> Array:
    """Bridge each row's bad pixels with straight lines along the slit."""
    repaired = values.copy()
    for row in range(values.shape[0]):
        last = -1
        for column in range(values.shape[1]):
            if good[row, column]:
                left = values[row, last if last >= 0 else column]
                for gap in range(last + 1, column):
                    repaired[row, gap] = left + (values[row, column] - left) * (gap - last) / (column - last)
                last = column
        repaired[row, last + 1 :] = values[row, last] if last >= 0 else 0
    return repaired
