"""Between the pixels of an order, over (row, column), and its wavelength bins.

A pixel is shared among the bins that it overlaps, so flux is conserved and the covariance is known exactly.
`position` is each pixel's middle and `height` each row's extent, both in bins; bin k runs from k - 1/2 to k + 1/2.
"""

import numpy as np

from xshooter.algorithms.compiled import kernel
from xshooter.fields import Array

PAD = 3  # bins on either side that catch the pixels beyond an order's ends


@kernel
def shares(position: float, height: float, bins: int) -> tuple[int, float, float, float]:
    """The first (padded) bin that a pixel overlaps, and its shares of that and the next two."""
    low = min(max(position + (0.5 - height / 2), -3.0), bins + 0.0) + PAD
    first = int(low)
    one = min((first + 1 - low) / height, 1.0)
    two = min(1 / height, 1 - one)
    return first, one, two, 1 - one - two


@kernel
def moments(position: Array, height: Array, bins: int, weight: Array, profile: Array, data: Array) -> Array:
    """For each bin the sums of w, w p, w p p, w d and w p d: what a fit of sky and source needs."""
    sums = np.zeros((bins + 2 * PAD, 5))
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            w, p, d = weight[row, column], profile[row, column], data[row, column]
            if w == 0:
                continue
            first, one, two, three = shares(position[row, column], height[row], bins)
            for k, share in enumerate((one, two, three)):
                if share > 1e-6:
                    part = share * w
                    sums[first + k, 0] += part
                    sums[first + k, 1] += part * p
                    sums[first + k, 2] += part * p * p
                    sums[first + k, 3] += part * d
                    sums[first + k, 4] += part * p * d
    return sums[PAD:-PAD].T.copy()


@kernel
def spread(position: Array, height: Array, bins: int, values: Array) -> Array:
    """The sum of the pixels' values in each bin."""
    sums = np.zeros(bins + 2 * PAD)
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            value = values[row, column]
            if value != 0:
                first, one, two, three = shares(position[row, column], height[row], bins)
                sums[first] += one * value
                sums[first + 1] += two * value
                sums[first + 2] += three * value
    return sums[PAD:-PAD]


@kernel
def spread_variance(position: Array, height: Array, bins: int, variance: Array) -> Array:
    """The covariance of `spread` between each bin and itself, the next and the next but one: (3, bins)."""
    sums = np.zeros((3, bins + 2 * PAD))
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            value = variance[row, column]
            if value != 0:
                first, one, two, three = shares(position[row, column], height[row], bins)
                sums[0, first] += one * one * value
                sums[0, first + 1] += two * two * value
                sums[1, first] += one * two * value
                if three > 1e-6:
                    sums[0, first + 2] += three * three * value
                    sums[1, first + 1] += two * three * value
                    sums[2, first] += one * three * value
    return sums[:, PAD:-PAD].copy()


def sample(values: Array, position: Array) -> Array:
    """A function of the bins at each pixel: linear between bins, constant beyond the ends."""
    values = np.append(values, values[-1]).astype(np.float32)
    return _sample(values, position)


@kernel
def _sample(values: Array, position: Array) -> Array:
    result, last = np.empty(position.shape, np.float32), np.float32(values.size - 2)
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            place = min(max(position[row, column], np.float32(0)), last)
            k = np.uint32(place)
            result[row, column] = values[k] + (place - np.float32(k)) * (values[k + np.uint32(1)] - values[k])
    return result


@kernel
def stack_slit(
    position: Array, slit: Array, bins: int, chunks: int, cells: Array, weight: Array, level: Array, data: Array
) -> Array:
    """Fit data = level x profile in each chunk of bins and cell of the slit (`cells`: their evenly spaced middles).

    Gives the sums of w l d and w l l, whose ratio is the profile, and of w l l times the offset from the cell's
    middle and times the position: (4, chunks, cells).
    """
    sums, size = np.zeros((chunks, cells.size, 4)), cells[1] - cells[0]
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            place, cell = position[row, column], (slit[row, column] - cells[0]) / size + 0.5
            if weight[row, column] > 0 and 0 <= place < bins - 1 and 0 <= cell < cells.size:
                chunk, k = int(place * chunks / bins), int(cell)
                part = weight[row, column] * level[row, column]
                sums[chunk, k, 0] += part * data[row, column]
                part *= level[row, column]
                sums[chunk, k, 1] += part
                sums[chunk, k, 2] += part * (cell - k - 0.5) * size
                sums[chunk, k, 3] += part * place
    return sums.transpose(2, 0, 1).copy()


def ratio(numerator: Array, denominator: Array, otherwise: float = 0.0) -> Array:
    """The quotient where the denominator is positive."""
    shape = np.broadcast_shapes(np.shape(numerator), np.shape(denominator))
    result = np.full(shape, otherwise, np.result_type(numerator, denominator))
    return np.divide(numerator, denominator, out=result, where=denominator > 0)


@kernel
def sample_table(table: Array, node: Array, cell: Array) -> Array:
    """A table over (node, cell) at each pixel's fractional node and cell."""
    result = np.empty(node.shape, np.float32)
    last_node, last_cell = np.float32(table.shape[0] - 1.001), np.float32(table.shape[1] - 1.001)
    for row in range(node.shape[0]):
        for column in range(node.shape[1]):
            u = min(max(node[row, column], np.float32(0)), last_node)
            v = min(max(cell[row, column], np.float32(0)), last_cell)
            i, j = int(u), int(v)
            u, v = u - np.float32(i), v - np.float32(j)
            low = table[i, j] + v * (table[i, j + 1] - table[i, j])
            high = table[i + 1, j] + v * (table[i + 1, j + 1] - table[i + 1, j])
            result[row, column] = low + u * (high - low)
    return result
