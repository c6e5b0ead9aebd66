"""A spectrum on other bins, with its flux conserved and its covariance carried."""

import numpy as np
from scipy import sparse

from xshooter.algorithms.flux.weighted_mean import Run, divide, neighbour_products
from xshooter.fields import Array

SAME_EDGE = 1e-3  # of a bin: edges this close differ by rounding, and the sliver between them is no overlap


def bin_edges(grid: Array) -> Array:
    middles = (grid[1:] + grid[:-1]) / 2
    return np.r_[2 * grid[0] - middles[0], middles, 2 * grid[-1] - middles[-1]]


def rebin(run: Run, old_edges: Array, new_edges: Array, *, density: bool) -> tuple[Run, sparse.csr_array]:
    """The run on the new bins that it covers in full, with its flux conserved, and the matrix that did it."""
    slack = SAME_EDGE * np.diff(old_edges).min()
    start, stop = np.searchsorted(new_edges, (old_edges[0] - slack, old_edges[-1] + slack))
    matrix = _overlaps(old_edges, new_edges[start:stop], slack, density)
    whole = (matrix @ (run.variance <= 0).T.astype(float)).T == 0
    good = (matrix @ (~run.good).T.astype(float)).T == 0
    if run.values.ndim == 1:
        variance, correlation = _carried_covariance(run, matrix)
    else:
        variance, correlation = (matrix.power(2) @ run.variance.T).T, None
    values = (matrix @ run.values.T).T * whole
    moved = Run(
        start=int(start), values=values, variance=variance * whole, good=good, correlation=correlation, order=run.order
    )
    return moved, matrix


def _overlaps(old: Array, new: Array, slack: float, density: bool) -> sparse.csr_array:
    cuts = np.union1d(old[(old > new[0]) & (old < new[-1])], new)
    widths = np.diff(cuts)
    middles, widths = (cuts[:-1] + widths / 2)[widths > slack], widths[widths > slack]
    rows, columns = np.searchsorted(new, middles) - 1, np.searchsorted(old[1:-1], middles)
    whole = np.bincount(rows, widths)[rows] if density else np.diff(old)[columns]
    return sparse.csr_array((widths / whole, (rows, columns)), shape=(new.size - 1, old.size - 1))


def _carried_covariance(run: Run, matrix: sparse.csr_array) -> tuple[Array, Array]:
    lagged = neighbour_products(np.sqrt(run.variance)) * (0.0 if run.correlation is None else run.correlation)
    bands = [lagged[1, :-2], lagged[0, :-1], run.variance, lagged[0, :-1], lagged[1, :-2]]
    covariance = matrix @ sparse.diags_array(bands, offsets=[-2, -1, 0, 1, 2]) @ matrix.T
    variance = covariance.diagonal()
    neighbours = np.array([np.r_[covariance.diagonal(lag), np.zeros(lag)][: variance.size] for lag in (1, 2)])
    return variance, divide(neighbours, neighbour_products(np.sqrt(variance)))
