"""Between the pixels of an order, over (row, column), and its wavelength bins.

A pixel is shared among the bins that it overlaps, so flux is conserved and the covariance is known exactly.
`position` is each pixel's middle and `height` each row's extent, both in bins; bin k runs from k - 1/2 to k + 1/2.
"""

import numpy as np

from xshooter.algorithms.compiled import kernel
from xshooter.fields import Array

PAD = 3  # bins on either side that catch the pixels beyond an order's ends
LAGS = 3  # a pixel overlaps at most this many bins, so their covariance ends at lag 2
LEAST_SHARE = 1e-6  # of a pixel in a bin: less is the rounding of its float32 position
MOMENTS = 5  # sums that `moments` gives
STACKED_SUMS = 4  # those of `stack_slit`
BLOCK = 512  # pixels that are sampled at a time, so that they stay in the fastest cache
INSIDE_TABLE = 1.001  # from a table's size to its last place: just short of the last entry, which has no next one


@kernel
def shares(position: float, height: float, bins: int) -> tuple[int, float, float, float]:
    """The first (padded) bin that a pixel overlaps, and its shares of that and the next two."""
    low = min(max(position + (0.5 - height / 2), -float(PAD)), bins + 0.0) + PAD
    first = int(low)
    one = min((first + 1 - low) / height, 1.0)
    two = min(1 / height, 1 - one)
    return first, one, two, 1 - one - two


@kernel
def nearest_bin(position: float) -> int:
    """Negative before the first bin. `int` rounds towards 0, so it is taken one bin further on."""
    return int(position + 1.5) - 1


@kernel
def moments(position: Array, bins: int, weight: Array, profile: Array, data: Array) -> Array:
    """For each bin the sums of w, w p, w p p, w d and w p d: what a fit of sky and source needs.

    Each pixel counts as one bin high. A run of pixels between the same two bins is summed before it is stored.
    """
    sums = np.zeros((bins + 2 * PAD, MOMENTS))
    for row in range(position.shape[0]):
        column = 0
        while column < position.shape[1]:
            k, first = np.float64(np.floor(position[row, column])), column
            a0 = a1 = a2 = a3 = a4 = b0 = b1 = b2 = b3 = b4 = 0.0
            while column < position.shape[1]:
                upper = position[row, column] - k
                if (upper < 0 or upper >= 1) and column > first:
                    break
                w, p, d = np.float64(weight[row, column]), profile[row, column], data[row, column]
                a0, a1, a2, a3, a4 = a0 + w, a1 + w * p, a2 + w * p * p, a3 + w * d, a4 + w * p * d
                w *= upper
                b0, b1, b2, b3, b4 = b0 + w, b1 + w * p, b2 + w * p * p, b3 + w * d, b4 + w * p * d
                column += 1
            low = min(max(int(k) + PAD, 0), bins + PAD)
            for term, (whole, part) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3), (a4, b4))):
                sums[low, term] += whole - part
                sums[low + 1, term] += part
    return sums[PAD:-PAD].T.copy()


def bin_means(position: Array, bins: int, weight: Array, data: Array) -> tuple[Array, Array]:
    """The weighted mean of the pixels in each bin, and its weight."""
    count, _, _, total, _ = moments(position, bins, weight, weight, data)
    return ratio(total, count), count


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
def weighted_sums(
    position: Array, height: Array, bins: int, weight: Array, profile: Array, data: Array, variance: Array
) -> Array:
    """`spread` of w p and of w d, and the latter's covariance at lags 0, 1 and 2: (5, bins)."""
    sums = np.zeros((bins + 2 * PAD, 2 + LAGS))
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            w = np.float64(weight[row, column])
            if w == 0:
                continue
            first, one, two, three = shares(position[row, column], height[row], bins)
            p, d, v = w * profile[row, column], w * data[row, column], w * w * variance[row, column]
            parts = (one, two, three, 0.0, 0.0)
            for k in range(LAGS):
                share, after, last = parts[k], parts[k + 1], parts[k + 2]
                sums[first + k, 0] += share * p
                sums[first + k, 1] += share * d
                sums[first + k, 2] += share * share * v
                sums[first + k, 3] += share * after * v
                sums[first + k, 4] += share * last * v
    return sums[PAD:-PAD].T.copy()


@kernel
def normal_sums(position: Array, height: Array, bins: int, weight: Array, shapes: Array, data: Array) -> Array:
    """Each bin's normal matrix for `shapes` over (term, row, column), with the right side as its last column."""
    size = shapes.shape[0]
    sums = np.zeros((bins + 2 * PAD, size, size + 1))
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            if weight[row, column] == 0:
                continue
            first, one, two, three = shares(position[row, column], height[row], bins)
            for n, share in enumerate((one, two, three)):
                for i in range(size if share > LEAST_SHARE else 0):
                    part = share * weight[row, column] * shapes[i, row, column]
                    sums[first + n, i, size] += part * data[row, column]
                    for j in range(size):
                        sums[first + n, i, j] += part * shapes[j, row, column]
    return sums[PAD:-PAD]


def sample(values: Array, position: Array) -> Array:
    """A function of the bins at each pixel: linear between bins, constant beyond the ends."""
    table = np.zeros((values.size, 2), np.float32)
    table[:, 0] = values
    table[:-1, 1] = table[1:, 0] - table[:-1, 0]
    return _sample(table, position.ravel()).reshape(position.shape)


@kernel
def _sample(table: Array, position: Array) -> Array:
    """`table` has each bin's value and slope. In two loops, of which the first vectorises, it takes half the time."""
    result, bins, last = np.empty(position.size, np.float32), np.empty(BLOCK, np.uint32), np.float32(len(table) - 1)
    for start in range(0, position.size, BLOCK):
        places, values = position[start : start + BLOCK], result[start : start + BLOCK]
        for i in range(places.size):
            place = min(max(places[i], np.float32(0)), last)
            bins[i], values[i] = np.int32(place), place - np.float32(np.int32(place))
        for i in range(places.size):
            values[i] = table[bins[i], 0] + values[i] * table[bins[i], 1]
    return result


@kernel
def stack_slit(
    position: Array, slit: Array, bins: int, chunks: int, cells: Array, weight: Array, level: Array, data: Array
) -> Array:
    """Fit data = level x profile in each chunk of bins and cell of the slit (`cells`: their evenly spaced middles).

    Gives the sums of w l d and w l l, whose ratio is the profile, and of w l l times the offset from the cell's
    middle and times the position: (4, chunks, cells).
    """
    sums, size = np.zeros((STACKED_SUMS, chunks, cells.size)), cells[1] - cells[0]
    for row in range(position.shape[0]):
        for column in range(position.shape[1]):
            place, cell = position[row, column], (slit[row, column] - cells[0]) / size + 0.5
            if weight[row, column] > 0 and 0 <= place < bins - 1 and 0 <= cell < cells.size:
                chunk, k = int(place * chunks / bins), int(cell)
                part = weight[row, column] * level[row, column]
                sums[0, chunk, k] += part * data[row, column]
                part *= level[row, column]
                sums[1, chunk, k] += part
                sums[2, chunk, k] += part * (cell - k - 0.5) * size
                sums[3, chunk, k] += part * place
    return sums


def ratio(numerator: Array | float, denominator: Array, otherwise: float = 0.0) -> Array:
    """The quotient where the denominator is positive."""
    positive = denominator > 0
    return np.where(positive, numerator / np.where(positive, denominator, 1), otherwise)


@kernel
def sample_table(table: Array, node: Array, cell: Array) -> Array:
    """A table over (node, cell) at each pixel's fractional node and cell."""
    result, one = np.empty(node.shape, np.float32), np.uint32(1)  # unsigned indices need no test for a minus
    last_node, last_cell = np.float32(table.shape[0] - INSIDE_TABLE), np.float32(table.shape[1] - INSIDE_TABLE)
    for row in range(node.shape[0]):
        for column in range(node.shape[1]):
            u = min(max(node[row, column], np.float32(0)), last_node)
            v = min(max(cell[row, column], np.float32(0)), last_cell)
            i, j = np.uint32(u), np.uint32(v)
            u, v = u - np.float32(i), v - np.float32(j)
            low = table[i, j] + v * (table[i, j + one] - table[i, j])
            high = table[i + one, j] + v * (table[i + one, j + one] - table[i + one, j])
            result[row, column] = low + u * (high - low)
    return result
