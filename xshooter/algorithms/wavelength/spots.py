"""Find the images of a pinhole and measure their centres. Positions are (x, y) in the pixels of the image."""

from dataclasses import dataclass

import numpy as np

from xshooter.fields import Array

HALF = 6  # pixels from the middle of a spot's stamp to its edge
VALLEY = 4  # unbinned pixels from a spot to the dark between it and the next pinhole's
WINDOW = 1.2  # sigma of the smoothing in pixels: a little narrower than a spot, to keep its neighbours out
DARK_SAMPLE, DARK_PERCENTILE = np.s_[::16, ::4], 25  # the frame's dark level: most of an arc is dark
PEAK = 6  # standard deviations above it: noise gets there in no pixel of a detector
STAMP_PERCENTILE = 20  # of a stamp, taken as its background: the spot and its neighbours fill much of it
NEWTON_STEPS = 5  # they converge fast, so a real spot is settled before the last
LONGEST_STEP = 0.8  # pixels: within the smoothed peak, where it is near a parabola
FARTHEST = 2  # pixels from the stamp's middle: a peak farther off is another spot's
LEAST_CURVATURE, EMPTY = 0.05, 1e-9  # of the height, and ADU more: keep a step uphill and finite off the peak
SETTLED = 0.02  # pixels that the last step may still ask for; with more there is no peak


@dataclass(frozen=True, kw_only=True, eq=False)
class Spots:
    """Measured spots. Each array is over (spot, [x, y])."""

    position: Array
    error: Array  # from photons and read noise; infinite for a spot that is saturated or is no spot
    skew: Array  # how far the spot's lopsidedness may have moved its centre


def find_spots(data: Array, noise: float, most: int, binx: int = 1) -> Array:
    """The peak pixels of the `most` brightest spots, brightest first. `noise` is that of a dark pixel, in ADU."""
    middle = data[1:-1, 1:-1]
    peak = middle > np.percentile(data[DARK_SAMPLE], DARK_PERCENTILE) + PEAK * noise
    peak &= (middle > data[:-2, 1:-1]) & (middle >= data[2:, 1:-1])
    peak &= (middle > data[1:-1, :-2]) & (middle >= data[1:-1, 2:])
    y, x = np.add(np.divmod(np.flatnonzero(peak), peak.shape[1]), 1)
    inside = _inside(data, x, y)
    x, y = x[inside], y[inside]
    # The faintest neighbour: a hot pixel has no bright one, and a cosmic ray seldom four.
    beside = (np.minimum if binx == 1 else np.maximum)(data[y, x - 1], data[y, x + 1])  # a binned spot fills two
    core = np.min([data[y - 1, x], data[y + 1, x], beside], axis=0).astype(float)
    valley = max(VALLEY // binx, 2)
    around = np.maximum(data[y, x - valley], data[y, x + valley])
    brightest = np.argsort(around - core, kind="stable")[:most]
    return np.c_[x, y][brightest[(core - around)[brightest] > 2 * noise]]


def measure_spots(data: Array, near: Array, level: float, gain: float, noise: float, saturation: float) -> Spots:
    """The peaks of the smoothed image next to the positions `near`; a flat background does not move them."""
    pixel = np.rint(near).astype(int)
    inside = _inside(data, *pixel.T)
    pixel[~inside] = HALF
    steps = np.arange(-HALF, HALF + 1)
    stamps = data[pixel[:, 1, None, None] + steps[:, None], pixel[:, 0, None, None] + steps].astype(float)
    unsaturated = stamps.max(axis=(1, 2)) < saturation
    background = np.percentile(stamps[:, ::2, ::2], STAMP_PERCENTILE, axis=(1, 2))
    stamps -= background[:, None, None]
    offset, (height, slope, curvature, third) = _climb(stamps, (near - pixel) * inside[:, None])
    at_peak = (height > noise) & (curvature < 0) & (abs(slope) < -SETTLED * curvature)
    found = inside & unsaturated & at_peak.all(axis=1)
    curvature = np.where(found[:, None], -curvature, np.nan)
    variance = noise**2 + np.maximum(height + (background - level)[:, None], 0) / gain
    error = np.sqrt(variance / (8 * np.pi * WINDOW**4)) / curvature
    return Spots(position=pixel + offset, error=np.nan_to_num(error, nan=np.inf), skew=third / curvature)


def _inside(data: Array, x: Array, y: Array) -> Array:
    return (x >= HALF) & (x < data.shape[1] - HALF) & (y >= HALF) & (y < data.shape[0] - HALF)


def _climb(stamps: Array, offset: Array) -> tuple[Array, Array]:
    """Newton's steps to the peak: its offset from the stamp's middle, and the derivatives there."""
    for _ in range(NEWTON_STEPS):
        derivatives = _derivatives(stamps, offset)
        height, slope, curvature, _ = derivatives
        step = slope / np.maximum(-curvature, LEAST_CURVATURE * abs(height) + EMPTY)
        offset = np.clip(offset + np.clip(step, -LONGEST_STEP, LONGEST_STEP), -FARTHEST, FARTHEST)
    return offset, derivatives


def _derivatives(stamps: Array, offset: Array) -> Array:
    """Of the smoothed stamps, over (degree 0-3, spot, [along x, along y])."""
    u = (np.arange(-HALF, HALF + 1) - offset[..., None]) / WINDOW
    window = np.exp(-0.5 * u * u) / (WINDOW * np.sqrt(2 * np.pi))
    along_x, along_y = (window[:, 1, None] @ stamps)[:, 0], (stamps @ window[:, 0, :, None])[..., 0]
    cuts = np.stack([along_x, along_y], axis=1) * window
    hermite = (np.ones_like(u), u, u * u - 1, u * (u * u - 3))
    return np.array([np.einsum("sap,sap->sa", cuts, h) / WINDOW**degree for degree, h in enumerate(hermite)])
