"""Match predicted spots with those found, when the whole pattern has moved. Positions are over (spot, [x, y])."""

from itertools import product

import numpy as np

from xshooter.fields import Array

REACH = 30  # pixels by which the format may lie from the prediction, in x and in y
DISTORTIONS = (0.0, -1e-3, 1e-3)  # the stretches and rotations (radians) that the vote tries
AMBIGUOUS = 0.7  # of the best shift's votes: if another has more than this, neither is taken


def vote(predicted: Array, found: Array) -> Array:
    """The predicted positions after the shift, stretch and rotation that most pairs of spots agree on."""
    from scipy.ndimage import gaussian_filter
    from scipy.spatial import KDTree

    pairs = KDTree(predicted).sparse_distance_matrix(KDTree(found), REACH, p=np.inf, output_type="ndarray")
    from_middle, size = predicted - predicted.mean(axis=0), 2 * REACH + 1
    candidates = []
    for stretch, rotation in product(DISTORTIONS, repeat=2):
        moved = predicted + from_middle @ np.array([[stretch, rotation], [-rotation, stretch]])
        cell = np.rint(found[pairs["j"]] - moved[pairs["i"]]).astype(int) + REACH
        cell = cell[np.all((cell >= 0) & (cell < size), axis=1)]
        votes = gaussian_filter(np.bincount(cell @ (size, 1), minlength=size**2).reshape(size, size) * 1.0, 1.0)
        candidates.append((votes.max(), moved + np.unravel_index(votes.argmax(), votes.shape) - REACH))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def nearest(predicted: Array, found: Array, tolerance: float) -> tuple[Array, Array]:
    """The indices of the predicted spots that have a found one within the tolerance, and of those found ones."""
    from scipy.spatial import KDTree

    distance, index = KDTree(found).query(predicted, distance_upper_bound=tolerance)
    matched = np.flatnonzero(np.isfinite(distance))
    return matched, index[matched]


def pattern_offset(predicted: Array, found: Array, tolerance: float, fewest: int) -> Array | None:
    """The one shift, of any size, that lays at least `fewest` found spots on predicted ones; else None."""
    from scipy.spatial import KDTree

    shifts = (predicted[:, None] - found).reshape(-1, 2)
    if not shifts.size:
        return None
    votes = KDTree(shifts).query_ball_point(shifts, tolerance, return_length=True)
    distance = np.hypot(*(shifts - shifts[votes.argmax()]).T)
    second = votes[distance > 2 * tolerance].max(initial=0)
    if votes.max() < fewest or second > AMBIGUOUS * votes.max():
        return None
    return shifts[distance <= tolerance].mean(axis=0)
